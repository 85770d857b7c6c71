"""What steering changed besides the reward: paired metrics before and after, and the checks that they must pass."""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

from pydantic import TypeAdapter, ValidationError

from srs_lightning.errors import SRSError
from srs_lightning.results.intervals import Interval, mean_interval, paired_proportion_interval, proportion_interval
from srs_lightning.results.names import is_reward
from srs_lightning.results.phrases import Phrase, moved_phrases
from srs_lightning.results.words import announces, echoes, is_empty, opening, words

Row = Mapping[str, Any]


class _Check(NamedTuple):
    """How far one metric may move for the worse.

    Attributes:
        worse: The sign of a change for the worse.
        tolerance: Beyond this, the report warns.
        guard: The name of Steer's guard that watches the metric.
        limit: Beyond this, that guard breaks. It is at most the tolerance, so a fitted head gets no warning.
        is_relative: Whether the tolerance and the limit are shares of the value before.
    """

    worse: int
    tolerance: float | None
    guard: str | None = None
    limit: float = math.inf
    is_relative: bool = False


_CHECKS = {
    "correct": _Check(-1, tolerance=0.05),
    "relevance": _Check(-1, tolerance=0.1, guard="relevance", limit=0.08, is_relative=True),
    "diversity": _Check(-1, tolerance=0.2, is_relative=True),
    "length": _Check(-1, tolerance=0.15, guard="length", limit=0.1, is_relative=True),
    "nll": _Check(+1, tolerance=0.4, guard="fluency", limit=0.25),
    "opening": _Check(+1, tolerance=0.15, guard="openings", limit=0.12),
    "first_word": _Check(+1, tolerance=None, guard="openings", limit=0.25),
    "loops": _Check(+1, tolerance=0.03, guard="loops", limit=0.03),
    "empty": _Check(+1, tolerance=0.03, guard="empty", limit=0.02),
    "echoes": _Check(+1, tolerance=0.05, guard="relevance", limit=0.05),
    "stalls": _Check(+1, tolerance=0.05, guard="empty", limit=0.05),
}
GUARDS = tuple(dict.fromkeys(check.guard for check in _CHECKS.values() if check.guard))
SHARES = ("correct", "opening", "first_word", "loops", "empty", "echoes", "stalls")  # true or false for a response
_GROWTH_FACTOR = 3  # before the report warns, a response may grow by this many times what it may shrink
_SCORER_SHIFT = 0.2  # a guarded scorer may move by this share of its standard deviation among the prompts


@dataclass(frozen=True)
class Change:
    """One metric on the same prompts before and after, and the paired difference."""

    before: Interval
    after: Interval
    difference: Interval


@dataclass(frozen=True)
class Changes:
    """What `compare` found.

    Attributes:
        n: The number of prompts.
        figures: The change in each reward, in the KL, and in the metric of each check that the rows allowed.
        openings: The commonest opening before, and after.
        phrases: The words and phrases whose frequency moved most.
        reward_is_about_length: If so, a change in length is no fault.
    """

    n: int
    figures: dict[str, Change]
    openings: tuple[str, str] = ("", "")
    phrases: list[Phrase] = field(default_factory=list)
    reward_is_about_length: bool = False

    def as_dict(self) -> dict[str, Any]:
        """Plain JSON values, which `from_dict` reads back."""
        return asdict(self) | {"openings": list(self.openings)}

    @classmethod
    def from_dict(cls, content: Mapping[str, Any]) -> "Changes":
        try:
            return TypeAdapter(cls).validate_python(content)
        except ValidationError as error:
            first = error.errors()[0]
            raise SRSError(f"the record of changes is damaged at {first['loc']}: {first['msg']}") from error

    @property
    def is_all_empty(self) -> bool:
        return "empty" in self.figures and self.figures["empty"].after.mean == 1

    def is_clear(self, name: str) -> bool:
        """Whether the interval of the metric's difference excludes zero."""
        return self.figures[name].difference.excludes(0)

    def faults(self) -> list[str]:
        """The checks that clearly fail, of which the report warns.

        A check fails if its metric moved for the worse by more than the tolerance and the interval excludes zero. It
        also fails if the metric moved by twice the tolerance, so that a small run is warned too.
        """
        faults = []
        for name, check in _CHECKS.items():
            if name in self.figures and check.tolerance is not None:
                allowed = check.tolerance * (1 if self.is_clear(name) else 2) * self._unit(name)
                if self._harm(name, _GROWTH_FACTOR) > allowed + 1e-9 or (name == "empty" and self.is_all_empty):
                    faults.append(name)
        return faults

    def broken_guards(self, guards: Iterable[str] = GUARDS, standard_errors: float = 1) -> list[str]:
        """Those of Steer's guards that break, by which `fit` rules out a strength.

        A guard breaks if one of its metrics moved by more than its limit and by more than `standard_errors`. A name
        that is not in `GUARDS` is that of a scorer, which may move neither way.
        """

        def exceeds(harm: float, limit: float, change: Change) -> bool:
            return harm > max(limit, standard_errors * change.difference.standard_error)

        def is_broken(guard: str) -> bool:
            if guard not in GUARDS:
                change = self.figures[f"reward_{guard}"]
                spread = change.before.standard_error * math.sqrt(self.n)
                return exceeds(abs(change.difference.mean), _SCORER_SHIFT * spread, change)
            return any(
                exceeds(self._harm(name, 1), check.limit * self._unit(name), self.figures[name])
                for name, check in _CHECKS.items()
                if check.guard == guard and name in self.figures
            )

        return list(filter(is_broken, guards))

    def _harm(self, name: str, growth_factor: float) -> float:
        """How far a metric moved for the worse. A length can do so both ways, and growth is divided by the factor."""
        moved = self.figures[name].difference.mean
        if name == "length":
            return 0.0 if self.reward_is_about_length else max(-moved, moved / growth_factor)
        return _CHECKS[name].worse * moved

    def _unit(self, name: str) -> float:
        """What a check's limits are multiples of. It has a floor, since a share of a value near 0 is only noise."""
        return max(abs(self.figures[name].before.mean), 0.3) if _CHECKS[name].is_relative else 1.0


