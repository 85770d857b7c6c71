"""Reference answers in a prompt's columns, and whether a response gives one."""

import json
import math
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

from srs_lightning.results.words import echoes, words

_COLUMNS = ("answer", "answers", "reference", "references", "reference_answer", "correct_answer", "ground_truth")
_MOST_WORDS = 12  # a longer reference is an example of a good answer, and no response would repeat it

_SMALL = """zero one two three four five six seven eight nine ten eleven twelve thirteen fourteen fifteen sixteen
seventeen eighteen nineteen"""
_TENS = "twenty thirty forty fifty sixty seventy eighty ninety"
_NUMBERS = {word: value for value, word in enumerate(_SMALL.split())}
_NUMBERS |= {word: 20 + 10 * place for place, word in enumerate(_TENS.split())}
_SCALES = {"hundred": 100, "thousand": 1000, "million": 10**6}
_TRUTH = {"yes": True, "true": True, "no": False, "false": False}
_NEGATIONS = ("not", "isn't", "aren't", "wasn't", "weren't", "never", "nor")
_LIST_NUMBER = re.compile(r"^\s*\d{1,2}[.)] +(?=\S)", re.MULTILINE)
_NUMERAL = re.compile(r"(?:\d{1,3}(?:,\d{3})+|\d+)(?:\.\d+)?")


def references(columns: Mapping[str, Any]) -> list[str]:
    """The short answers that count as right. There are none if the row has no such column, or leaves it empty."""
    named = {str(name).strip().casefold().replace(" ", "_"): value for name, value in columns.items()}
    value = next((named[name] for name in _COLUMNS if _texts(named.get(name))), None)
    if type(value) is int and isinstance(choices := named.get("choices"), list) and 0 <= value < len(choices):
        value = choices[value]  # MMLU gives an index
    return [text for text in _texts(value) if 0 < len(words(text)) <= _MOST_WORDS]


def is_right(prompt: str, response: str, answers: list[str]) -> bool:
    """Whether the response holds one of the answers as whole words, neither negated nor as an echo of the prompt.

    Case, accents, articles, plurals and the spelling of numbers do not matter.
    """
    return not echoes(prompt, response) and any(_gives(response, answer) for answer in answers)


def _texts(value: Any) -> list[str]:
    """The answers in one cell."""
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):  # a list in a table's cell
        with suppress(ValueError):
            value = json.loads(value if '"' in value else value.replace("'", '"'))
    if isinstance(value, Mapping):  # as SQuAD and TriviaQA have them
        value = [value.get(key) for key in ("text", "value", "aliases")]
    if isinstance(value, list | tuple):
        return [text for item in value for text in _texts(item)]
    if value is None or (isinstance(value, float) and math.isnan(value)):
        return []
    text = str(value).rpartition("####")[2].strip()  # GSM8K's solutions end with "#### 18"
    return [text] if text else []


def _gives(response: str, answer: str) -> bool:
    given, wanted = _normalised(_LIST_NUMBER.sub("", response)), _normalised(answer)
    if re.fullmatch(r"\(?[A-Z][.)]?", answer):  # a choice's letter, which is neither the article nor the pronoun
        return bool(re.search(rf"(?<![\w'’-]){answer.strip('(.)')}(?![\w'’-])(?!(?<=[AI]) [a-z])", response))
    if len(wanted) == 1 and wanted[0] in _TRUTH:
        return next((_TRUTH[word] for word in given if word in _TRUTH), None) == _TRUTH[wanted[0]]
    starts = [start for start in range(len(given)) if wanted and given[start : start + len(wanted)] == wanted]
    return any(start == 0 or given[start - 1] not in (*_NEGATIONS, "minus") for start in starts)


def _normalised(text: str) -> list[str]:
    """The words without accents, articles or plural endings, and with every number in digits."""
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    text = re.sub(r"(?<![\w)])[-−](?=\d)", " minus ", text)
    text = re.sub(r"(?<=\d)(?=[a-zA-Z]{1,3}\b)", " ", text)  # "5km" and "4th" hold their number
    tokens: list[str] = []
    spelled = 0  # the value of the last token, if that was a number in words
    for word in words(text):
        if word in _SCALES:
            count = Decimal(tokens.pop()) if tokens and _NUMERAL.fullmatch(tokens[-1]) else 1
            spelled = int(count * _SCALES[word])
            tokens.append(str(spelled))
        elif word in _NUMBERS:
            # "Twenty-one" and "two hundred six" are one number each, and "one two" is two numbers.
            continues = spelled >= 20 and spelled % (10 if _NUMBERS[word] < 10 else 100) == 0
            spelled = _NUMBERS[word] + (int(tokens.pop()) if continues else 0)
            tokens.append(str(spelled))
        elif word not in ("a", "an", "the") and not (word == "and" and spelled and spelled % 100 == 0):
            spelled = 0
            tokens.append(_stem(word))
    return tokens


def _stem(word: str) -> str:
    if _NUMERAL.fullmatch(word):
        return format(Decimal(word.replace(",", "")).normalize(), "f")
    word = word.removesuffix("'s")
    return word.removesuffix("s") if len(word) > 3 and word != "minus" else word
