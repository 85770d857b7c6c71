"""Comparing a frontier's curves: differences at matched KL, and the points to recommend."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srs_lightning.evaluation.metrics.cost import Cost
from srs_lightning.evaluation.pools import Table
from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.schema import Matched, MatchedPoint, Pick, Picks

_NEAR = 0.1  # KLs within this share of each other count as the same
_CHEAP = 1.5  # the highest total cost of the cheap pick, as a multiple of base's


@dataclass(frozen=True, eq=False)
class Point:
    """One method at one budget or N, with each prompt's metrics.

    Attributes:
        place: Its `kl` budget or its number of `samples`. It is empty for a guide that has neither.
        tables: One for each seed of the noise.
        base: The table of the base that decodes as it does.
        faults: The figures by which its answers are worse than that base's.
    """

    method: str
    place: dict[str, float]
    tables: Sequence[Table]
    base: Table
    cost: Cost
    faults: Sequence[str] = ()

    @cached_property
    def table(self) -> Table:
        """Each prompt's mean over the seeds."""
        first = self.tables[0]
        shared = [name for name in first if all(name in table for table in self.tables)]
        return {name: first[name] + np.mean([one[name] - first[name] for one in self.tables], 0) for name in shared}

    def mean(self, metric: str) -> float:
        return float(self.table[metric].mean())


def at_matched_kl(shaped: Sequence[Point], unshaped: Sequence[Point]) -> Matched:
    """The paired differences between two curves at each budget, and their mean. It has no points if they share no KL.

    A budget is only met roughly, so both curves are read at one KL, by a straight line between their nearest points.
    """
    ours, theirs = ([point.mean("kl") for point in curve] for curve in (shaped, unshaped))
    low, high = max(min(ours), min(theirs)), min(max(ours), max(theirs))
    matched = Matched(method=shaped[0].method, baseline=unshaped[0].method)
    if low > (1 + _NEAR) * high:
        return matched
    low, high = min(low, high), max(low, high)
    places = sorted({float(np.clip(kl, low, high)) for kl in ours})
    places = [kl for kl, before in zip(places, [-1.0, *places], strict=False) if kl > (1 + _NEAR) * before]
    gaps = {  # (places, seeds, prompts)
        metric: np.array([_read(shaped, metric, kl) - _read(unshaped, metric, kl) for kl in places])
        for metric in shaped[0].table
    }
    matched.points = [
        MatchedPoint(kl=kl, difference={metric: mean_interval(gap[index].mean(0)) for metric, gap in gaps.items()})
        for index, kl in enumerate(places)
    ]
    matched.overall = {metric: mean_interval(gap.mean((0, 1))) for metric, gap in gaps.items()}
    matched.by_seed = gaps["reward"].mean((0, 2)).tolist()
    return matched


def picks(points: Sequence[Point], base_cost: Cost) -> Picks:
    """The point with the most reward whose answers held, and the same among those that cost little more than base."""
    sound = [point for point in points if not point.faults and point.place != {"samples": 1}]
    cheap = [point for point in sound if point.cost.total <= _CHEAP * base_cost.total]
    return Picks(best=_pick(sound, base_cost), cheap=_pick(cheap, base_cost))


def _pick(points: Sequence[Point], base_cost: Cost) -> Pick | None:
    if not points:
        return None
    leaders: dict[str, Point] = {}
    for point in sorted(points, key=lambda point: -point.mean("reward")):
        leaders.setdefault(point.method, point)
    best, *others = leaders.values()
    differences = {other.method: mean_interval(best.table["reward"] - other.table["reward"]) for other in others}
    return Pick(
        method=best.method,
        place=best.place,
        gain=mean_interval(best.table["reward"] - best.base["reward"]),
        kl=best.mean("kl") if "kl" in best.table else None,
        cost=best.cost.describe(base_cost),
        level_with=[method for method, gap in differences.items() if gap.low is None or gap.low <= 0],
    )


def _read(curve: Sequence[Point], metric: str, kl: float) -> np.ndarray:
    """The metric for each seed and prompt, where that seed's curve spends `kl`."""
    rows = []
    for tables in zip(*(point.tables for point in curve), strict=True):
        ordered = sorted(tables, key=lambda table: table["kl"].mean())
        place = float(np.interp(kl, [table["kl"].mean() for table in ordered], np.arange(len(ordered))))
        below, above = ordered[int(place)][metric], ordered[min(int(place) + 1, len(ordered) - 1)][metric]
        rows.append(below + place % 1 * (above - below))
    return np.array(rows)
