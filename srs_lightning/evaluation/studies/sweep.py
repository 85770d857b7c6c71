"""Choosing settings on validation prompts."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.evaluation import results
from srs_lightning.evaluation.calibration import calibrated
from srs_lightning.evaluation.callbacks import data_of, evaluator_of
from srs_lightning.evaluation.judge import Judge, JudgeSettings
from srs_lightning.evaluation.methods import BASE, Method, args_method, cd_method, method_name, steer_method
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.studies.fitting import Trained
from srs_lightning.evaluation.studies.grid import Point, SweepSettings, grid_points, preview, steer_points
from srs_lightning.files import digest
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.embedder import Embedder
from srs_lightning.results import schema
from srs_lightning.results.intervals import Interval
from srs_lightning.results.run_folder import write_file
from srs_lightning.results.schema import SweepPoint
from srs_lightning.rollouts.experiment import Experiment

log = logging.getLogger(__name__)


class Preview(Callback):
    """Writes `preview.json` from the stored rollouts, and samples them first if there are none."""

    def __init__(self, settings: SweepSettings) -> None:
        self._settings = settings

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = data_of(trainer)
        run, (train, validation) = data.experiment, data.groups
        points = grid_points(run.cd if run.cd.shapers else run.args, self._settings)
        content = preview([*train, *validation], points, self._settings.candidates)
        content.key = digest(content.model_dump(include={"n", "base_utility", "points"}))
        Ranks.of(trainer).on_rank_zero(lambda: write_file(run.out, content))


class Sweep(Callback):
    """Decodes the validation prompts at every point, writes `sweep.json`, and keeps each method's best in `chosen`."""

    def __init__(
        self,
        settings: SweepSettings,
        heads: Sequence[Trained],
        steer_heads: Mapping[str, SteerHead],
        embedder: Embedder | None,
        judge: JudgeSettings,
        calibration_prompts: int,
    ) -> None:
        self._settings, self._heads, self._steer_heads = settings, heads, steer_heads
        self._embedder, self._judge, self._calibration_prompts = embedder, judge, calibration_prompts
        self.chosen: dict[str, dict[str, dict[str, Any]]] = {"args": {}, "cd": {}, "steer": {}}

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data, calibrator = data_of(trainer), evaluator_of(trainer, None)
        run = data.experiment
        # Measuring KL would keep greedy ARGS from skipping steps, at every point of a large grid.
        evaluator = evaluator_of(trainer, self._embedder, measure_kl=False)
        prompts, _ = run.truncate_prompts(data.validation_prompts[: self._settings.prompts])
        held_out, _ = run.truncate_prompts(data.validation_prompts[: self._calibration_prompts])
        log.info("Sweeping on %d validation prompts", len(prompts))
        base, tried = evaluator.outcome(BASE, prompts), []
        for point, method in self._methods(run):
            try:
                ready = calibrated(calibrator, method, held_out)
            except OutOfReachError as error:
                log.warning("%s at %s is left out: %s", method.name, point.settings, error)
            else:
                tried.append((method.family, point, evaluator.outcome(ready, prompts)))
        evaluator.measure([base, *(outcome for *_, outcome in tried)])
        Ranks.of(trainer).on_rank_zero(lambda: self._conclude(run, evaluator.metrics, base, tried))

    def _methods(self, run: Experiment) -> Iterator[tuple[Point, Method]]:
        """Lazily, so that one Q head is in memory at a time."""
        for point in grid_points(run.args, self._settings):
            yield point, args_method(run, point.shaper, point.variant, point.settings.get("kl"))
        for point, trained in zip(grid_points(run.cd, self._settings), self._heads, strict=True):
            head = QHead.from_checkpoint(*trained)
            yield point, cd_method(run, point.shaper, head, point.variant, point.settings.get("kl"))
        for point in steer_points(run.steer, self._settings):
            effort = point.settings.get("strength"), point.settings.get("kl", run.steer.kl)
            yield point, steer_method(run, point.shaper, self._steer_heads[point.shaper], *effort)

    def _conclude(
        self, run: Experiment, metrics: list[str], base: Outcome, tried: list[tuple[str, Point, Outcome]]
    ) -> None:
        points, base_rows = [], base.rows(metrics, run.seed)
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
                faults=results.changes(run, base_rows, rows, find_phrases=False).faults(),
            )
            points.append(entry)
            leader = best.get(entry.method)
            if entry.eligible and (leader is None or figures["reward"].mean > leader.metrics["reward"].mean):
                best[entry.method], self.chosen[family][point.shaper] = entry, point.settings
        for entry in best.values():
            entry.chosen = True
        content = schema.Sweep(
            key=digest([point.model_dump(exclude={"faults"}) for point in points]),
            provenance=results.provenance(run),
            n=len(base_rows),
            base=results.summary(base.table(metrics)),
            points=points,
            constraints={name: getattr(self._settings, name) for name in ("min_diversity", "max_nll", "max_deviation")},
        )
        write_file(run.out, content)
