"""The study behind `srs frontier`: each method's reward against its KL and its cost."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from lightning import LightningModule, Trainer

from srs_lightning.decoding.calibration import TOLERANCE, OutOfReachError, UnknownKLError
from srs_lightning.evaluation import methods
from srs_lightning.evaluation.comparison import is_about_length
from srs_lightning.evaluation.cost import mean_cost
from srs_lightning.evaluation.measurements import Measurement
from srs_lightning.evaluation.methods import BASE, BEST_OF_N, SOFT, STEERED, Method, best_of_n_method
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.selection import sample_counts
from srs_lightning.evaluation.studies.conditions import RewardCondition
from srs_lightning.evaluation.studies.curves import Point, at_matched_kl, picks
from srs_lightning.evaluation.studies.frontier_settings import FrontierSettings
from srs_lightning.evaluation.study import Study
from srs_lightning.results.names import SAMPLED_BASE
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import ConditionCurves, Curve, Frontier

# A budget is met only roughly where each trial has to decode. Curves are compared at the KL that they really spent.
_LOOSE_TOLERANCE = 0.12


class _Decoded(NamedTuple):
    """One method at one `place` on its curve, which is a KL budget or an N."""

    place: dict[str, float]
    settings: dict[str, Any]
    outcome: Outcome


@dataclass
class _Trace:
    """One method's curve under one reward condition, before it is measured."""

    name: str
    family: str
    base: Method
    points: list[_Decoded] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class FrontierStudy(Study):
    """Decodes the test prompts at every point of every reward condition, and writes `frontier.json`.

    It goes point by point and not batch by batch, so that one Q head is in memory at a time. `families` are those to
    trace, and `trained_on` identifies the prompts that a checkpoint's heads saw.
    """

    def __init__(
        self,
        settings: FrontierSettings,
        conditions: Sequence[RewardCondition],
        families: Sequence[str],
        trained_on: Sequence[str],
        **options: Any,
    ) -> None:
        super().__init__(**options)
        self._settings, self._conditions, self._families, self._trained_on = settings, conditions, families, trained_on

    def _conclude(self, trainer: Trainer, pl_module: LightningModule) -> None:
        traced = []
        for condition in self._conditions:
            condition.run.place(trainer.strategy.root_device)
            traced.append((condition, list(self._traces(condition))))
            if condition.run.proxy is not None:
                condition.run.proxy.release()
        all_traces = [trace for _, traces in traced for trace in traces]
        points = [point for trace in all_traces for point in trace.points]
        base_methods = {base.name: base for base in (BASE, *(trace.base for trace in all_traces))}
        base_outcomes = {name: self._evaluator.decode(base, self._prompts) for name, base in base_methods.items()}
        measured = self._measure([*base_outcomes.values(), *(point.outcome for point in points)])
        bases = {name: measured[outcome] for name, outcome in base_outcomes.items()}

        def write() -> None:
            proxies = [condition.run.proxy for condition in self._conditions if condition.run.proxy]
            settings = [point.settings for point in points]
            by_proxy = groupby(traced, lambda pair: pair[0].name)
            content = Frontier(
                **self._header(settings, measured.values(), self._trained_on, proxies=proxies),
                n=len(self._all_prompts),
                bases={name: base.intervals for name, base in bases.items()},
                cases=[_averaged_curves(list(seeds), measured, bases) for _, seeds in by_proxy],
            )
            write_file(self._run.out, content)

        self._ranks.on_rank_zero(write)

    def _traces(self, condition: RewardCondition) -> Iterator[_Trace]:
        run, first_steer = condition.run, None
        if BEST_OF_N in self._families:
            size = run.decoding.best_of or 1
            yield self._along_n([best_of_n_method(run, count, size) for count in sample_counts(size)])
        for method in methods.tunable_methods(run, condition.heads, condition.steer_heads):
            if method.family == "steer" and first_steer is None:
                first_steer = method
            if method.family in self._families:
                yield self._along_kl(method)
        if first_steer and STEERED in self._families:
            steer, size = self._calibrated_or_refused(first_steer), run.steer.best_of or 1
            yield self._along_n([methods.steered_best_of_n_method(run, steer, n, size) for n in sample_counts(size)])
        for method in methods.user_methods(run):
            if method.name in self._families:
                yield self._single_point(method) if method.strength is None else self._along_kl(method)

    def _single_point(self, method: Method, *notes: str) -> _Trace:
        return _Trace(method.name, method.family, self._base_of(method), [self._decode({}, method)], list(notes))

    def _along_n(self, for_each_n: Sequence[Method]) -> _Trace:
        points = [self._decode({"samples": method.selection.samples}, method) for method in for_each_n]
        return _Trace(for_each_n[0].name, for_each_n[0].family, self._base_of(for_each_n[0]), points)

    def _along_kl(self, configured: Method) -> _Trace:
        """A point at each budget, until the method can spend no more."""
        method, last_budget = configured, None
        trace = _Trace(method.name, method.family, self._base_of(method))
        for budget in self._settings.budgets(method.family):
            if last_budget is not None:  # KL grows about as the square of the strength, which gives the first guess
                method = method.at((method.strength or 1.0) * math.sqrt(budget / last_budget))
            method = replace(method, budget=budget, is_calibrated=False)
            try:
                if method.family == SOFT:  # its KL needs only the scores of the test prompts' own samples
                    method = self._evaluator.calibrated(method, self._prompts, TOLERANCE)
                else:
                    method = self._calibrated(method, _LOOSE_TOLERANCE)
            except UnknownKLError as error:
                if not trace.points:
                    return self._single_point(configured, f"{method.name} has one point, since {error}.")
                trace.notes.append(f"{method.name}'s curve ends early, since at higher strengths {error}.")
                break
            except OutOfReachError as error:
                if error.kl > budget:
                    trace.notes.append(f"{method.name} has no point at {budget:g}, since {error}.")
                    last_budget = None
                    continue
                trace.notes.append(f"{method.name}'s curve ends early, since {error}.")
                trace.points.append(self._decode({"kl": budget}, method.at(error.strength)))
                break
            trace.points.append(self._decode({"kl": budget}, method))
            last_budget = budget
        return trace

    def _base_of(self, method: Method) -> Method:
        """For a method that samples, the mean over Best-of-N's whole pool is a steadier base than one sample."""
        base = methods.base_of(self._run, method)
        if not method.needs_sampling or base.proposal.identity is not None:
            return base
        pool_size = self._run.decoding.best_of if {BEST_OF_N, SOFT} & set(self._families) else 1
        return replace(best_of_n_method(self._run, 1, pool_size), family=SAMPLED_BASE)

    def _decode(self, place: dict[str, float], method: Method) -> _Decoded:
        return _Decoded(place, method.settings, self._evaluator.decode(method, self._prompts))


