"""The study behind `srs sweep`: a grid search on validation prompts."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from lightning import LightningModule, Trainer

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.evaluation.comparison import is_about_length
from srs_lightning.evaluation.judge.comparison import judge_pairs
from srs_lightning.evaluation.judge.settings import JudgeSettings
from srs_lightning.evaluation.measurements import Measurement
from srs_lightning.evaluation.methods import BASE, Method, args_method, base_of, cd_method, method_name, steer_method
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.studies.grid import GridPoint, SweepSettings, grid_points, steer_points
from srs_lightning.evaluation.study import Study
from srs_lightning.files import digest
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import Sweep, SweepPoint

log = logging.getLogger(__name__)


class _Trial(NamedTuple):
    """A point of the grid that was decoded, with its method's family and the name of its base."""

    point: GridPoint
    family: str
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

    def _conclude(self, trainer: Trainer, pl_module: LightningModule) -> None:
        log.info("Sweeping on %d validation prompts", len(self._all_prompts))
        bases = {BASE.name: self._evaluator.decode(BASE, self._prompts)}
        trials: dict[Outcome, _Trial] = {}
        for point, method in self._methods():
            try:
                outcome = self._evaluator.decode(self._calibrated(method), self._prompts)
            except OutOfReachError as error:
                log.warning("%s at %s is left out: %s", method.name, point.settings, error)
                continue
            base = base_of(self._run, method)
            bases[base.name] = self._evaluator.decode(base, self._prompts)
            trials[outcome] = _Trial(point, method.family, base.name)
        measured = self._measure([*bases.values(), *trials])
        pairs = [(measured[outcome], measured[bases[trial.base]]) for outcome, trial in trials.items()]
        self._ranks.on_rank_zero(lambda: self._choose(list(trials.values()), pairs, measured[bases[BASE.name]]))

    def _methods(self) -> Iterator[tuple[GridPoint, Method]]:
        """They are made one by one, so that one Q head is in memory at a time."""
        run = self._run
        for point in grid_points(run.args, self._settings):
            yield point, args_method(run, point.shaper, point.variant, point.settings.get("kl"))
        for index, point in enumerate(grid_points(run.cd, self._settings)):
            yield point, cd_method(run, point.shaper, self._heads[index], point.variant, point.settings.get("kl"))
        for point in steer_points(run.steer, self._settings):
            strength, budget = point.settings.get("strength"), point.settings.get("kl", run.steer.kl)
            yield point, steer_method(run, point.shaper, self._steer_heads[point.shaper], strength, budget)

    def _choose(self, trials: list[_Trial], pairs: list[tuple[Measurement, Measurement]], base: Measurement) -> None:
        """Choose each method's best point, and write the file. `pairs` has each trial's measurement and its base's."""
        points = [self._describe(trial, *pair) for trial, pair in zip(trials, pairs, strict=True)]
        if self._judge.model is not None:
            rows = [(ours.rows, theirs.rows) for ours, theirs in pairs]
            for point, tally in zip(points, judge_pairs(self._judge, rows, self._run.out), strict=True):
                point.metrics |= {"win_tie": tally.win_tie} if tally.win_tie else {}
        for point, trial in sorted(zip(points, trials, strict=True), key=lambda pair: -pair[0].metrics["reward"].mean):
            if point.eligible and trial.point.shaper not in self.chosen[trial.family]:
                point.chosen, self.chosen[trial.family][trial.point.shaper] = True, trial.point.settings
        content = Sweep(
            key=digest([point.model_dump(exclude={"faults"}) for point in points]),
            provenance=self._provenance(),
            n=len(base.rows),
            base=base.intervals,
            points=points,
            constraints={name: getattr(self._settings, name) for name in ("min_diversity", "max_nll", "max_deviation")},
        )
        write_file(self._run.out, content)

    def _describe(self, trial: _Trial, measured: Measurement, base: Measurement) -> SweepPoint:
        about_length = is_about_length(self._run, self._steer_heads)
        return SweepPoint(
            method=method_name(trial.point.shaper, trial.family),
            settings={name: value for name, value in trial.point.settings.items() if value is not None},
            base=trial.base,
            metrics=measured.intervals,
            eligible=self._settings.allows(measured.intervals),
            faults=measured.changes_from(base, about_length, find_phrases=False).faults(),
        )
