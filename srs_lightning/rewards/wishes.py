"""Rewards for the common wishes: do not say this, and be about this long. Both can score unfinished text."""

import math
from pathlib import Path

import regex

from srs_lightning.errors import SRSError, require_within
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.phrase_files import read_phrases
from srs_lightning.rewards.phrases import PhraseCounter, count_words, folded
from srs_lightning.rewards.reward import CandidateScorer, Reward, ScoringBatch, WholeTexts


class _TextReward(Reward):
    def candidate_scorer(self, batch: ScoringBatch) -> CandidateScorer:
        return WholeTexts(self, batch)  # so cheap that it needs no warning


class Avoid(_TextReward):
    """Minus the number of times that a response holds any of some phrases or patterns.

    Args:
        phrases: Plain text, never patterns. They match in any letter case, with curly or straight quotes, and as whole
            words in scripts that have spaces.
        patterns: Regular expressions of the `regex` package, matched as written. `^` and `$` match at every line.
        file: A file of more phrases, one on each line.
        encoding: That file's text encoding. By default it is recognised.
    """

    def __init__(
        self,
        phrases: list[str] | None = None,
        patterns: list[str] | None = None,
        file: str | Path | None = None,
        encoding: str | None = None,
    ) -> None:
        self.phrases, self.patterns = _texts(phrases, "phrases"), _texts(patterns, "patterns")
        self.phrases += [] if file is None else read_phrases(Path(file).expanduser(), encoding)
        if not self.phrases and not self.patterns:
            raise SRSError("there is nothing to avoid: give phrases, patterns or a file")
        if blank := [phrase for phrase in self.phrases if not folded(phrase)]:
            raise SRSError(
                f"the phrase {blank[0]!r} is blank. To avoid white space or a hidden character, use a pattern"
            )
        self._counter = PhraseCounter(self.phrases)
        self._compiled = [_compiled(pattern) for pattern in self.patterns]

    @property
    def name(self) -> str:
        listed = [*self.phrases, *(f"/{pattern}/" for pattern in self.patterns)]
        shown = [" ".join(each.split())[:40] for each in listed[:3]]
        return f"Avoid({', '.join(shown)}{f' and {len(listed) - 3} more' if listed[3:] else ''})"

    def compute(self, prompts: list[Prompt], responses: list[str]) -> list[float]:
        return [
            -self._counter.count(response) - sum(len(pattern.findall(response)) for pattern in self._compiled)
            for response in responses
        ]


class Length(_TextReward):
    """Minus |log((words in the response + 1) / (words + 1))|: half the target is about as bad as twice the target.

    Args:
        words: The target. A Chinese or Japanese character counts as a word.
    """

    def __init__(self, words: int) -> None:
        if isinstance(words, bool) or not isinstance(words, int | float):
            raise SRSError(f"words must be a number, but is {words!r}")
        require_within(1, words=words)
        self.words = words

    @property
    def name(self) -> str:
        return f"Length(words={self.words:g})"

    @property
    def is_about_length(self) -> bool:
        return True

    def compute(self, prompts: list[Prompt], responses: list[str]) -> list[float]:
        # A plain distance would score an empty response above any that is more than twice too long.
        return [0 - abs(math.log((count_words(response) + 1) / (self.words + 1))) for response in responses]


def _texts(given: list[str] | None, name: str) -> list[str]:
    if isinstance(given, str | Path):
        raise SRSError(f"{name} must be a list, such as [{str(given)!r}]. A file of phrases is given as `file`")
    texts = [] if given is None else list(given)
    if others := [text for text in texts if not isinstance(text, str)]:
        raise SRSError(f"{name} must be texts, but one is {others[0]!r}")
    return texts


def _compiled(pattern: str) -> regex.Pattern:
    try:
        compiled = regex.compile(pattern, regex.MULTILINE)
    except regex.error as error:
        raise SRSError(f"the pattern {pattern!r} is not a regular expression: {error}") from error
    if compiled.search(""):
        raise SRSError(f"the pattern {pattern!r} matches an empty text, so no response could avoid it")
    return compiled