def _averaged_curves(
    seeds: Sequence[tuple[RewardCondition, list[_Trace]]],
    measured: Mapping[Outcome, Measurement],
    bases: Mapping[str, Measurement],
) -> ConditionCurves:
    """The curves under one guiding reward, averaged over the seeds of its noise."""
    condition, base_cost = seeds[0][0], bases[BASE.name].cost
    about_length = is_about_length(condition.run, condition.steer_heads)
    curves: dict[str, list[Point]] = {}
    first_traces, notes = {}, []
    for traces in zip(*(traces for _, traces in seeds), strict=True):  # one method's trace for each seed
        notes += min(traces, key=lambda trace: len(trace.points)).notes
        if points := list(_averaged_points(traces, measured, bases[traces[0].base.name], about_length)):
            curves[traces[0].name], first_traces[traces[0].name] = points, traces[0]
    best_of = {int(point.place["samples"]): point.table["reward"] for point in curves.get(BEST_OF_N, [])}
    shaped = [trace for trace in first_traces.values() if trace.family != trace.name and trace.family in curves]
    return ConditionCurves(
        name=condition.name,
        guide=condition.run.guiding_reward.name,
        seeds=[seed.run.noise.seed for seed, _ in seeds],
        notes=notes,
        curves=[
            Curve(
                method=name,
                base=first_traces[name].base.name,
                kl_is_bound=any(point.kl_is_bound for point in points),
                points=[point.record(base_cost, best_of) for point in points],
            )
            for name, points in curves.items()
        ],
        matched=[at_matched_kl(curves[trace.name], curves[trace.family]) for trace in shaped],
        picks=picks([point for points in curves.values() for point in points], base_cost),
    )


def _averaged_points(
    traces: Sequence[_Trace], measured: Mapping[Outcome, Measurement], base: Measurement, about_length: bool
) -> Iterator[Point]:
    """One method's point at each place that its trace reached under every seed."""
    for place in (point.place for point in traces[0].points):
        decoded = [point for trace in traces for point in trace.points if point.place == place]
        if len(decoded) < len(traces):
            continue
        by_seed = [measured[point.outcome] for point in decoded]
        changes = [seed.changes_from(base, about_length, find_phrases=False) for seed in by_seed]
        alike = [seed.openings.alike for seed in by_seed if seed.openings.alike is not None]
        yield Point(
            traces[0].name,
            place,
            tables=[seed.table for seed in by_seed],
            base=base.table,
            cost=mean_cost([seed.cost for seed in by_seed]),
            faults=list(dict.fromkeys(fault for change in changes for fault in change.faults())),
            settings=[point.settings for point in decoded],
            openings_alike=float(np.mean(alike)) if alike else None,
            kl_is_bound=any(seed.kl_is_bound for seed in by_seed),
        )