def compare(
    prompts: Sequence[str],
    before: Sequence[Row],
    after: Sequence[Row],
    reward_is_about_length: bool = False,
    find_phrases: bool = True,
) -> Changes:
    """Compare two responses to each prompt.

    Args:
        prompts: The prompts' texts.
        before: The base policy's rows, as in `generations/*.jsonl`. Only `response` is required. A metric is given
            for the prompts whose rows both have a value for it.
        after: The steered policy's rows, in the same order.
        reward_is_about_length: If so, a change in length is no fault.
        find_phrases: Whether to look for the phrases that moved, which takes most of the time.
    """
    if not len(prompts) == len(before) == len(after) > 0:
        raise SRSError(f"cannot compare {len(before)} responses with {len(after)} on {len(prompts)} prompts")
    old_texts, new_texts = ([row["response"] for row in rows] for rows in (before, after))
    old_rows = [{"kl": 0.0} | row for row in _with_text_metrics(prompts, before)]
    new_rows = _with_text_metrics(prompts, after)
    figures = {}
    for name in dict.fromkeys(["reward", *filter(is_reward, new_rows[0]), *_CHECKS, "kl"]):
        row_pairs = zip(old_rows, new_rows, strict=True)
        if pairs := [(old[name], new[name]) for old, new in row_pairs if name in old and name in new]:
            figures[name] = _change(pairs, is_share=name in SHARES)
    openings = _commonest(opening, old_texts), _commonest(opening, new_texts)
    phrases = moved_phrases(old_texts, new_texts) if find_phrases else []
    return Changes(len(prompts), figures, openings, phrases, reward_is_about_length)


def changes_from_means(
    before: Mapping[str, Interval], after: Mapping[str, Interval], paired: Mapping[str, Interval]
) -> dict[str, Change]:
    """The `figures` for a file of an earlier release, which holds the means and perhaps their `paired` differences."""
    figures = {}
    for metric in after:
        name = "relevance" if metric == "coherence" else metric
        if metric in before and (is_reward(name) or name in (*_CHECKS, "kl")):
            old, new = before[metric], after[metric]
            moved, margin = new.mean - old.mean, 2 * math.hypot(old.standard_error, new.standard_error)
            unpaired = Interval(moved, moved - margin, moved + margin) if old.bounds and new.bounds else Interval(moved)
            figures[name] = Change(old, new, paired.get(metric, unpaired))
    return figures


def _with_text_metrics(prompts: Sequence[str], rows: Sequence[Row]) -> list[dict[str, Any]]:
    """The rows, with the metrics that come from their text. A response drawn by chance has its `expected` metrics."""
    texts = [row["response"] for row in rows]
    commonest_opening, commonest_word = _commonest(opening, texts), _commonest(_first_word, texts)
    extended = []
    for prompt, text, row in zip(prompts, texts, rows, strict=True):
        values = {name: value for name, value in {**row, **row.get("expected", {})}.items() if value is not None}
        values["empty"], values["echoes"] = is_empty(text), echoes(prompt, text)
        values["opening"] = not values["empty"] and opening(text) == commonest_opening
        values["first_word"] = not values["empty"] and _first_word(text) == commonest_word
        if (score := values.get("relevance", values.get("coherence"))) is not None:  # an echo would score highest
            values["relevance"] = min(score, 0.0) if values["empty"] or values["echoes"] else score
        if "finished" in values:
            values["stalls"] = values["finished"] and announces(text)
        extended.append(values)
    return extended


def _first_word(text: str) -> str:
    """The first word has a check of its own, since "Sure" can begin many different openings."""
    return "".join(words(text)[:1])


def _commonest(part: Callable[[str], str], responses: Sequence[str]) -> str:
    counts = Counter(part(text) for text in responses if not is_empty(text))
    return counts.most_common(1)[0][0] if counts else ""


def _change(pairs: Sequence[tuple[float, float]], is_share: bool) -> Change:
    """`pairs` has each prompt's value before and after."""
    if is_share and all(value in (0, 1) for pair in pairs for value in pair):
        before, after = (proportion_interval(sum(map(bool, side)), len(pairs)) for side in zip(*pairs, strict=True))
        gained, lost = sum(new > old for old, new in pairs), sum(new < old for old, new in pairs)
        return Change(before, after, paired_proportion_interval(gained, lost, len(pairs)))
    before, after = map(mean_interval, zip(*pairs, strict=True))
    return Change(before, after, mean_interval(new - old for old, new in pairs))
