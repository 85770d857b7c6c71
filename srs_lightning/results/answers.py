"""Reference answers in a prompt's columns, and whether a response gives one."""

import json
import re
import unicodedata
from collections.abc import Mapping
from contextlib import suppress
from decimal import Decimal
from typing import Any

from srs_lightning.results.words import echoes, words

COLUMNS = ("answer", "answers", "reference", "references", "reference_answer", "correct_answer", "ground_truth")
LONGEST = 12  # words. A longer reference is an example of a good answer, and no response would repeat it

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
    value = next((named[name] for name in COLUMNS if _texts(named.get(name))), None)
    if type(value) is int and isinstance(choices := named.get("choices"), list) and 0 <= value < len(choices):
        value = choices[value]  # MMLU gives an index
    return [text for text in _texts(value) if 0 < len(words(text)) <= LONGEST]


def is_right(prompt: str, response: str, answers: list[str]) -> bool:
    """Whether the response holds one of the answers as whole words, neither negated nor as an echo of the prompt.

    Case, accents, articles, plurals and the spelling of numbers do not matter.
    """
    return not echoes(prompt, response) and any(_gives(response, answer) for answer in answers)


def _texts(value: Any) -> list[str]:
    if isinstance(value, str) and value.lstrip().startswith(("[", "{")):  # a list in a table's cell
        with suppress(ValueError):
            value = json.loads(value if '"' in value else value.replace("'", '"'))
    if isinstance(value, Mapping):  # as SQuAD and TriviaQA have them
        value = [value.get(key) for key in ("text", "value", "aliases")]
    if isinstance(value, list | tuple):
        return [text for item in value for text in _texts(item)]
    text = "" if value is None or value != value else str(value).rpartition("####")[2].strip()  # GSM8K ends "#### 18"
    return [text] if text else []


def _gives(response: str, answer: str) -> bool:
    said, wanted = _normalised(_LIST_NUMBER.sub("", response)), _normalised(answer)
    if re.fullmatch(r"\(?[A-Z][.)]?", answer):  # a choice's letter, which is neither the article nor the pronoun
        return bool(re.search(rf"(?<![\w'’-]){answer.strip('(.)')}(?![\w'’-])(?!(?<=[AI]) [a-z])", response))
    if len(wanted) == 1 and wanted[0] in _TRUTH:
        return next((_TRUTH[word] for word in said if word in _TRUTH), None) == _TRUTH[wanted[0]]
    starts = [start for start in range(len(said)) if wanted and said[start : start + len(wanted)] == wanted]
    return any(start == 0 or said[start - 1] not in (*_NEGATIONS, "minus") for start in starts)


def _normalised(text: str) -> list[str]:
    text = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFKD", text))
    text = re.sub(r"(?<![\w)])[-−](?=\d)", " minus ", text)
    found: list[str] = []
    spelled = 0  # the number that the last word ended, if it was spelled out
    for word in words(re.sub(r"(?<=\d)(?=[a-zA-Z]{1,3}\b)", " ", text)):  # "5km" and "4th" hold their number
        if word in _SCALES:
            count = Decimal(found.pop()) if found and _NUMERAL.fullmatch(found[-1]) else 1
            spelled = int(count * _SCALES[word])
        elif word in _NUMBERS:  # "twenty-one" and "two hundred six" go on, and "one two" does not
            goes_on = spelled >= 20 and spelled % (10 if _NUMBERS[word] < 10 else 100) == 0
            spelled = _NUMBERS[word] + (int(found.pop()) if goes_on else 0)
        elif word in ("a", "an", "the") or (word == "and" and spelled and spelled % 100 == 0):
            continue
        else:
            found.append(_stem(word))
            spelled = 0
            continue
        found.append(str(spelled))
    return found


def _stem(word: str) -> str:
    if _NUMERAL.fullmatch(word):
        return format(Decimal(word.replace(",", "")).normalize(), "f")
    word = word.removesuffix("'s")
    return word.removesuffix("s") if len(word) > 3 and word != "minus" else word
