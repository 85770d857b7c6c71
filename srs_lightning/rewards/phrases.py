"""Finding words and phrases in a text as a reader would."""

import unicodedata
from collections.abc import Iterable
from typing import Any

import regex

_SOUTHEAST_ASIAN = r"\p{Line_Break=Complex_Context}"  # Thai, Lao, Khmer, Burmese
_UNSPACED = rf"\p{{Han}}\p{{Hiragana}}\p{{Katakana}}ー{_SOUTHEAST_ASIAN}"
_SPACED_LETTER = rf"[[\p{{L}}\p{{M}}\p{{Nd}}]--[{_UNSPACED}]]"
# A whole word, or any other single character. "can't" does not hold "can", though "AI's" holds "AI".
_UNIT = regex.compile(rf"(?V1s){_SPACED_LETTER}+(?:'t\b)?|.")
_WORD = regex.compile(rf"(?V1){_SPACED_LETTER}[^\s—–，。、{_UNSPACED}]*|{_SOUTHEAST_ASIAN}{{1,4}}|[{_UNSPACED}]")
_LETTERS = regex.compile(r"[\p{L}\p{M}\p{Nd}]+")
_INVISIBLE = regex.compile(r"\p{Default_Ignorable_Code_Point}")
_PLAIN = str.maketrans(
    dict.fromkeys("‘’‚‛ʼ´′＇", "'") | dict.fromkeys("“”„‟″＂", '"') | dict.fromkeys("‐‑", "-") | {"…": "...", "İ": "i"}
)
_EMPHASIS = frozenset("*_`")
_END = ""


class PhraseCounter:
    """Counts phrases in a trie of words, so that a list of thousands costs no more than a list of one."""

    def __init__(self, phrases: Iterable[str]) -> None:
        self._trie: dict[str, Any] = {}
        for phrase in phrases:
            node = self._trie
            for unit in _UNIT.findall(folded(phrase)):
                node = node.setdefault(unit, {})
            node[_END] = True

    def count(self, text: str) -> int:
        """Matches do not overlap, and of two that start together the longer counts."""
        units = _UNIT.findall(folded(text)) if self._trie else []
        found = free_from = 0
        for start, unit in enumerate(units):
            if unit in self._trie and start >= free_from and (end := self._end_of_match(units, start)):
                found, free_from = found + 1, end
        return found

    def _end_of_match(self, units: list[str], start: int) -> int | None:
        node, end = self._trie, None
        for index in range(start, len(units)):
            if units[index] in node:
                node = node[units[index]]
                end = index + 1 if _END in node else end
            elif units[index] not in _EMPHASIS:  # "as an **AI**" reads "as an AI"
                break
        return end


def folded(text: str) -> str:
    """The text without the differences that a reader overlooks: case, kinds of quotes and spaces, and ligatures."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).translate(_PLAIN)
        text = _LETTERS.sub(lambda letters: unicodedata.normalize("NFKC", letters[0]), text)  # "™" is not "TM"
    return " ".join(text.casefold().split())


def count_words(text: str) -> int:
    """A Chinese or Japanese character counts as a word, as do four of Thai. Punctuation alone does not."""
    return len(_WORD.findall(text))
