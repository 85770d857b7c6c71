"""From the JSON of each file of a run to its record."""

import math
import re
from dataclasses import replace
from typing import Any

from srs_lightning.results.names import ORDER_LOW, TRAINING_CURVES, order_methods
from srs_lightning.results.schema import (
    Comparison,
    Curve,
    CurvePoint,
    Frontier,
    Grid,
    Interval,
    Judge,
    Match,
    Matched,
    Metrics,
    Openings,
    Pair,
    Pick,
    Point,
    Results,
    RewardCondition,
    Shaping,
    ShapingExample,
    SteerFit,
    Training,
)


def results(content: dict[str, Any]) -> Results:
    methods = (content.get("methods") or {}) | (content.get("baselines") or {})
    example, curve = content.get("shaping_example"), content.get("best_of_curve") or {}
    bounded = content.get("kl_is_bound") or []
    return Results(
        methods={method: _metrics(methods[method], method in bounded) for method in order_methods(methods)},
        counts={method: _count(entry) for method, entry in methods.items()},
        differences={
            method: {baseline: _metrics(entry) for baseline, entry in baselines.items()}
            for method, baselines in (content.get("differences") or {}).items()
        },
        settings={method: dict(entry or {}) for method, entry in (content.get("settings") or {}).items()},
        provenance=dict(content.get("provenance") or {}),
        notes=[str(note) for note in content.get("notes") or []],
        shaping_example=_shaping_example(example) if example else None,
        bases={method: str(base) for method, base in (content.get("base_of") or {}).items()},
        costs={method: _numbers(cost) for method, cost in (content.get("cost") or {}).items()},
        openings={method: _openings(entry) for method, entry in (content.get("openings") or {}).items()},
        best_of={int(one["samples"]): _metrics(one["metrics"], one["samples"] > 1) for one in curve.get("points", [])},
        matches={method: _match(entry) for method, entry in curve.get("matches", {}).items()},
    )


def _openings(entry: dict[str, Any]) -> Openings:
    return Openings(_optional(entry["alike"]), str(entry["commonest"]), _number(entry["share"]))


def _match(entry: dict[str, Any]) -> Match:
    return Match(*(_optional(entry[part]) for part in ("mean", "low", "high")))


def _shaping_example(example: dict[str, Any]) -> ShapingExample:
    shapers = {
        name: Shaping(
            points=_coordinates(example["rewards"], entry["shaped"]),
            curve=_coordinates(entry["curve"]["x"], entry["curve"]["y"]) if entry.get("curve") else [],
            threshold=None if entry.get("threshold") is None else _number(entry["threshold"]),
        )
        for name, entry in example["shapers"].items()
    }
    return ShapingExample(str(example["prompt"]), _number(example["strength"]), shapers)


def frontier(content: dict[str, Any]) -> Frontier:
    return Frontier(
        _count(content),
        dict(content.get("provenance") or {}),
        [str(note) for note in content.get("notes") or []],
        {name: _metrics(entry) for name, entry in (content.get("bases") or {}).items()},
        [_case(entry) for entry in content.get("cases") or []],
    )


def _case(entry: dict[str, Any]) -> RewardCondition:
    curves = {curve.method: curve for curve in map(_curve, entry["curves"])}
    matched = [
        Matched(
            str(one["method"]),
            str(one["baseline"]),
            [(_number(point["kl"]), _interval(point["difference"]["reward"])) for point in one.get("points", [])],
            _metrics(one.get("overall", {})).get("reward"),
            [_number(mean) for mean in one.get("by_seed", [])],
        )
        for one in entry["matched"]
    ]
    return RewardCondition(
        str(entry["name"]),
        str(entry["guide"]),
        len(entry["seeds"]),
        [str(note) for note in entry["notes"]],
        [curves[method] for method in order_methods(curves)],
        matched,
        _pick(entry["picks"]["best"]),
        _pick(entry["picks"]["cheap"]),
    )


def _curve(entry: dict[str, Any]) -> Curve:
    return Curve(
        str(entry["method"]), str(entry["base"]), [_stop(one, entry["kl_is_bound"]) for one in entry["points"]]
    )


def _stop(entry: dict[str, Any], kl_is_bound: bool) -> CurvePoint:
    return CurvePoint(
        _numbers(entry["place"]),
        _optional(entry["settings"][0].get("strength")),
        _metrics(entry["metrics"], kl_is_bound and entry["place"] != {"samples": 1}),
        _metrics(entry["gain"]),
        _numbers(entry["cost"]),
        _optional(entry["openings_alike"]),
        entry["matching_n"] and _match(entry["matching_n"]),
        bool(entry["sound"]),
    )


