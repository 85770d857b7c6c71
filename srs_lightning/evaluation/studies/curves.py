"""Comparing a frontier's curves: differences at matched KL, and the points to recommend."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from srs_lightning.evaluation.metrics.cost import Cost
from srs_lightning.evaluation.pools import Table
from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.schema import Matched, MatchedPoint, Pick, Picks

_SAME_KL = 0.1  # KLs within this share of each other count as the same
_CHEAP_COST = 1.5  # the highest total cost of the cheap pick, as a multiple of base's


@dataclass(frozen=True, eq=False)
class Point:
    """One method at one budget or N, with each prompt's metrics.

    Attributes:
        place: Its `kl` budget or its number of `samples`. It is empty for a guide that has neither.
        tables: For each seed of the noise, each metric's value for each prompt.
        base: The table of the base that decodes as it does.
        faults: The checks that it fails against that base.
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
        first = self.tables[0]  # averaging the offsets from it keeps the mean of equal values exact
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
    if low > (1 + _SAME_KL) * high:
        return matched
    low, high = min(low, high), max(low, high)
    kls = sorted({float(np.clip(kl, low, high)) for kl in ours})
    kls = [kl for kl, before in zip(kls, [-1.0, *kls], strict=False) if kl > (1 + _SAME_KL) * before]
    gaps = {  # (KLs, seeds, prompts)
        metric: np.array([_interpolate(shaped, metric, kl) - _interpolate(unshaped, metric, kl) for kl in kls])
        for metric in shaped[0].table
    }
    matched.points = [
        MatchedPoint(kl=kl, difference={metric: mean_interval(gap[index].mean(0)) for metric, gap in gaps.items()})
        for index, kl in enumerate(kls)
    ]
    matched.overall = {metric: mean_interval(gap.mean((0, 1))) for metric, gap in gaps.items()}
    matched.by_seed = gaps["reward"].mean((0, 2)).tolist()
    return matched


def picks(points: Sequence[Point], base_cost: Cost) -> Picks:
    """Of the points that pass the checks, the one with the most reward, and the same among the cheap ones."""
    passing = [point for point in points if not point.faults and point.place != {"samples": 1}]
    cheap = [point for point in passing if point.cost.total <= _CHEAP_COST * base_cost.total]
    return Picks(best=_pick(passing, base_cost), cheap=_pick(cheap, base_cost))


def _pick(points: Sequence[Point], base_cost: Cost) -> Pick | None:
    if not points:
        return None
    best_of_method: dict[str, Point] = {}
    for point in sorted(points, key=lambda point: -point.mean("reward")):
        best_of_method.setdefault(point.method, point)
    best, *others = best_of_method.values()
    differences = {other.method: mean_interval(best.table["reward"] - other.table["reward"]) for other in others}
    return Pick(
        method=best.method,
        place=best.place,
        gain=mean_interval(best.table["reward"] - best.base["reward"]),
        kl=best.mean("kl") if "kl" in best.table else None,
        cost=best.cost.describe(base_cost),
        level_with=[method for method, gap in differences.items() if gap.low is None or gap.low <= 0],
    )


def _interpolate(curve: Sequence[Point], metric: str, kl: float) -> np.ndarray:
    """The metric where each seed's curve spends `kl`, interpolated linearly: (seeds, prompts)."""
    rows = []
    for tables in zip(*(point.tables for point in curve), strict=True):
        ordered = sorted(tables, key=lambda table: table["kl"].mean())
        index = float(np.interp(kl, [table["kl"].mean() for table in ordered], np.arange(len(ordered))))
        below, above = ordered[int(index)][metric], ordered[min(int(index) + 1, len(ordered) - 1)][metric]
        rows.append(below + index % 1 * (above - below))
    return np.array(rows)
