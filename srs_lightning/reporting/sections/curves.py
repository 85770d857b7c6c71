"""Slices of a sweep's grid: curves along one setting at a time, and each method's best points."""

import math

from srs_lightning.results.names import order_settings
from srs_lightning.results.schema import Sweep, SweepPoint


def sweep_curves(sweep: Sweep) -> dict[str, dict[str, list[SweepPoint]]]:
    """For each setting that varies, each method's points along it, the other settings held at its best point."""
    curves: dict[str, dict[str, list[SweepPoint]]] = {}
    for method, points in ranked_points(sweep).items():
        best = points[0]
        for setting in best.settings:
            along = [point for point in points if _differs_only_in(setting, point, best)]
            if len(along) > 1:
                curves.setdefault(setting, {})[method] = sorted(along, key=lambda point: point.settings[setting])
    return {setting: curves[setting] for setting in order_settings(curves)}


def ranked_points(sweep: Sweep) -> dict[str, list[SweepPoint]]:
    """Each method's points, best first."""
    return {
        method: sorted((point for point in sweep.points if point.method == method), key=_merit, reverse=True)
        for method in sweep.methods
    }


def _merit(point: SweepPoint) -> tuple[bool, bool, float]:
    """Higher is better: the chosen point, then those that meet the constraints, by reward."""
    reward = point.metrics.get("reward")
    return point.chosen, point.eligible, reward.mean if reward else -math.inf


def _differs_only_in(setting: str, point: SweepPoint, best: SweepPoint) -> bool:
    return setting in point.settings and {**point.settings, setting: best.settings[setting]} == best.settings
