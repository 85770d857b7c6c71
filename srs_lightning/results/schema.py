"""What a run's files say, as typed records."""

from dataclasses import dataclass, field
from typing import Any

from srs_lightning.results.names import BASE, SAMPLED_BASE


@dataclass(frozen=True)
class Interval:
    """A mean and its 95% interval. A single sample gives no bounds. `at_most` marks an upper bound."""

    mean: float
    bounds: tuple[float, float] | None = None
    at_most: bool = False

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
class Match:
    """The N that plain Best-of-N needs to earn as much, and its range. None is more than the pool has."""

    mean: float | None
    low: float | None
    high: float | None


@dataclass(frozen=True)
class Openings:
    alike: float | None
    commonest: str
    share: float


@dataclass(frozen=True)
class Results:
    """`methods` includes the sampled base, if some method is compared with it."""

    methods: dict[str, Metrics]
    counts: dict[str, int | None]
    differences: dict[str, dict[str, Metrics]]
    settings: dict[str, dict[str, Any]]
    provenance: dict[str, Any]
    notes: list[str]
    shaping_example: ShapingExample | None
    bases: dict[str, str] = field(default_factory=dict)
    costs: dict[str, dict[str, float]] = field(default_factory=dict)
    openings: dict[str, Openings] = field(default_factory=dict)
    best_of: dict[int, Metrics] = field(default_factory=dict)
    matches: dict[str, Match] = field(default_factory=dict)

    def base_of(self, method: str) -> str:
        """The base that decodes as the method does. A base is its own."""
        return self.bases.get(method, method if method == SAMPLED_BASE else BASE)

    def base_metrics(self, method: str) -> Metrics:
        return self.methods.get(self.base_of(method), {})

    def from_base(self, method: str) -> Metrics:
        return self.difference(method, self.base_of(method))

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


@dataclass(frozen=True)
class CurvePoint:
    """A point of a frontier's curve. `place` is its kl budget or its number of samples."""

    place: dict[str, float]
    strength: float | None
    metrics: Metrics
    gain: Metrics
    cost: dict[str, float]
    openings_alike: float | None
    match: Match | None
    is_sound: bool


@dataclass(frozen=True)
class Curve:
    method: str
    base: str
    stops: list[CurvePoint]


@dataclass(frozen=True)
class Matched:
    """A shaped method's difference in reward from the unshaped one: at each KL, over all, and for each seed."""

    method: str
    baseline: str
    points: list[tuple[float, Interval]]
    overall: Interval | None
    by_seed: list[float]


@dataclass(frozen=True)
class Pick:
    method: str
    place: dict[str, float]
    gain: Interval
    cost: dict[str, float]
    level_with: list[str]


@dataclass(frozen=True)
class RewardCondition:
    """The curves under one guiding reward."""

    name: str
    guide: str
    seeds: int
    notes: list[str]
    curves: list[Curve]
    matched: list[Matched]
    best: Pick | None
    cheap: Pick | None


@dataclass(frozen=True)
class Frontier:
    n: int | None
    provenance: dict[str, Any]
    notes: list[str]
    bases: dict[str, Metrics]
    cases: list[RewardCondition]


@dataclass(frozen=True)
class SteerFit:
    """How one Steer head was trained. `figures` are its strength, and what validation measured."""

    figures: dict[str, float]
    reward_gain: Interval | None
    on_training_prompts: bool
    rounds: list[dict[str, float]]


# Quantity ("train/loss"), then head, then the (epoch, value) pairs.
Training = dict[str, dict[str, list[tuple[float, float]]]]
