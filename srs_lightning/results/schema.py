"""The JSON files of a run as pydantic models, for their writers and their readers. A field is a key of the file."""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any, ClassVar

from pydantic import BaseModel, ConfigDict, Field

from srs_lightning.results.changes import Change, Changes, changes_from_means
from srs_lightning.results.intervals import Interval, UpperBound
from srs_lightning.results.names import BASE, ORDER_LOW, TRAINING_CURVES, is_base, order_methods

Metrics = dict[str, Interval]
Numbers = dict[str, int | float]
TrainingCurves = dict[str, dict[str, list[tuple[float, float]]]]
"""The (epoch, value) pairs by quantity, such as "train/loss", and then by head."""


class Record(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False)


class File(Record):
    """A whole JSON file. Its `key` is a digest of its inputs.

    Before a file is written, one with another key is moved to `earlier/`. Its `related_files` go with it, and so do
    those `written_beside` it, unless the user wrote or edited them.
    """

    filename: ClassVar[str]
    newest_version: ClassVar[int] = 1
    related_files: ClassVar[tuple[str, ...]] = ()
    written_beside: ClassVar[tuple[str, ...]] = ()

    format_version: int = 1
    key: str | None = None


class Measured(Record):
    """The number of prompts, and beside it an interval under each metric's name."""

    model_config = ConfigDict(extra="allow")
    __pydantic_extra__: dict[str, Interval] = Field(init=False)

    n: int | None = None

    @property
    def metrics(self) -> Metrics:
        return self.__pydantic_extra__


class Openings(Record):
    """`alike` is the probability that two prompts get the same opening, and `share` is that of the `commonest`."""

    alike: float | None
    commonest: str
    share: float


class Match(Record):
    """The N that plain Best-of-N needs to earn as much, and its range. None stands for more than the pool has."""

    mean: float | None
    low: float | None = None
    high: float | None = None

    def format(self, largest: int) -> str:
        """For example "11.2 [7.5, over 32]", where the largest N that was sampled is 32."""
        mean, low, high = (f"over {largest}" if n is None else f"{n:.1f}" for n in (self.mean, self.low, self.high))
        return mean if self.low is None else f"{mean} [{low}, {high}]"


class BestOfPoint(Record):
    samples: int
    metrics: Metrics
    openings: Openings | None = None


class BestOfCurve(Record):
    points: list[BestOfPoint] = []
    matches: dict[str, Match] = {}


class Line(Record):
    x: list[float]
    y: list[float]


class Shaping(Record):
    """One shaper applied to the rewards of the example prompt."""

    shaped: list[float]
    threshold: float | None = None
    curve: Line | None = None


class ShapingExample(Record):
    prompt: str
    shapers: dict[str, Shaping]
    strength: float
    rewards: list[float]


class Results(File):
    """What `srs test` measured. docs/formats.md describes each key."""

    filename = "results.json"
    related_files = ("generations", "baselines", "judge.json")
    written_beside = ("config.yaml", "report.html", "table.md", "table.csv", "table.tex")

    provenance: dict[str, Any] = {}
    notes: list[str] = []
    methods: dict[str, Measured] = {}
    baselines: dict[str, Measured] = {}
    base_of: dict[str, str] = {}
    differences: dict[str, dict[str, Metrics]] = {}
    changes: dict[str, Changes] = {}
    kl_is_bound: list[str] = []
    openings: dict[str, Openings] = {}
    cost: dict[str, dict[str, float]] = {}
    best_of_curve: BestOfCurve | None = None
    settings: dict[str, dict[str, Any]] = {}
    shaping_example: ShapingExample | None = None

    @cached_property
    def metrics(self) -> dict[str, Metrics]:
        """The means of every method and baseline, in the order in which they are shown."""
        rows = self.methods | self.baselines
        return {name: mark_kl_bound(rows[name].metrics, name in self.kl_is_bound) for name in order_methods(rows)}

    @cached_property
    def best_of(self) -> dict[int, Metrics]:
        """The means of plain Best-of-N for each N."""
        points = self.best_of_curve.points if self.best_of_curve else []
        return {point.samples: mark_kl_bound(point.metrics, point.samples > 1) for point in points}

    def count(self, method: str) -> int | None:
        return (self.methods | self.baselines)[method].n

    def base_for(self, method: str) -> str:
        """The base that decodes as the method does. A base is its own."""
        return self.base_of.get(method, method if is_base(method) else BASE)

    def from_base(self, method: str) -> Metrics:
        return self.difference(method, self.base_for(method))

    def difference(self, method: str, baseline: str | None) -> Metrics:
        return self.differences.get(method, {}).get(baseline, {}) if baseline else {}

    def faults(self, method: str) -> list[str]:
        """The checks by which the method's answers are worse than its base's."""
        return self.all_changes[method].faults() if method in self.all_changes else []

    @cached_property
    def all_changes(self) -> dict[str, Changes]:
        """Each method's changes from its base. What an older file does not store comes from its means."""
        bases = {method: self.base_for(method) for method in self.metrics}
        return {name: self._changes(name, base) for name, base in bases.items() if name != base and base in bases}

    def _changes(self, method: str, base: str) -> Changes:
        changes = self.changes.get(method, Changes(self.count(method) or 0, {}))
        derived = changes_from_means(self.metrics[base], self.metrics[method], self.from_base(method))
        figures = changes.figures | {name: change for name, change in derived.items() if name not in changes.figures}
        if method in self.kl_is_bound and (kl := figures.get("kl")):
            figures["kl"] = Change(kl.before, UpperBound(kl.after.mean), UpperBound(kl.difference.mean))
        return replace(changes, figures=figures)


