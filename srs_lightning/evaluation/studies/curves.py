"""A frontier's curves once they are measured: their points, differences at matched KL, and the points to recommend."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from srs_lightning.evaluation.cost import Cost
from srs_lightning.evaluation.measurements import differences
from srs_lightning.evaluation.pools import Table
from srs_lightning.evaluation.selection import matching_n
from srs_lightning.results.changes import SHARES
from srs_lightning.results.intervals import mean_interval, share_interval
from srs_lightning.results.schema import CurvePoint, Matched, MatchedPoint, Pick, Picks

_SAME_KL = 0.1  # KLs within this share of each other count as the same
_CHEAP_COST = 1.5  # the highest total cost of the cheap pick, as a multiple of base's


@dataclass(frozen=True, eq=False)
class Point:
    """One method at one budget or N, under every seed of the reward's noise.

    Attributes:
        place: Its `kl` budget or its number of `samples`. It is empty for a guide that has neither.
        tables: For each seed, each metric's value for each prompt.
        base: The table of the base that decodes as it does.
        faults: The checks that it fails against that base, under any seed.
        settings: For each seed, the method's settings, among them the strength that was found.
    """

    method: str
    place: dict[str, float]
    tables: Sequence[Table]
    base: Table
    cost: Cost
    faults: Sequence[str] = ()
    settings: Sequence[dict[str, Any]] = ()
    openings_alike: float | None = None
    kl_is_bound: bool = False

    @cached_property
    def table(self) -> Table:
        """Each prompt's mean over the seeds."""
        first = self.tables[0]  # averaging the offsets from it keeps the mean of equal values exact
        shared = [name for name in first if all(name in table for table in self.tables)]
        return {name: first[name] + np.mean([table[name] - first[name] for table in self.tables], 0) for name in shared}

    def mean(self, metric: str) -> float:
        return float(self.table[metric].mean())

    def record(self, base_cost: Cost, best_of: Mapping[int, np.ndarray]) -> CurvePoint:
        """Its entry in `frontier.json`. `best_of` has each prompt's reward under plain Best-of-N, for each N."""
        table = self.table
        return CurvePoint(
            place=self.place,
            settings=list(self.settings),
            metrics={name: (share_interval if name in SHARES else mean_interval)(table[name]) for name in table},
            gain=differences(table, self.base),
            cost=self.cost.describe(base_cost),
            openings_alike=self.openings_alike,
            matching_n=matching_n(table["reward"], best_of) if best_of else None,
            faults=list(self.faults),
        )


def at_matched_kl(shaped: Sequence[Point], unshaped: Sequence[Point]) -> Matched:
    """The paired differences between two curves at each budget, and their mean. It has no points if they share no KL.

    A budget is only met roughly, so both curves are read at one KL, by a straight line between their nearest points.
    """
    shaped_kls, unshaped_kls = ([point.mean("kl") for point in curve] for curve in (shaped, unshaped))
    low, high = max(min(shaped_kls), min(unshaped_kls)), min(max(shaped_kls), max(unshaped_kls))
    matched = Matched(method=shaped[0].method, baseline=unshaped[0].method)
    if low > (1 + _SAME_KL) * high:
        return matched
    kls = np.unique(np.clip(shaped_kls, min(low, high), max(low, high))).tolist()
    kls = [kl for kl, previous in zip(kls, [-1.0, *kls], strict=False) if kl > (1 + _SAME_KL) * previous]
    gaps = {  # each of shape (KLs, seeds, prompts)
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


def _interpolate(curve: Sequence[Point], metric: str, kl: float) -> np.ndarray:
    """The metric where each seed's curve spends `kl`, of shape (seeds, prompts)."""
    rows = []
    for tables in zip(*(point.tables for point in curve), strict=True):
        ordered = sorted(tables, key=lambda table: table["kl"].mean())
        position = float(np.interp(kl, [table["kl"].mean() for table in ordered], np.arange(len(ordered))))
        below, above = ordered[int(position)][metric], ordered[int(np.ceil(position))][metric]
        rows.append(below + position % 1 * (above - below))
    return np.array(rows)


def picks(points: Sequence[Point], base_cost: Cost) -> Picks:
    """Of the points that pass the checks, the one with the most reward, and the same among the cheap ones."""
    passing = [point for point in points if not point.faults and point.place != {"samples": 1}]
    cheap = [point for point in passing if point.cost.total <= _CHEAP_COST * base_cost.total]
    return Picks(best=_pick(passing, base_cost), cheap=_pick(cheap, base_cost))


def _pick(points: Sequence[Point], base_cost: Cost) -> Pick | None:
    if not points:
        return None
    best_by_method: dict[str, Point] = {}
    for point in sorted(points, key=lambda point: -point.mean("reward")):
        best_by_method.setdefault(point.method, point)
    best, *others = best_by_method.values()
    leads = {other.method: mean_interval(best.table["reward"] - other.table["reward"]) for other in others}
    return Pick(
        method=best.method,
        place=best.place,
        gain=mean_interval(best.table["reward"] - best.base["reward"]),
        kl=best.mean("kl") if "kl" in best.table else None,
        cost=best.cost.describe(base_cost),
        level_with=[method for method, lead in leads.items() if not lead.is_gain],
    )
