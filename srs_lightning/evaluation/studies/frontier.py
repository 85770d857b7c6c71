"""Tracing each method's reward against its divergence and its cost."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from lightning import Callback, LightningModule, Trainer

from srs_lightning.decoding.calibration import TOLERANCE, OutOfReachError
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.evaluation import results
from srs_lightning.evaluation.calibration import all_calibrated, calibrated
from srs_lightning.evaluation.callbacks import data_of, evaluator_of, prompt_notes
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.matching import matching_n, sample_counts
from srs_lightning.evaluation.methods import (
    BASE,
    BEST_OF_N,
    SOFT,
    STEERED,
    Method,
    best_of_n_method,
    steer_methods,
    steered_best_of_n_method,
)
from srs_lightning.evaluation.metrics.cost import mean_cost
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.studies.conditions import RewardCondition
from srs_lightning.evaluation.studies.curves import Point, at_matched_kl, picks
from srs_lightning.evaluation.studies.frontier_settings import FrontierSettings
from srs_lightning.files import digest
from srs_lightning.models.embedder import Embedder
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results import schema
from srs_lightning.results.changes import COLLAPSE_DROP
from srs_lightning.results.names import SAMPLED_BASE
from srs_lightning.results.run_folder import write_file

_NEAR_ENOUGH = 0.12  # of a budget, where each trial decodes. Curves are compared at the KL that they really spent


class _CurvePoint(NamedTuple):
    """A point of one seed's curve, before it is measured."""

    place: dict[str, float]
    settings: dict[str, Any]
    key: str
    outcome: Outcome


@dataclass
class _Trace:
    """One method under one seed of one case."""

    name: str
    family: str
    base: str
    stops: list[_CurvePoint] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)


class Frontier(Callback):
    """Decodes the test prompts at every point of every case, and writes `frontier.json`.

    Args:
        families: Those to trace.
        held_out: The prompts on which the strength for each budget is found.
        trained_on: The prompts that a checkpoint's heads saw.
    """

    def __init__(
        self,
        settings: FrontierSettings,
        cases: Sequence[RewardCondition],
        families: Sequence[str],
        held_out: Sequence[Prompt],
        embedder: Embedder | None,
        trained_on: Sequence[str] = (),
    ) -> None:
        self._settings, self._cases, self._families, self._held_out = settings, cases, families, held_out
        self._embedder, self._trained_on = embedder, list(trained_on)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data, evaluator = data_of(trainer), evaluator_of(trainer, self._embedder)
        run = data.experiment
        prompts, shortened = run.truncate_prompts(data.test_prompts)
        notes, measures_key = prompt_notes(data, self._trained_on, shortened), evaluator.measures_key(prompts)
        bases = {BASE.name: evaluator.outcome(BASE, prompts)}
        tracer, traced = _Tracer(evaluator, self._settings, prompts, self._held_out), []
        for case in self._cases:
            case.run.place(trainer.strategy.root_device)
            traced.append((case, list(tracer.of(case, self._families))))
            if case.run.proxy is not None:
                case.run.proxy.release()
        if any(trace.base == SAMPLED_BASE for _, traces in traced for trace in traces):
            # The mean of the whole pool, if there is one, is steadier than one sample.
            pool = run.decoding.best_of if {BEST_OF_N, SOFT} & set(self._families) else 1
            bases[SAMPLED_BASE] = evaluator.outcome(best_of_n_method(run, 1, pool), prompts)
        stops = [stop for _, traces in traced for trace in traces for stop in trace.stops]
        evaluator.measure([*bases.values(), *(stop.outcome for stop in stops)])

        def conclude() -> None:
            by_name = groupby(traced, lambda each: each[0].name)
            content = schema.Frontier(
                key=digest([stop.key for stop in stops], measures_key, list(map(Prompt.record, prompts))),
                provenance=results.provenance(run)
                | {"embedder": self._embedder and self._embedder.label, "data": data.sources["test"]},
                n=len(prompts),
                notes=notes,
                bases={name: results.summary(outcome.table(evaluator.metrics)) for name, outcome in bases.items()},
                cases=[_condition_curves(list(seeds), bases, evaluator.metrics) for _, seeds in by_name],
            )
            write_file(run.out, content)

        Ranks.of(trainer).on_rank_zero(conclude)


