"""Counting the matches of a user's regular expression, within a time limit."""

import regex

from srs_lightning.errors import SRSError

SECONDS_FOR_A_TEXT = 1.0
_SECONDS_TO_SETTLE = 0.02  # past this, `settle` gives up on a pattern

# The parts of a pattern whose meaning depends only on the text that they match, and on one character to each side.
_ANCHOR = r"[$^]|\\[bB]"
_SIMPLE_PART = regex.compile(
    rf"(?P<anchor>{_ANCHOR})(?![*+?{{])"
    r"|\\[pPN]\{[^}]*\}|\\[dDsSwWnrtuUx\W]"  # an escape
    r"|\[\^?+(?:\\.|[^][\\])+\]"  # a set
    r"|\(\?[is]*[:)]|\((?![?*])"  # a group
    r"|(?:[*+?]|\{\d*,?\d*\})(?!\+)"  # a repeat that is not possessive
    r"|[^[\\(*+?{$^]"
)


class Pattern:
    """A regular expression of the `regex` package, in which `^` and `$` match at every line."""

    def __init__(self, source: str) -> None:
        if "\b" in source:
            raise SRSError(rf"the pattern {source!r} holds a backspace. In quotes, a word's edge is written \\b")
        try:
            self.source, self.compiled = source, regex.compile(source, regex.MULTILINE)
        except regex.error as error:
            raise SRSError(f"the pattern {source!r} is not a regular expression: {error}") from error
        if self.count(""):
            raise SRSError(f"the pattern {source!r} matches an empty text, so no response could avoid it")
        self._reaches_end = _reaching_the_end(source)

    def count(self, text: str, start: int = 0) -> int:
        try:
            return len(self.compiled.findall(text, start, timeout=SECONDS_FOR_A_TEXT))
        except TimeoutError:
            raise SRSError(
                f"the pattern {self.source!r} took over {SECONDS_FOR_A_TEXT:g} s on a text of {len(text)} characters. "
                r"A repeat of parts that can match the same text, as in (\w|\w\w)+, has too many ways to try"
            ) from None

    def settle(self, text: str, start: int) -> tuple[int, int]:
        """The number of matches from `start` on that are final however the text grows, and where to search on from."""
        if self._reaches_end is None:
            return 0, start
        try:
            attempt = self._reaches_end.search(text, start, partial=True, timeout=_SECONDS_TO_SETTLE)
            undecided = attempt.start() if attempt else len(text)
            matches = self.compiled.finditer(text, start, timeout=_SECONDS_TO_SETTLE)
            ends = [match.end() for match in matches if match.start() < undecided]
        except TimeoutError:  # scanning whole texts gives the same counts
            self._reaches_end = None
            return 0, start
        return len(ends), max([undecided, *ends])


class MatchCount:
    """The matches of a pattern in a text that grows."""

    def __init__(self, pattern: Pattern) -> None:
        self._pattern, self._count = pattern, 0
        self._tail, self._start = "", 0  # the text that must be searched again, and the index in it to start at

    def add(self, text: str) -> None:
        text = self._tail + text
        settled, start = self._pattern.settle(text, self._start)
        self._count += settled
        self._start = min(start, 1)  # one more character is kept, since an anchor looks at the one before it
        self._tail = text[start - self._start :]

    def total(self, ending: str) -> int:
        """The count if `ending` followed the text so far, and ended it."""
        return self._count + self._pattern.count(self._tail + ending, self._start)


def _reaching_the_end(source: str) -> regex.Pattern | None:
    """A pattern whose partial match begins at the first place from which `source` might read to the end of a text.

    It is None for a pattern with lookarounds, references and the like, which may depend on text at any distance.
    """
    parts = list(_SIMPLE_PART.finditer(source))
    if "".join(part[0] for part in parts) != source:
        return None
    # An anchor that fails at the end may hold once the text goes on, so anchors are left out. The pattern ends with a
    # character after \Z, so that it never matches in full: a full match would hide an earlier partial one.
    without_anchors = "".join("(?:)" if part["anchor"] else part[0] for part in parts)
    return regex.compile(rf"(?:{without_anchors})\Z(?s:.)")
