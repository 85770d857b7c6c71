"""The study behind `srs frontier`: each method's reward against its KL and its cost."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from lightning import LightningModule, Trainer

from srs_lightning.decoding.calibration import OutOfReachError, UnknownKLError
from srs_lightning.evaluation import methods, results
from srs_lightning.evaluation.measurements import Measurement, differences, intervals
from srs_lightning.evaluation.methods import BASE, BEST_OF_N, SOFT, STEERED, Method, best_of_n_method
from srs_lightning.evaluation.metrics.cost import mean_cost
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.selection import matching_n, sample_counts
from srs_lightning.evaluation.studies.conditions import RewardCondition
from srs_lightning.evaluation.studies.curves import Point, at_matched_kl, picks
from srs_lightning.evaluation.studies.frontier_settings import FrontierSettings
from srs_lightning.evaluation.study import Study
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.names import SAMPLED_BASE
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import ConditionCurves, Curve, CurvePoint, Frontier

# A budget is met only roughly where each trial has to decode. Curves are compared at the KL that they really spent.
_LOOSE_TOLERANCE = 0.12


class _Decoded(NamedTuple):
    """One method at one budget or N."""

    place: dict[str, float]
    settings: dict[str, Any]
    outcome: Outcome


@dataclass
class _Trace:
    """One method's curve under one seed of one reward condition."""

    name: str
    family: str
    base: Method
    points: list[_Decoded] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class FrontierStudy(Study):
    """Decodes the test prompts at every point of every reward condition, and writes `frontier.json`.

    `families` are those to trace, and `trained_on` the prompts that a checkpoint's heads saw.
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

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        """Decodes point by point and not batch by batch, so that one Q head is in memory at a time."""
        self._prompts, traced = prompts, []
        for condition in self._conditions:
            condition.run.place(trainer.strategy.root_device)
            traced.append((condition, list(self._traces(condition))))
            if condition.run.proxy is not None:
                condition.run.proxy.release()
        traces = [trace for _, own in traced for trace in own]
        points = [point for trace in traces for point in trace.points]
        bases = {base.name: base for base in (BASE, *(trace.base for trace in traces))}
        outcomes: dict[Any, Outcome] = {name: self._evaluator.outcome(base, prompts) for name, base in bases.items()}
        measured = self._measured(outcomes | {point.outcome: point.outcome for point in points})

        def write() -> None:
            by_name = groupby(traced, lambda each: each[0].name)
            proxies = [condition.run.proxy for condition in self._conditions if condition.run.proxy]
            settings = [point.settings for point in points]
            content = Frontier(
                **self._header(settings, measured.values(), self._trained_on, proxies=proxies),
                n=len(prompts),
                bases={name: measured[name].intervals for name in bases},
                cases=[_condition_curves(list(seeds), measured) for _, seeds in by_name],
            )
            write_file(self._run.out, content)

        self._ranks.on_rank_zero(write)

    def _traces(self, condition: RewardCondition) -> Iterator[_Trace]:
        run, steer = condition.run, None
        if BEST_OF_N in self._families:
            pool = run.decoding.best_of or 1
            yield self._along_n([best_of_n_method(run, count, pool) for count in sample_counts(pool)])
        for method in methods.tunable_methods(run, condition.heads, condition.steer_heads):
            steer = steer or (method if method.family == "steer" else None)
            if method.family in self._families:
                yield self._along_kl(method)
        if steer and STEERED in self._families:
            steer, pool = self._at_its_budget(steer), run.steer.best_of or 1
            yield self._along_n([methods.steered_best_of_n_method(run, steer, n, pool) for n in sample_counts(pool)])
        for method in methods.own_methods(run):
            if method.name in self._families:
                yield self._as_given(method) if method.strength is None else self._along_kl(method)

    def _as_given(self, method: Method, *notes: str) -> _Trace:
        return _Trace(method.name, method.family, self._base_of(method), [self._decode({}, method)], list(notes))

    def _along_n(self, each_n: Sequence[Method]) -> _Trace:
        points = [self._decode({"samples": method.choice.samples}, method) for method in each_n]
        return _Trace(each_n[0].name, each_n[0].family, self._base_of(each_n[0]), points)

    def _along_kl(self, given: Method) -> _Trace:
        """A point at each budget, until the method can spend no more.

        Soft Best-of-N is calibrated on the test prompts' own samples, since its KL needs only the guide's scores.
        """
        method, last_budget = given, None
        trace = _Trace(method.name, method.family, self._base_of(method))
        options: Any = {"prompts": self._prompts} if method.family == SOFT else {"tolerance": _LOOSE_TOLERANCE}
        for budget in self._settings.budgets(method.family):
            if last_budget is not None:  # KL grows about as the square of the strength
                method = method.at((method.strength or 1.0) * math.sqrt(budget / last_budget))
            method = replace(method, budget=budget, is_calibrated=False)
            try:
                method, last_budget = self._calibrated(method, **options), budget
            except UnknownKLError as error:
                if not trace.points:
                    return self._as_given(given, f"{method.name} has one point, since {error}.")
                trace.notes.append(f"{method.name}'s curve ends early, since at higher strengths {error}.")
                break
            except OutOfReachError as error:
                if error.kl > budget:
                    trace.notes.append(f"{method.name} has no point at {budget:g}, since {error}.")
                    last_budget = None
                    continue
                trace.notes.append(f"{method.name}'s curve ends early, since {error}.")
                strongest = replace(method.at(error.strength), is_calibrated=True)
                trace.points.append(self._decode({"kl": budget}, strongest))
                break
            trace.points.append(self._decode({"kl": budget}, method))
        return trace

    def _base_of(self, method: Method) -> Method:
        """For a method that samples, the mean of Best-of-N's whole pool is steadier than one sample."""
        base = methods.base_of(self._run, method)
        if not method.needs_sampling or base.proposal.identity is not None:
            return base
        pool = self._run.decoding.best_of if {BEST_OF_N, SOFT} & set(self._families) else 1
        return replace(best_of_n_method(self._run, 1, pool), family=SAMPLED_BASE)

    def _decode(self, place: dict[str, float], method: Method) -> _Decoded:
        return _Decoded(place, method.settings, self._evaluator.outcome(method, self._prompts))


