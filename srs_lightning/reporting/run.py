"""Reading the files of a run's folder into typed records."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from srs_lightning.errors import SRSError, first_line
from srs_lightning.files import read_versioned_json
from srs_lightning.reporting.names import TRAINING_CURVES, order_methods

FORMAT_VERSION = 1
FILES = ("results.json", "judge.json", "sweep.json", "preview.json", "training.json", "agreement.json")

Record = TypeVar("Record")


@dataclass(frozen=True)
class Interval:
    """A mean and its 95% interval. A single sample gives no bounds."""

    mean: float
    bounds: tuple[float, float] | None = None

    def excludes(self, value: float) -> bool:
        return self.bounds is not None and not self.bounds[0] <= value <= self.bounds[1]


Metrics = dict[str, Interval]


@dataclass(frozen=True)
class Shaping:
    """One shaper applied to the rewards of the example prompt."""

    points: list[tuple[float, float]]
    curve: list[tuple[float, float]]
    threshold: float | None


@dataclass(frozen=True)
class ShapingExample:
    prompt: str
    strength: float
    shapers: dict[str, Shaping]


@dataclass(frozen=True)
class Results:
    methods: dict[str, Metrics]
    counts: dict[str, int | None]
    differences: dict[str, dict[str, Metrics]]
    settings: dict[str, dict[str, Any]]
    provenance: dict[str, Any]
    notes: list[str]
    shaping_example: ShapingExample | None

    def difference(self, method: str, baseline: str | None) -> Metrics:
        return self.differences.get(method, {}).get(baseline, {}) if baseline else {}


@dataclass(frozen=True)
class Comparison:
    method: str
    opponent: str
    counts: dict[str, int]
    failure_causes: dict[str, int]
    tokens: dict[str, int]
    rates: Metrics


@dataclass(frozen=True)
class Judge:
    model: str
    comparisons: list[Comparison]


@dataclass(frozen=True)
class Point:
    """One cell of a grid. It is named after a method in a sweep, and after a shaper in a preview."""

    name: str
    settings: dict[str, float]
    metrics: Metrics
    eligible: bool
    chosen: bool


@dataclass(frozen=True)
class Grid:
    n: int | None
    base: Metrics
    points: list[Point]
    constraints: dict[str, float]


@dataclass(frozen=True)
class Pair:
    first: str
    second: str
    n: int | None
    metrics: Metrics


# Quantity ("train/loss"), then head, then the (epoch, value) pairs.
Training = dict[str, dict[str, list[tuple[float, float]]]]


@dataclass(frozen=True)
class Run:
    """Whatever one folder holds."""

    folder: Path
    name: str
    results: Results | None
    judge: Judge | None
    sweep: Grid | None
    preview: Grid | None
    training: Training | None
    agreement: list[Pair] | None


def read_runs(folders: Sequence[Path]) -> list[Run]:
    """Read each folder once, and name it by as much of its path as tells it from the others."""
    unique = {Path(folder).resolve(): Path(folder) for folder in folders}
    depth = 1
    while len({path.parts[-depth:] for path in unique}) < len(unique):
        depth += 1
    return [_read_run(folder, Path(*path.parts[-depth:]).as_posix()) for path, folder in unique.items()]


def read_results(folder: Path) -> Results:
    return _read(folder, "results.json", _results)


def read_judge(folder: Path) -> Judge:
    return _read(folder, "judge.json", _judge)


def read_sweep(folder: Path) -> Grid:
    return _read(folder, "sweep.json", _sweep)


def read_preview(folder: Path) -> Grid:
    return _read(folder, "preview.json", _preview)


def read_training(folder: Path) -> Training:
    return _read(folder, "training.json", _training)


def read_agreement(folder: Path) -> list[Pair]:
    return _read(folder, "agreement.json", _agreement)


def _read_run(folder: Path, name: str) -> Run:
    if not folder.is_dir():
        raise SRSError(f"{folder} is not a folder: give the folder that a run wrote to")
    present = {file for file in FILES if (folder / file).exists()}
    if not present:
        raise SRSError(f"{folder} has nothing to report: it holds none of {', '.join(FILES)}")
    return Run(
        folder,
        name,
        results=read_results(folder) if "results.json" in present else None,
        judge=read_judge(folder) if "judge.json" in present else None,
        sweep=read_sweep(folder) if "sweep.json" in present else None,
        preview=read_preview(folder) if "preview.json" in present else None,
        training=read_training(folder) if "training.json" in present else None,
        agreement=read_agreement(folder) if "agreement.json" in present else None,
    )


def _read(folder: Path, file: str, parse: Callable[[dict[str, Any]], Record]) -> Record:
    path = Path(folder) / file
    if not path.exists():
        raise SRSError(f"{folder} has no {file}")
    content = read_versioned_json(path, FORMAT_VERSION)
    try:
        return parse(content)
    except KeyError as error:
        raise SRSError(f"{path} is damaged: an entry has no {error}") from error
    except (AttributeError, TypeError, ValueError) as error:
        raise SRSError(f"{path} is damaged: {first_line(error)}") from error


def _results(content: dict[str, Any]) -> Results:
    methods = content.get("methods") or {}
    example = content.get("shaping_example")
    return Results(
        methods={method: _metrics(methods[method]) for method in order_methods(methods)},
        counts={method: _count(entry) for method, entry in methods.items()},
        differences={
            method: {baseline: _metrics(entry) for baseline, entry in baselines.items()}
            for method, baselines in (content.get("differences") or {}).items()
        },
        settings={method: dict(entry or {}) for method, entry in (content.get("settings") or {}).items()},
        provenance=dict(content.get("provenance") or {}),
        notes=[str(note) for note in content.get("notes") or []],
        shaping_example=_shaping_example(example) if example else None,
    )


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


def _judge(content: dict[str, Any]) -> Judge:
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


def _sweep(content: dict[str, Any]) -> Grid:
    points = [_point(entry["method"], entry, entry["metrics"]) for entry in content.get("points") or []]
    order = order_methods(point.name for point in points)
    points.sort(key=lambda point: order.index(point.name))
    return Grid(_count(content), _metrics(content.get("base") or {}), points, _numbers(content.get("constraints")))


def _preview(content: dict[str, Any]) -> Grid:
    points = [_point(entry["shaper"], entry, entry) for entry in content.get("points") or []]
    return Grid(_count(content), _metrics({"utility": content.get("base_utility")}), points, {})


def _point(name: object, entry: dict[str, Any], metrics: dict[str, Any]) -> Point:
    eligible, chosen = bool(entry.get("eligible", True)), bool(entry.get("chosen"))
    return Point(str(name), _numbers(entry.get("settings")), _metrics(metrics), eligible, chosen)


def _training(content: dict[str, Any]) -> Training:
    curves: Training = {}
    for epoch in content.get("epochs") or []:
        for key, value in epoch.items():
            quantity, _, head = key.rpartition("/")
            if decoded := re.fullmatch(r"val/(?:(.+)-)?cd_vs_base/reward", key):
                quantity, head = "val/reward_vs_base", decoded[1] or "vanilla"
            if quantity in TRAINING_CURVES and value is not None:
                curve = curves.setdefault(quantity, {}).setdefault(head, [])
                curve.append((_number(epoch["epoch"]), _number(value)))
    return curves


def _agreement(content: dict[str, Any]) -> list[Pair]:
    return [
        Pair(str(entry["first"]), str(entry["second"]), _count(entry), _metrics(entry))
        for entry in content.get("pairs") or []
    ]


def _metrics(entry: dict[str, Any]) -> Metrics:
    """Those values of an entry that are intervals."""
    return {
        name: _interval(value)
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


def _number(value: Any) -> float:
    if not isinstance(value, int | float) or not math.isfinite(value):
        raise ValueError(f"{value!r} is not a finite number")
    return float(value)
