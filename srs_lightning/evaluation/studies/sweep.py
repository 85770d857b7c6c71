"""The grid search of `srs sweep` on validation prompts, and its preview from stored rollouts."""

import logging
from collections.abc import Iterator, Mapping
from typing import Any

from lightning import LightningModule, Trainer

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.evaluation import results
from srs_lightning.evaluation.judge import Judge, JudgeSettings
from srs_lightning.evaluation.methods import BASE, Method, args_method, cd_method, method_name, steer_method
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
        base, tried = self._evaluator.outcome(BASE, prompts), []
        for point, method in self._methods():
            try:
                tried.append((method.family, point, self._evaluator.outcome(self._calibrate(method), prompts)))
            except OutOfReachError as error:
                log.warning("%s at %s is left out: %s", method.name, point.settings, error)
        self._evaluator.measure([base, *(outcome for *_, outcome in tried)])
        self._ranks.on_rank_zero(lambda: self._choose(base, tried))

    def _methods(self) -> Iterator[tuple[GridPoint, Method]]:
        """Lazily, so that one Q head is in memory at a time."""
        run = self._run
        for point in grid_points(run.args, self._settings):
            yield point, args_method(run, point.shaper, point.variant, point.settings.get("kl"))
        for index, point in enumerate(grid_points(run.cd, self._settings)):
            yield point, cd_method(run, point.shaper, self._heads[index], point.variant, point.settings.get("kl"))
        for point in steer_points(run.steer, self._settings):
            effort = point.settings.get("strength"), point.settings.get("kl", run.steer.kl)
            yield point, steer_method(run, point.shaper, self._steer_heads[point.shaper], *effort)

    def _choose(self, base: Outcome, tried: list[tuple[str, GridPoint, Outcome]]) -> None:
        run, metrics = self._run, self._evaluator.metrics
        points, base_rows, about_length = (
            [],
            base.rows(metrics, run.seed),
            results.is_about_length(run, self._steer_heads),
        )
        best: dict[str, SweepPoint] = {}
        for family, point, outcome in tried:
            figures, rows = results.summary(outcome.table(metrics)), outcome.rows(metrics, run.seed)
            if self._judge.model is not None:
                verdicts = Judge(self._judge).compare(rows, base_rows, self._judge.cache or run.out / "verdicts")
                figures |= {"win_tie": Interval(**verdicts["win_tie"])} if verdicts["win_tie"] else {}
            entry = SweepPoint(
                method=method_name(point.shaper, family),
                settings={name: value for name, value in point.settings.items() if value is not None},
                metrics=figures,
                eligible=self._settings.allows(figures),
                faults=results.changes(base_rows, rows, about_length, find_phrases=False).faults(),
            )
            points.append(entry)
            leader = best.get(entry.method)
            if entry.eligible and (leader is None or figures["reward"].mean > leader.metrics["reward"].mean):
                best[entry.method], self.chosen[family][point.shaper] = entry, point.settings
        for entry in best.values():
            entry.chosen = True
        content = Sweep(
            key=digest([point.model_dump(exclude={"faults"}) for point in points]),
            provenance=results.provenance(run),
            n=len(base_rows),
            base=results.summary(base.table(metrics)),
            points=points,
            constraints={name: getattr(self._settings, name) for name in ("min_diversity", "max_nll", "max_deviation")},
        )
        write_file(run.out, content)