def _condition_curves(
    seeds: Sequence[tuple[RewardCondition, list[_Trace]]], measured: Mapping[Any, Measurement]
) -> ConditionCurves:
    """One guiding reward's curves, averaged over the seeds of its noise.

    `measured` has each base under its name, and each point under its outcome.
    """
    condition, base_cost = seeds[0][0], measured[BASE.name].cost
    about_length = results.is_about_length(condition.run, condition.steer_heads)
    by_method = {traces[0].name: traces for traces in zip(*(traces for _, traces in seeds), strict=True)}
    shared = {name: places for name, traces in by_method.items() if (places := _shared_points(traces))}

    def averaged(trace: _Trace, each_seed: Sequence[_Decoded]) -> Point:
        own, base = [measured[one.outcome] for one in each_seed], measured[trace.base.name]
        faults = [name for one in own for name in one.changes_from(base, about_length, find_phrases=False).faults()]
        tables, cost = [one.table for one in own], mean_cost([one.cost for one in own])
        return Point(trace.name, each_seed[0].place, tables, base.table, cost, list(dict.fromkeys(faults)))

    curves = {name: [averaged(by_method[name][0], each) for each in places] for name, places in shared.items()}
    best_of = {int(point.place["samples"]): point.table["reward"] for point in curves.get(BEST_OF_N, [])}

    def describe(point: Point, each_seed: Sequence[_Decoded]) -> CurvePoint:
        alike = [share for one in each_seed if (share := measured[one.outcome].openings.alike) is not None]
        return CurvePoint(
            place=point.place,
            settings=[one.settings for one in each_seed],
            metrics=intervals(point.table),
            gain=differences(point.table, point.base),
            cost=point.cost.describe(base_cost),
            openings_alike=float(np.mean(alike)) if alike else None,
            matching_n=matching_n(point.table["reward"], best_of) if best_of else None,
            faults=list(point.faults),
        )

    families = {name: by_method[name][0].family for name in curves}
    pairs = [(name, family) for name, family in families.items() if family != name and family in curves]
    return ConditionCurves(
        name=condition.name,
        guide=condition.run.guiding_reward.name,
        seeds=[each.run.noise.seed for each, _ in seeds],
        notes=[note for traces in by_method.values() for note in min(traces, key=lambda each: len(each.points)).notes],
        curves=[
            Curve(
                method=name,
                base=by_method[name][0].base.name,
                kl_is_bound=any(measured[each_seed[0].outcome].kl_is_bound for each_seed in shared[name]),
                points=list(map(describe, points, shared[name])),
            )
            for name, points in curves.items()
        ],
        matched=[at_matched_kl(curves[name], curves[family]) for name, family in pairs],
        picks=picks([point for points in curves.values() for point in points], base_cost),
    )


def _shared_points(traces: Sequence[_Trace]) -> list[list[_Decoded]]:
    """For each budget or N that every seed's curve reached, each seed's point there."""
    found = [[one for trace in traces for one in trace.points if one.place == own.place] for own in traces[0].points]
    return [each_seed for each_seed in found if len(each_seed) == len(traces)]
