"""The grid search of `srs sweep` on validation prompts, and its preview from stored rollouts."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from lightning import LightningModule, Trainer

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.evaluation import results
from srs_lightning.evaluation.judge import Judge, JudgeSettings
from srs_lightning.evaluation.measurements import Measurement
from srs_lightning.evaluation.methods import BASE, Method, args_method, base_of, cd_method, method_name, steer_method
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.studies.grid import GridPoint, SweepSettings, grid_points, preview, steer_points
from srs_lightning.evaluation.study import Study
from srs_lightning.files import digest
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.intervals import Interval
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import Sweep, SweepPoint

log = logging.getLogger(__name__)


class PreviewStudy(Study):
    """Writes `preview.json` from the stored rollouts, and samples them first if there are none."""

    def __init__(self, settings: SweepSettings) -> None:
        super().__init__()
        self._settings = settings

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        run, (train, validation) = self._run, self._data.groups
        points = grid_points(run.cd if run.cd.shapers else run.args, self._settings)
        content = preview([*train, *validation], points, self._settings.candidates)
        content.key = digest(content.model_dump(include={"n", "base_utility", "points"}))
        self._ranks.on_rank_zero(lambda: write_file(run.out, content))


class _Tried(NamedTuple):
    """A point that was decoded, with its method's family and the name of its base."""

    point: GridPoint
    family: str
    outcome: Outcome
    base: str


class SweepStudy(Study):
    """Decodes the served prompts at every point, writes `sweep.json`, and keeps each method's best in `chosen`.

    `heads` has a Q head for each of CD's grid points, under the point's index.
    """

    def __init__(
        self,
        settings: SweepSettings,
        heads: Mapping[int, QHead],
        steer_heads: Mapping[str, SteerHead],
        judge: JudgeSettings,
        **options: Any,
    ) -> None:
        # Measuring KL would keep greedy ARGS from skipping steps, at every point of a large grid.
        super().__init__(measure_kl=False, **options)
        self._settings, self._heads, self._steer_heads, self._judge = settings, heads, steer_heads, judge
        self.chosen: dict[str, dict[str, dict[str, Any]]] = {"args": {}, "cd": {}, "steer": {}}

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        log.info("Sweeping on %d validation prompts", len(prompts))
        outcomes: dict[Outcome | str, Outcome] = {BASE.name: self._evaluator.outcome(BASE, prompts)}
        tried: list[_Tried] = []
        for point, method in self._methods():
            try:
                outcome = self._evaluator.outcome(self._calibrated(method), prompts)
            except OutOfReachError as error:
                log.warning("%s at %s is left out: %s", method.name, point.settings, error)
                continue
            base = base_of(self._run, method)
            outcomes |= {outcome: outcome, base.name: self._evaluator.outcome(base, prompts)}
            tried.append(_Tried(point, method.family, outcome, base.name))
        measured = self._measured(outcomes)
        self._ranks.on_rank_zero(lambda: self._choose(tried, measured))

    def _methods(self) -> Iterator[tuple[GridPoint, Method]]:
        """Lazily, so that one Q head is in memory at a time."""
        run = self._run
        for point in grid_points(run.args, self._settings):
            yield point, args_method(run, point.shaper, point.variant, point.settings.get("kl"))
        for index, point in enumerate(grid_points(run.cd, self._settings)):
            yield point, cd_method(run, point.shaper, self._heads[index], point.variant, point.settings.get("kl"))
        for point in steer_points(run.steer, self._settings):
            strength, budget = point.settings.get("strength"), point.settings.get("kl", run.steer.kl)
            yield point, steer_method(run, point.shaper, self._steer_heads[point.shaper], strength, budget)

    def _choose(self, tried: list[_Tried], measured: Mapping[Outcome | str, Measurement]) -> None:
        """`measured` has each point under its outcome, and each base under its name."""
        points = [self._describe(each, measured[each.outcome], measured[each.base]) for each in tried]
        eligible = [(point, each) for point, each in zip(points, tried, strict=True) if point.eligible]
        for point, each in sorted(eligible, key=lambda pair: -pair[0].metrics["reward"].mean):
            if each.point.shaper not in self.chosen[each.family]:
                point.chosen, self.chosen[each.family][each.point.shaper] = True, each.point.settings
        content = Sweep(
            key=digest([point.model_dump(exclude={"faults"}) for point in points]),
            provenance=self._provenance(),
            n=len(measured[BASE.name].rows),
            base=measured[BASE.name].intervals,
            points=points,
            constraints={name: getattr(self._settings, name) for name in ("min_diversity", "max_nll", "max_deviation")},
        )
        write_file(self._run.out, content)

    def _describe(self, tried: _Tried, measured: Measurement, base: Measurement) -> SweepPoint:
        metrics = dict(measured.intervals)
        if self._judge.model is not None:
            cache = self._judge.cache or self._run.out / "verdicts"
            if win_tie := Judge(self._judge).compare(measured.rows, base.rows, cache)["win_tie"]:
                metrics["win_tie"] = Interval(**win_tie)
        about_length = results.is_about_length(self._run, self._steer_heads)
        return SweepPoint(
            method=method_name(tried.point.shaper, tried.family),
            settings={name: value for name, value in tried.point.settings.items() if value is not None},
            base=tried.base,
            metrics=metrics,
            eligible=self._settings.allows(metrics),
            faults=measured.changes_from(base, about_length, find_phrases=False).faults(),
        )