@dataclass
class _Tracer:
    evaluator: Evaluator
    settings: FrontierSettings
    prompts: Sequence[Prompt]
    held_out: Sequence[Prompt]

    def of(self, case: RewardCondition, families: Sequence[str]) -> Iterator[_Trace]:
        run = case.run
        if BEST_OF_N in families:
            pool = run.decoding.best_of or 1
            yield self._along_n([best_of_n_method(run, count, pool) for count in sample_counts(pool)])
        for method in case.tunable_methods():
            if method.family in families:
                yield self._along_kl(method, is_pooled=method.family == SOFT)
        if STEERED in families:
            [steer] = all_calibrated(self.evaluator, steer_methods(run, case.steer_heads)[:1], self.held_out)
            pool = run.steer.best_of or 1
            yield self._along_n([steered_best_of_n_method(run, steer, count, pool) for count in sample_counts(pool)])

    def _along_n(self, methods: Sequence[Method]) -> _Trace:
        stops = [self._stop({"samples": method.choice.samples}, method) for method in methods]
        return _Trace(methods[0].name, methods[0].family, SAMPLED_BASE, stops)

    def _along_kl(self, method: Method, is_pooled: bool) -> _Trace:
        """A soft choice's KL follows from the pool and the guide's own scores, so it is placed on that very pool."""
        trace = _Trace(method.name, method.family, SAMPLED_BASE if is_pooled else BASE.name)
        prompts, last = self.prompts if is_pooled else self.held_out, None
        tolerance = TOLERANCE if is_pooled else _NEAR_ENOUGH
        for budget in self.settings.budgets(method.family):
            if last is not None:
                method = method.at((method.strength or 1.0) * math.sqrt(budget / last))
            method = replace(method, budget=budget, is_calibrated=False)
            try:
                method, last = calibrated(self.evaluator, method, prompts, tolerance), budget
            except OutOfReachError as error:
                if error.kl > budget:
                    trace.notes.append(f"{method.name} has no point at {budget:g}, since {error}.")
                    last = None
                    continue
                trace.notes.append(f"{method.name}'s curve ends early, since {error}.")
                trace.stops.append(self._stop({"kl": budget}, replace(method.at(error.strength), is_calibrated=True)))
                break
            trace.stops.append(self._stop({"kl": budget}, method))
        return trace

    def _stop(self, place: dict[str, float], method: Method) -> _CurvePoint:
        return _CurvePoint(
            place, method.settings, self.evaluator.key(method), self.evaluator.outcome(method, self.prompts)
        )


def _condition_curves(
    seeds: Sequence[tuple[RewardCondition, list[_Trace]]], bases: Mapping[str, Outcome], metrics: Sequence[str]
) -> schema.ConditionCurves:
    """One guiding reward's curves, averaged over the seeds of its noise."""
    run, base_cost = seeds[0][0].run, bases[BASE.name].cost
    base_rows = {name: outcome.rows(metrics, run.seed) for name, outcome in bases.items()}
    alike = {traces[0].name: traces for traces in zip(*(traces for _, traces in seeds), strict=True)}
    shared = {name: places for name, traces in alike.items() if (places := _shared_stops(traces))}

    def averaged(trace: _Trace, stops: Sequence[_CurvePoint]) -> Point:
        outcomes, base = [stop.outcome for stop in stops], bases[trace.base].table(metrics)
        point = Point(
            trace.name,
            stops[0].place,
            [one.table(metrics) for one in outcomes],
            base,
            mean_cost([one.cost for one in outcomes]),
        )
        changed = [results.changes(run, base_rows[trace.base], one.rows(metrics, run.seed), False) for one in outcomes]
        faults = [name for changes in changed for name in changes.faults()]
        faults += ["diversity"] * bool(point.mean("diversity") < (1 - COLLAPSE_DROP) * base["diversity"].mean())
        return replace(point, faults=list(dict.fromkeys(faults)))

    curves = {name: [averaged(alike[name][0], stops) for stops in places] for name, places in shared.items()}
    best_of = {int(point.place["samples"]): point.table["reward"] for point in curves.get(BEST_OF_N, [])}

    def describe(point: Point, stops: Sequence[_CurvePoint]) -> schema.CurvePoint:
        alikeness = [share for stop in stops if (share := stop.outcome.openings.alike) is not None]
        return schema.CurvePoint(
            place=point.place,
            settings=[stop.settings for stop in stops],
            metrics=results.summary(point.table),
            gain=results.difference(point.table, point.base),
            cost=point.cost.describe(base_cost),
            openings_alike=float(np.mean(alikeness)) if alikeness else None,
            matching_n=matching_n(point.table["reward"], best_of) if best_of else None,
            sound=not point.faults,
            faults=list(point.faults),
        )

    families = {name: alike[name][0].family for name in curves}
    pairs = [(name, family) for name, family in families.items() if family != name and family in curves]
    return schema.ConditionCurves(
        name=seeds[0][0].name,
        guide=run.guiding_reward.name,
        seeds=[each.run.noise.seed for each, _ in seeds],
        notes=[note for traces in alike.values() for note in min(traces, key=lambda each: len(each.stops)).notes],
        curves=[
            schema.Curve(
                method=name,
                base=alike[name][0].base,
                kl_is_bound=any(stops[0].outcome.is_bound for stops in shared[name]),
                points=list(map(describe, points, shared[name])),
            )
            for name, points in curves.items()
        ],
        matched=[at_matched_kl(curves[name], curves[family], metrics) for name, family in pairs],
        picks=picks([point for points in curves.values() for point in points], base_cost),
    )


def _shared_stops(traces: Sequence[_Trace]) -> list[list[_CurvePoint]]:
    """For each place that every seed's curve reached, each seed's stop there."""
    found = [[stop for trace in traces for stop in trace.stops if stop.place == own.place] for own in traces[0].stops]
    return [stops for stops in found if len(stops) == len(traces)]
