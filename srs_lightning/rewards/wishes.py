"""Rewards for the common wishes: do not say this, and be about this long. Both can score unfinished text."""

import math
import os
from abc import abstractmethod
from collections import Counter
from collections.abc import Iterable, Sequence
from pathlib import Path

import torch
from torch import Tensor

from srs_lightning.errors import SRSError, require_within
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.patterns import MatchCount, Pattern
from srs_lightning.rewards.phrase_files import read_patterns, read_phrases, read_typed_list
from srs_lightning.rewards.phrases import PhraseCount, WordCount, folded, trie_of
from srs_lightning.rewards.reward import Candidates, CandidateScorer, Reward, ScoringBatch, TextScorer

Count = PhraseCount | MatchCount | WordCount


class _CountingReward(Reward):
    """A reward that depends only on a count. That is kept as a response grows, so no text is scanned twice."""

    @abstractmethod
    def _new_counts(self) -> list[Count]:
        """The counters for a new response. The count is their sum."""

    @abstractmethod
    def _reward_for(self, count: int) -> float: ...

    def compute(self, prompts: list[Prompt], responses: list[str]) -> list[float]:
        return [_Counts(self).reward(response) for response in responses]

    def candidate_scorer(self, batch: ScoringBatch) -> CandidateScorer:
        if type(self).compute is not _CountingReward.compute:  # a subclass scores in its own way
            return super().candidate_scorer(batch)
        return _CountScorer(batch.detokenizer, lambda: _Counts(self))


class _Counts:
    """A reward's counts in one response, which grows."""

    def __init__(self, reward: _CountingReward) -> None:
        self._counts, self._reward_for = reward._new_counts(), reward._reward_for

    def add(self, text: str) -> None:
        for count in self._counts:
            count.add(text)

    def reward(self, ending: str) -> float:
        return self._reward_for(sum([count.total(ending) for count in self._counts]))


class _CountScorer(TextScorer[_Counts]):
    def __call__(self, candidates: Candidates) -> Tensor:
        return torch.tensor([counts.reward(ending) for _, counts, ending in self.read(candidates)], dtype=torch.float32)


class Avoid(_CountingReward):
    """Minus the number of times that a response holds any of some phrases or patterns.

    Args:
        phrases: Plain text, never patterns. They match in any letter case, with curly or straight quotes, and as whole
            words in scripts that have spaces.
        patterns: Regular expressions of the `regex` package, matched as written. `^` and `$` match at every line.
        file: A file of more phrases: text with one on each line, a Markdown list, CSV, JSON or YAML.
        encoding: The text encoding of the files. By default it is recognised.
        pattern_file: A file of more patterns: text with one on each line, or a JSON or YAML list.
    """

    def __init__(
        self,
        phrases: list[str] | None = None,
        patterns: list[str] | None = None,
        file: str | Path | None = None,
        encoding: str | None = None,
        pattern_file: str | Path | None = None,
    ) -> None:
        self.phrases, self.patterns = _texts(phrases, "phrases"), _texts(patterns, "patterns")
        self.phrases += [] if file is None else read_phrases(Path(file).expanduser(), encoding)
        self.patterns += [] if pattern_file is None else read_patterns(Path(pattern_file).expanduser(), encoding)
        if not self.phrases and not self.patterns:
            raise SRSError("there is nothing to avoid: give phrases, patterns or a file")
        if blank := [phrase for phrase in self.phrases if not folded(phrase).strip()]:
            raise SRSError(
                f"the phrase {blank[0]!r} is blank. To avoid white space or a hidden character, use a pattern"
            )
        self._trie = trie_of(self.phrases)
        self._compiled = [Pattern(source) for source in dict.fromkeys(self.patterns)]

    @property
    def name(self) -> str:
        listed = [*self.phrases, *(f"/{pattern}/" for pattern in self.patterns)]
        shown = [" ".join(item.split())[:40] for item in listed[:3]]
        return f"Avoid({', '.join(shown)}{f' and {len(listed) - 3} more' if listed[3:] else ''})"

    def uses(self, texts: Iterable[str]) -> Counter[str]:
        """How often each phrase and pattern comes up in `texts`. Those that never do are left out."""
        uses: Counter[str] = Counter()
        for text in texts:
            uses.update(PhraseCount(self._trie).uses(text))
            uses.update({f"/{pattern.source}/": pattern.count(text) for pattern in self._compiled})
        return +uses

    def summary(self, texts: Sequence[str]) -> str:
        """A sentence that says which phrases and patterns came up in `texts`, which makes a misread list plain."""
        uses = self.uses(texts)
        listed = len({folded(phrase).strip() for phrase in self.phrases}) + len(self._compiled)
        things = " and ".join(name for name, given in (("phrases", self.phrases), ("patterns", self.patterns)) if given)
        commonest = ", ".join(f"{item!r:.60} ({count:,})" for item, count in uses.most_common(5))
        sentence = f"{len(uses):,} of the {listed:,} {things} to avoid came up in {len(texts):,} responses"
        return f"{sentence}: {commonest}{', …' if len(uses) > 5 else ''}" if uses else sentence

    def _new_counts(self) -> list[Count]:
        return [*([PhraseCount(self._trie)] if self.phrases else []), *map(MatchCount, self._compiled)]

    def _reward_for(self, count: int) -> float:
        return -count


class Length(_CountingReward):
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

    def _new_counts(self) -> list[Count]:
        return [WordCount()]

    def _reward_for(self, count: int) -> float:
        # A plain distance would score an empty response above any that is more than twice too long.
        return 0 - abs(math.log((count + 1) / (self.words + 1)))  # a plain minus would give -0.0


def avoid_from_flags(
    avoid: list[str] | str | None, pattern: list[str] | str | None, pattern_file: list[str] | str | None = None
) -> Avoid | None:
    """The reward for `--avoid`, `--avoid_pattern` and `--avoid_pattern_file`. A list in `avoid` holds the phrases."""
    if avoid is None and pattern is None and pattern_file is None:
        return None
    patterns = [pattern] if isinstance(pattern, str) else list(pattern or [])
    for file in [pattern_file] if isinstance(pattern_file, str) else pattern_file or []:
        patterns += read_patterns(Path(file).expanduser())
    return Avoid(typed_phrases(avoid) if isinstance(avoid, str) else avoid, patterns)


def typed_phrases(value: str) -> list[str]:
    """The phrases that one value of `--avoid` stands for: those of a file, or of a list in square brackets."""
    if os.path.exists(path := os.path.expanduser(value)):  # noqa: PTH110, PTH111 (Path raises on a name that is too long)
        return read_phrases(Path(path))
    if value.strip().startswith("[") and value.strip().endswith("]"):
        return read_typed_list(value)
    raise SRSError(f"there is no file {value!r:.200}. --avoid takes a file, or a list such as '[delve, as an AI]'")


def _texts(given: list[str] | None, name: str) -> list[str]:
    if isinstance(given, str | Path):
        raise SRSError(f"{name} must be a list, such as [{str(given)!r}]. A file of phrases is given as `file`")
    texts = [] if given is None else list(given)
    if others := [text for text in texts if not isinstance(text, str)]:
        raise SRSError(f"{name} must be texts, but one is {others[0]!r}. In a config, put it in quotes")
    return texts