class Tally(Record):
    """The judge's verdicts on two sets of responses. The `identical` pairs are among the ties."""

    n: int = 0
    wins: int = 0
    ties: int = 0
    losses: int = 0
    identical: int = 0
    failures: int = 0
    failure_causes: dict[str, int] = {}
    win_tie: Interval | None = None
    position_bias: Interval | None = None
    tokens: dict[str, int] = {}


class Comparison(Tally):
    method: str
    opponent: str


class Verdicts(File):
    filename = "judge.json"

    model: str | None = "unknown"
    settings: dict[str, Any] = {}
    comparisons: list[Comparison] = []

    @property
    def ordered(self) -> list[Comparison]:
        order = order_methods(comparison.method for comparison in self.comparisons)
        return sorted(self.comparisons, key=lambda comparison: order.index(comparison.method))


class SweepPoint(Record):
    """`eligible` says that it meets the constraints, and `faults` names the checks that it fails against `base`."""

    method: str
    settings: Numbers = {}
    metrics: Metrics
    base: str = BASE
    eligible: bool = True
    chosen: bool = False
    faults: list[str] = []


class Sweep(File):
    filename = "sweep.json"
    written_beside = ("chosen.yaml",)

    provenance: dict[str, Any] = {}
    n: int | None = None
    base: Metrics = {}
    points: list[SweepPoint] = []
    constraints: dict[str, float | None] = {}

    @property
    def methods(self) -> list[str]:
        return order_methods(point.method for point in self.points)

    def ranked(self, method: str) -> list[SweepPoint]:
        """The method's points, best first: the chosen one, then those that meet the constraints, by their reward."""
        points = [point for point in self.points if point.method == method]
        return sorted(points, key=lambda point: (not point.chosen, not point.eligible, -point.metrics["reward"].mean))

    def faults(self, point: SweepPoint) -> list[str]:
        """The checks that a point fails. Older files did not check diversity, so that is checked from the means."""
        before = self.base if point.base == BASE else {}
        from_means = Changes(self.n or 0, changes_from_means(before, point.metrics, {})).faults()
        return [*point.faults, *({"diversity"} & set(from_means) - set(point.faults))]


class PreviewPoint(Record):
    shaper: str
    settings: Numbers = {}
    utility: Interval | None = None
    gain: Interval
    kl: Interval


class Preview(File):
    filename = "preview.json"

    n: int | None = None
    base_utility: Interval | None = None
    points: list[PreviewPoint] = []


class RewardPair(Measured):
    first: str
    second: str


class Agreement(File):
    filename = "agreement.json"

    provenance: dict[str, Any] = {}
    pairs: list[RewardPair] = []


class CurvePoint(Record):
    """A point of a frontier's curve.

    Attributes:
        place: Its `kl` budget, its number of `samples`, or nothing for a guide that has no strength.
        settings: One for each seed of the noise.
        gain: The paired differences from the base that decodes as it does.
        faults: The checks by which its answers got worse. A point with any is never picked.
    """

    place: Numbers
    settings: list[dict[str, Any]]
    metrics: Metrics
    gain: Metrics
    cost: dict[str, float]
    openings_alike: float | None
    matching_n: Match | None
    faults: list[str] = []


class Curve(Record):
    method: str
    base: str
    kl_is_bound: bool
    points: list[CurvePoint]


class MatchedPoint(Record):
    kl: float
    difference: Metrics


class Matched(Record):
    """A shaped method's differences from the unshaped one: at each KL, over all, and in reward for each seed."""

    method: str
    baseline: str
    points: list[MatchedPoint] = []
    overall: Metrics = {}
    by_seed: list[float] = []


class Pick(Record):
    """`level_with` names the methods whose best points cannot be told from this one."""

    method: str
    place: Numbers
    gain: Interval
    kl: float | None = None
    cost: dict[str, float]
    level_with: list[str]


