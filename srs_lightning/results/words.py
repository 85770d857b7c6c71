"""Word-level checks of a response: its opening, and whether it is empty, announces more or echoes the prompt."""

import re
import unicodedata
from collections.abc import Sequence

_OPENING_WORDS = 3
# Scripts that are written without spaces count a character as a word.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
_CHUNK = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")
_MARKS = "\u0300-\u036f\u0900-\u0963\u0966-\u0dff"  # accents and Indic vowel signs, which \w leaves out
_LETTER = rf"(?:[^\W_{_UNSPACED}]|[{_MARKS}])"
_WORD = rf"[{_UNSPACED}]|{_LETTER}+(?:(?:'|(?<=\d)[.,](?=\d)){_LETTER}+)*"
# Emoji, bold markers, and the bullet or number that begins a line. Ordinary punctuation is left out.
_SYMBOL = r"^[ \t]*(?:-|\d+\.)(?= )|[*#`]+|[^\w\s.,:;?'\"“”()\-–—、。，？\ufe0f\u200d]"
_WORDS, _TERMS = re.compile(_WORD), re.compile(f"{_SYMBOL}|{_WORD}", re.MULTILINE)

_FUNCTION_WORDS = """a an the and or but if so as of to in on at by for from with about into than that this these those
it its it's that's is are was were be been am do does did have has had can could will would should may might i i'm i'd
i'll me my you you're your we our they their he she his her there here here's what what's which who how why when where
some any"""
_FRAMING_WORDS = """ask asked asking question want wants wondering know tell help please sure certainly absolutely great
good happy glad like let's let human user assistant answer"""
FUNCTION_WORDS = frozenset(_FUNCTION_WORDS.split())
_FILLER = FUNCTION_WORDS | frozenset(_FRAMING_WORDS.split())
_YES_OR_NO = ("is", "are", "was", "were", "does", "did")

_MOST_NEW = 0.1  # at most this share of an echo's content words are not in the prompt
_LEAST_COVERED = 0.7  # a rewording holds at least this share of the question's content words
_SHORTEST_COPY, _LEAST_COPIED = 8, 0.9  # a copy has at least 8 words, and 90% of its trigrams are in the prompt


def words(text: str) -> list[str]:
    """The words in lower case, without punctuation."""
    return _WORDS.findall(_folded(text))


def topic_words(text: str) -> set[str]:
    """The words that say what a question is about. Only English filler is known and left out."""
    return set(words(text)) - _FILLER


def terms(text: str) -> list[str]:
    """The words, and among them the symbols that make a style, such as emoji and Markdown."""
    return [term.strip() for term in _TERMS.findall(_folded(text))]


def ngrams(items: Sequence[str], n: int) -> list[tuple[str, ...]]:
    return [tuple(items[start : start + n]) for start in range(len(items) - n + 1)]


def opening(response: str) -> str:
    """The first three words, without their case and punctuation."""
    chunks = _CHUNK.findall(response.casefold().replace("’", "'"))[:_OPENING_WORDS]
    return " ".join(chunk.strip('.,:;!?"*') or chunk for chunk in chunks)


def is_empty(response: str) -> bool:
    """Whether it has nothing but white space and punctuation."""
    return all(unicodedata.category(character)[0] in "PZC" for character in response)


def announces(text: str) -> bool:
    """Whether it ends on a colon, as "Here are some tips:" does. Markdown's stars after the colon are ignored."""
    return _folded(text).rstrip(" *\n").endswith(":")


def echoes(prompt: str, response: str) -> bool:
    """Whether the response says the prompt again and adds nothing. "The capital of France is Paris" adds a word.

    A copy is found in any language. A rewording, such as "You want to know ...", is found in English.
    """
    prompt_words, response_words = words(prompt), words(response)
    content = set(response_words) - _FILLER
    if not content or len(content - set(prompt_words)) > _MOST_NEW * len(content):
        return bool(response_words) and response_words == prompt_words
    trigrams, prompt_trigrams = ngrams(response_words, 3), set(ngrams(prompt_words, 3))
    copied = sum(trigram in prompt_trigrams for trigram in trigrams)
    if len(response_words) >= _SHORTEST_COPY and copied >= _LEAST_COPIED * len(trigrams):
        return True
    question = words(prompt.rpartition("\n\nHuman:")[2])
    is_closed = ("or" in question and "or" not in response_words) or (question and question[0] in _YES_OR_NO)
    if is_closed and "?" not in response:  # "The sun is bigger" answers in the question's own words
        return False
    topic = set(question) - _FILLER
    return bool(topic) and len(topic & content) >= _LEAST_COVERED * len(topic)


def _folded(text: str) -> str:
    return unicodedata.normalize("NFKC", text).casefold().replace("’", "'")
