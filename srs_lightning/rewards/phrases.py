"""Finding words and phrases in a text as a reader would."""

import re
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any

import regex

_SOUTHEAST_ASIAN = r"\p{Line_Break=Complex_Context}"  # Thai, Lao, Khmer, Burmese
_UNSPACED = rf"\p{{Han}}\p{{Hiragana}}\p{{Katakana}}ー{_SOUTHEAST_ASIAN}"
_SPACED_LETTER = rf"[[\p{{L}}\p{{M}}\p{{Nd}}]--[{_UNSPACED}]]"
_WORD = regex.compile(rf"(?V1){_SPACED_LETTER}[^\s—–，。、{_UNSPACED}]*|{_SOUTHEAST_ASIAN}{{1,4}}|[{_UNSPACED}]")

# Invisible characters, and the vowel marks and the stretching line that Hebrew and Arabic may or may not write.
_OPTIONAL = r"[\p{Default_Ignorable_Code_Point}[\p{Mn}&&\p{Hebrew}]\u064b-\u0652\u0670\u0640]"
_OPTIONAL_CHARACTER = regex.compile(f"(?V1){_OPTIONAL}")
# Phrases are matched unit by unit. A unit is a whole word, or any other single character: "can't" does not hold "can",
# though "AI's" holds "AI". A Korean word carries its particles and endings, so each of its syllables is a unit.
_UNIT = regex.compile(rf"(?V1s)[{_SPACED_LETTER}--\p{{Hangul}}]+(?:'t\b)?|.")
_ASCII_UNIT = re.compile(r"[a-z0-9]+(?:'t\b)?|.")  # the same, several times as fast
# Finds the last place at which a text can be cut without changing its units, whatever is added to it later.
_LAST_CUT = regex.compile(
    rf"(?V1r)(?<=[\p{{L}}\p{{M}}\p{{N}}\p{{P}}\p{{S}}--{_OPTIONAL}])[ \n,.;:!?()/-]"
    rf"|(?<=[{_UNSPACED}])[[{_UNSPACED}]&&\p{{Lo}}]"
)
_FREELY_SPACED = regex.compile(rf"[{_UNSPACED}\p{{Hangul}}]")
_HANGUL = regex.compile(r"\p{Hangul}")
_LETTERS = regex.compile(r"[\p{L}\p{M}\p{Nd}]+")
_SPACES = re.compile(r"\s+")
_PLAIN = str.maketrans(
    dict.fromkeys("‘’‚‛ʼ´′＇", "'") | dict.fromkeys("“”„‟″＂", '"') | dict.fromkeys("‐‑", "-") | {"…": "...", "İ": "i"}
)
# Arabic and Hebrew join "the" and "and" to the next word, and Arabic joins prepositions to "the".
_JOINED_WORDS = {r"\p{Arabic}{3}": ("ال", "و", "وال", "بال", "فال", "كال", "لل"), r"\p{Hebrew}{3}": ("ה", "ו", "וה")}
_EMPHASIS = frozenset("*_`")
_END = ""

Trie = dict[str, Any]
"""From a unit to the trie of what may follow it. The key `_END` holds the phrase that ends there."""


def trie_of(phrases: Iterable[str]) -> Trie:
    """The phrases as a trie of their units, so that matching thousands of them costs no more than matching one."""
    root: Trie = {}
    for phrase in phrases:
        text = folded(phrase).strip()
        _insert(root, _units(text))[_END] = phrase
        for script, prefixes in _JOINED_WORDS.items():
            for prefix in prefixes if not text.isascii() and regex.match(script, text) else ():
                _insert(root, _units(prefix + text)).setdefault(_END, phrase)
    return root


def _insert(node: Trie, units: list[str]) -> Trie:
    """Add a path to the trie, and return its last node."""
    previous = ""
    for index, unit in enumerate(units):
        if unit == " " and _FREELY_SPACED.search(previous + units[index + 1]):
            continue
        child = node.setdefault(unit, {})
        # Spaces are optional beside Chinese, Japanese, Thai and Korean. But two Korean syllables alone are one word,
        # which a space would make into the beginnings of two others.
        is_short_korean = len(units) == 2 and _HANGUL.match(unit)
        if previous and _FREELY_SPACED.search(previous + unit) and not is_short_korean:
            node.setdefault(" ", {})[unit] = child
        node, previous = child, unit
    return node


class PhraseCount:
    """The uses of some phrases in a text that grows. Uses do not overlap, and the longer of two at one place counts."""

    def __init__(self, trie: Trie) -> None:
        self._trie, self._count = trie, 0
        self._units = [" "]  # one unit of context, then the units in which a use may still begin
        self._tail = ""  # the text after them

    def add(self, text: str) -> None:
        self._tail += text
        if cut := _LAST_CUT.search(self._tail):
            units = self._units + _units(folded(self._tail[: cut.start()]))
            self._units, self._tail = units[-1:], self._tail[cut.start() :]
            for start, phrase, may_grow in self._matches(units):
                if may_grow:
                    self._units = units[start - 1 :]
                    break
                self._count += phrase is not None

    def total(self, ending: str) -> int:
        """The count if `ending` followed the text so far, and ended it."""
        return self._count + len(self.uses(ending))

    def uses(self, ending: str) -> list[str]:
        """The phrase of each use that `add` has not counted yet."""
        units = self._units + _units(folded(self._tail + ending))
        if self._trie.keys().isdisjoint(units):
            return []
        return [phrase for _, phrase, _ in self._matches(units) if phrase is not None]

    def _matches(self, units: list[str]) -> Iterator[tuple[int, str | None, bool]]:
        """For each index at which a phrase may begin: the longest there, and whether more text could change that."""
        free_from = 1  # the index after the last use, since uses do not overlap
        for start, first in enumerate(units):
            if first not in self._trie or start < free_from:
                continue
            if not first.isascii() and _HANGUL.match(first) and _HANGUL.match(units[start - 1]):
                continue  # the middle of a Korean word
            node, phrase, may_grow = self._trie, None, True
            for index in range(start, len(units)):
                if units[index] in node:
                    node = node[units[index]]
                    if _END in node:
                        phrase, free_from = node[_END], index + 1
                elif units[index] not in _EMPHASIS:  # emphasis is skipped, so "as an **AI**" holds "as an AI"
                    may_grow = False
                    break
            yield start, phrase, may_grow


class WordCount:
    """The words of a text that grows. A Chinese or Japanese character counts as a word, as do four of Thai."""

    def __init__(self) -> None:
        self._count, self._tail = 0, ""  # the tail begins with the last word, which may still grow

    def add(self, text: str) -> None:
        text = self._tail + text
        starts = [word.start() for word in _WORD.finditer(text)]
        self._count += len(starts[:-1])
        self._tail = text[starts[-1] :] if starts else ""

    def total(self, ending: str) -> int:
        return self._count + len(_WORD.findall(self._tail + ending))


def folded(text: str) -> str:
    """The text without the differences that a reader overlooks: case, kinds of quotes and spaces, and ligatures."""
    if not text.isascii():
        text = unicodedata.normalize("NFC", _OPTIONAL_CHARACTER.sub("", text)).translate(_PLAIN)
        text = _LETTERS.sub(lambda letters: unicodedata.normalize("NFKC", letters[0]), text)  # "™" is not "TM"
    return _SPACES.sub(" ", text.casefold())


def _units(text: str) -> list[str]:
    return (_ASCII_UNIT if text.isascii() else _UNIT).findall(text)