def _pick(entry: dict[str, Any] | None) -> Pick | None:
    if entry is None:
        return None
    place, cost, rivals = _numbers(entry["place"]), _numbers(entry["cost"]), list(map(str, entry["level_with"]))
    return Pick(str(entry["method"]), place, _interval(entry["gain"]), cost, rivals)


def steer(content: dict[str, Any]) -> dict[str, SteerFit]:
    fits = {}
    for name, head in (content.get("heads") or {}).items():
        found = head.get("validation") or {}
        figures = {key: found.get(key) for key in ("n", "kl", "nll", "loops", "base_loops")}
        figures["strength"] = head["strength"]
        rounds = [_numbers(one) for one in head.get("rounds") or []]
        gain = _metrics(found).get("reward_gain")
        fits[name] = SteerFit(_numbers(figures), gain, found.get("prompts") == "training", rounds)
    return fits


def judge(content: dict[str, Any]) -> Judge:
    comparisons = [
        Comparison(
            str(entry["method"]),
            str(entry["opponent"]),
            counts={key: int(entry.get(key, 0)) for key in ("n", "wins", "ties", "losses", "identical", "failures")},
            failure_causes={cause: int(count) for cause, count in (entry.get("failure_causes") or {}).items()},
            tokens={kind: int(count) for kind, count in (entry.get("tokens") or {}).items()},
            rates=_metrics(entry),
        )
        for entry in content.get("comparisons") or []
    ]
    order = order_methods(comparison.method for comparison in comparisons)
    return Judge(str(content.get("model", "unknown")), sorted(comparisons, key=lambda one: order.index(one.method)))


def sweep(content: dict[str, Any]) -> Grid:
    points = [_point(entry["method"], entry, entry["metrics"]) for entry in content.get("points") or []]
    order = order_methods(point.name for point in points)
    points.sort(key=lambda point: order.index(point.name))
    return Grid(_count(content), _metrics(content.get("base") or {}), points, _numbers(content.get("constraints")))


def preview(content: dict[str, Any]) -> Grid:
    points = [_point(entry["shaper"], entry, entry) for entry in content.get("points") or []]
    return Grid(_count(content), _metrics({"utility": content.get("base_utility")}), points, {})


def _point(name: object, entry: dict[str, Any], metrics: dict[str, Any]) -> Point:
    eligible, chosen = bool(entry.get("eligible", True)), bool(entry.get("chosen"))
    return Point(str(name), _numbers(entry.get("settings")), _metrics(metrics), eligible, chosen)


def training(content: dict[str, Any]) -> Training:
    curves: Training = {}
    for epoch in content.get("epochs") or []:
        for key, value in epoch.items():
            quantity, _, head = key.rpartition("/")
            if decoded := re.fullmatch(r"val/(?:(.+)-)?cd_vs_base/reward", key):
                quantity, head = "val/reward_vs_base", decoded[1] or "vanilla"
            if quantity in (*TRAINING_CURVES, ORDER_LOW) and value is not None:
                curve = curves.setdefault(quantity, {}).setdefault(head, [])
                curve.append((_number(epoch["epoch"]), _number(value)))
    return curves


def agreement(content: dict[str, Any]) -> list[Pair]:
    return [
        Pair(str(entry["first"]), str(entry["second"]), _count(entry), _metrics(entry))
        for entry in content.get("pairs") or []
    ]


def _metrics(entry: dict[str, Any], kl_is_bound: bool = False) -> Metrics:
    """Those values of an entry that are intervals."""
    return {
        name: replace(_interval(value), at_most=kl_is_bound and name == "kl")
        for name, value in entry.items()
        if isinstance(value, dict) and value.get("mean") is not None
    }


def _interval(entry: dict[str, Any]) -> Interval:
    low, high = entry.get("low"), entry.get("high")
    return Interval(_number(entry["mean"]), None if low is None or high is None else (_number(low), _number(high)))


def _count(entry: dict[str, Any]) -> int | None:
    return None if entry.get("n") is None else int(entry["n"])


def _coordinates(xs: list[Any], ys: list[Any]) -> list[tuple[float, float]]:
    return [(_number(x), _number(y)) for x, y in zip(xs, ys, strict=True)]


def _numbers(entry: dict[str, Any] | None) -> dict[str, float]:
    return {name: _number(value) for name, value in (entry or {}).items() if value is not None}


def _optional(value: Any) -> float | None:
    return None if value is None else _number(value)


def _number(value: Any) -> float:
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)
