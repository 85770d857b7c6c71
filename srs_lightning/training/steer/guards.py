"""Guards: the figures of an answer that a head must leave as they were."""

from collections.abc import Iterable
from statistics import mode, pstdev
from typing import NamedTuple

from srs_lightning.results.changes import Change
from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.words import words
from srs_lightning.training.steer.validation import Row, Validation

_SHARE_OF_SPREAD = 0.2  # a guarded reward may move by this share of its standard deviation among the prompts


class _Limit(NamedTuple):
    figure: str
    worse: int  # the sign of a change for the worse, or 0 if either is
    tolerance: float
    is_relative: bool = False  # whether the tolerance is a share of the figure before


# These are no looser than the limits at which `test` warns.
_LIMITS = {
    "relevance": [_Limit("relevance", -1, 0.08, is_relative=True), _Limit("echoes", 1, 0.05)],
    "length": [_Limit("length", 0, 0.1, is_relative=True)],
    "fluency": [_Limit("nll", 1, 0.25)],
    "openings": [_Limit("opening", 1, 0.12), _Limit("first_word", 1, 0.25)],
    "loops": [_Limit("loops", 1, 0.03)],
    "empty": [_Limit("empty", 1, 0.02), _Limit("stalls", 1, 0.05)],
}


def broken_guards(guards: Iterable[str], validation: Validation, rows: list[Row]) -> list[str]:
    """Those whose figure moved by more than its tolerance, and by more than one standard error."""
    figures = validation.changes(rows).figures | {"first_word": _first_word(validation.base, rows)}

    def limits(guard: str) -> list[_Limit]:
        if guard == "length" and validation.reward_is_about_length:
            return []
        if guard in _LIMITS:
            return _LIMITS[guard]
        column = f"reward_{guard}"
        return [_Limit(column, 0, _SHARE_OF_SPREAD * pstdev(row[column] for row in validation.base))]

    return [guard for guard in guards if any(_exceeds(figures[limit.figure], limit) for limit in limits(guard))]


def _first_word(before: list[Row], after: list[Row]) -> Change:
    """The share of responses that have the commonest first word. "Sure" can begin many different openings."""
    shares = []
    for rows in (before, after):
        firsts = [tuple(words(row["response"])[:1]) for row in rows]
        commonest = mode(firsts)
        shares.append([float(first == commonest) for first in firsts])
    changes = [new - old for old, new in zip(*shares, strict=True)]
    return Change(mean_interval(shares[0]), mean_interval(shares[1]), mean_interval(changes))


def _exceeds(change: Change, limit: _Limit) -> bool:
    difference = change.difference
    harm = limit.worse * difference.mean if limit.worse else abs(difference.mean)
    error = 0 if difference.low is None or difference.high is None else (difference.high - difference.low) / 4
    return harm > max(limit.tolerance * (change.scale if limit.is_relative else 1), error)