class Picks(Record):
    best: Pick | None = None
    cheap: Pick | None = None


class ConditionCurves(Record):
    """The curves under one guiding reward, which is one of a frontier's `cases`."""

    name: str
    guide: str
    seeds: list[int | None] = []
    notes: list[str] = []
    curves: list[Curve] = []
    matched: list[Matched] = []
    picks: Picks = Picks()

    @property
    def ordered(self) -> list[Curve]:
        curves = {curve.method: curve for curve in self.curves}
        return [curves[method] for method in order_methods(curves)]


class Frontier(File):
    filename = "frontier.json"
    written_beside = ("frontier.png",)

    provenance: dict[str, Any] = {}
    n: int | None = None
    notes: list[str] = []
    bases: dict[str, Metrics] = {}
    cases: list[ConditionCurves] = []


class Training(File):
    """Q's metrics for each epoch, under keys such as `val/order/srs`."""

    filename = "training.json"

    epochs: list[dict[str, float | None]] = []

    @cached_property
    def curves(self) -> TrainingCurves:
        curves: TrainingCurves = {}
        for epoch in self.epochs:
            values = {}
            # CD's gain over its truncated base is the fairer one, so it comes last and replaces that over plain base.
            for key in sorted(epoch, key=lambda key: key.endswith("-base/reward")):
                quantity, _, head = key.rpartition("/")
                if decoded := re.fullmatch(r"val/(?:(.+)-)?cd_vs_(?:.+-)?base/reward", key):
                    quantity, head = "val/reward_vs_base", decoded[1] or "vanilla"
                values[quantity, head] = epoch[key]
            for (quantity, head), value in values.items():
                if quantity in (*TRAINING_CURVES, ORDER_LOW) and value is not None:
                    curves.setdefault(quantity, {}).setdefault(head, []).append((epoch.get("epoch") or 0, value))
        return curves


class Round(Record):
    """One round of sampling and training.

    Attributes:
        learned: The share of the target's gain in value over the base policy that the student wins.
        order: The share of pairs of responses that a critic ordered as the reward does. Only version 1 has it.
    """

    round: int
    responses: int
    sampled_reward: float
    learned: float | None = None
    learned_held_out: float | None = None
    order: float | None = None
    order_low: float | None = None
    order_quarter: float | None = None
    order_half: float | None = None
    order_whole: float | None = None


class Trial(Record):
    """A Steer head against the base policy, on `n` prompts. `kl` is in nats a token."""

    n: int | None = None
    max_new_tokens: int | None = None
    reward_gain: Interval | None = None
    kl: float | None = None
    nll: float | None = None
    loops: float | None = None
    base_loops: float | None = None
    broken_guards: list[str] = []


class Validation(Trial):
    """The trial of the chosen strength. `prompts` is "training" where there were no validation prompts."""

    prompts: str | None = None
    changes: Changes | None = None
    long: dict[str, Trial] = {}  # trials on longer responses, under "greedy" or "sampled"
    nothing_learned: str | None = None  # the reason why the head learned nothing, where that is so


class Recipe(Record):
    """Version 1 blended several estimates of a token's value. `rho` is each one's correlation with the reward."""

    chosen: str | None = None
    shares: dict[str, float] = {}
    rho: Metrics = {}
    reward_calls: int | None = None


class StrengthPoint(Record):
    """A strength that `fit` tried. Version 1 also tried a head that leaves a response's first words alone."""

    strength: float
    kl: float
    reward_gain: Interval
    broken_guards: list[str] = []
    spares_preambles: bool = False
    chosen: bool = False


class SteerFit(Record):
    """How one Steer head was trained. `values` says where the tokens' values came from: reward, gradient or critic."""

    strength: float
    values: str | None = None
    reward_calls: int | None = None
    validation: Validation = Validation()
    rounds: list[Round] = []
    curve: list[StrengthPoint] = []
    recipe: Recipe | None = None

    @property
    def tried(self) -> list[StrengthPoint]:
        return sorted(self.curve, key=lambda point: (point.spares_preambles, point.strength))


class SteerFits(File):
    filename = "steer.json"
    newest_version = 2

    heads: dict[str, SteerFit] = {}


def relative_total(cost: Mapping[str, float]) -> float:
    """All of a method's tokens, as a multiple of base's. Older files have only the two parts."""
    return cost.get("relative_total", cost["relative_policy_tokens"] + cost["relative_reward_tokens"])


def mark_kl_bound(metrics: Metrics, kl_is_bound: bool) -> Metrics:
    """The metrics, with a KL that is only an upper bound marked as one."""
    if not kl_is_bound or (kl := metrics.get("kl")) is None:
        return metrics
    return metrics | {"kl": UpperBound(kl.mean, kl.low, kl.high)}
