"""Choosing settings on validation prompts."""

import logging
from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.errors import SRSError
from srs_lightning.evaluation import results
from srs_lightning.evaluation.callbacks import data_of, evaluator_of, write_study
from srs_lightning.evaluation.coherence import Embedder
from srs_lightning.evaluation.evaluator import Row
from srs_lightning.evaluation.grid import Point, SweepSettings, grid_points, preview
from srs_lightning.evaluation.judge import Judge, JudgeSettings
from srs_lightning.evaluation.methods import BASE, args_method, cd_method, method_name
from srs_lightning.files import digest
from srs_lightning.heads.q import QHead
from srs_lightning.ranks import on_first_rank
from srs_lightning.rollouts.batches import shaped_rewards
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.checkpoints import RunCheckpoint
from srs_lightning.training.module import QModule

log = logging.getLogger(__name__)

_HEADS_A_FIT = 8  # with Adam's state, a head of the paper's size takes 1 GB

Trained = tuple[Path, str]
"""A checkpoint, and the name of a head in it."""


class Preview(Callback):
    """Writes `preview.json` from the stored rollouts, and samples them first if there are none."""

    def __init__(self, settings: SweepSettings) -> None:
        self._settings = settings

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data = data_of(trainer)
        run, (train, validation) = data.experiment, data.groups
        points = grid_points(run.cd if run.cd.shapers else run.args, self._settings)
        content = preview([*train, *validation], points, self._settings.candidates)
        on_first_rank(
            trainer, run.out, lambda: write_study(run.out / "preview.json", {"key": digest(content), **content})
        )


def train_heads(
    data: RolloutDataModule,
    settings: SweepSettings,
    new_module: Callable[[], QModule],
    new_trainer: Callable[..., Trainer],
) -> list[Trained]:
    """A Q head for each CD point of the grid. Points whose shaped rewards are equal share one."""
    points = grid_points(data.experiment.cd, settings)
    if not points:
        return []
    new_trainer([_Sampling()]).test(new_module(), datamodule=data, verbose=False)
    targets = [digest(shaped_rewards(data.groups[0], point.variant).tolist()) for point in points]
    distinct = list({target: point.variant for target, point in zip(targets, points, strict=True)}.items())
    paths: dict[str, Path] = {}
    for start in range(0, len(distinct), _HEADS_A_FIT):
        data.heads, module = dict(distinct[start : start + _HEADS_A_FIT]), new_module()
        checkpoint = RunCheckpoint(data.experiment.out / "sweep" / digest(data.identity(), module.identity()))
        trainer = new_trainer([checkpoint], training=True)
        trainer.fit(module, datamodule=data, ckpt_path=checkpoint.resumable(trainer, module, data), weights_only=True)
        paths |= dict.fromkeys(data.heads, checkpoint.path)
    return [(paths[target], target) for target in targets]


class _Sampling(Callback):
    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _ = data_of(trainer).groups


class Sweep(Callback):
    """Decodes the validation prompts at every point, writes `sweep.json`, and keeps each method's best in `chosen`."""

    def __init__(
        self, settings: SweepSettings, heads: Sequence[Trained], embedder: Embedder | None, judge: JudgeSettings
    ) -> None:
        self._settings, self._heads, self._embedder, self._judge = settings, heads, embedder, judge
        self.chosen: dict[str, dict[str, dict[str, Any]]] = {"args": {}, "cd": {}}

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        data, evaluator = data_of(trainer), evaluator_of(trainer, self._embedder)
        run = data.experiment
        prompts, _ = run.fitted(data.validation_prompts[: self._settings.prompts])

        args, cd = grid_points(run.args, self._settings), grid_points(run.cd, self._settings)
        methods = chain(  # lazily, so that one head is in memory at a time
            [BASE],
            (args_method(run, point.shaper, point.variant) for point in args),
            (
                cd_method(run, point.shaper, QHead.from_checkpoint(*trained), *point.variant[1:])
                for point, trained in zip(cd, self._heads, strict=True)
            ),
        )
        log.info("Sweeping %d points on %d validation prompts", len(args) + len(cd), len(prompts))
        base, *tables = evaluator.rows(methods, prompts)
        tried = list(zip(["args"] * len(args) + ["cd"] * len(cd), args + cd, tables, strict=True))
        on_first_rank(trainer, run.out, lambda: self._conclude(trainer, evaluator.metrics, base, tried))

    def _conclude(
        self, trainer: Trainer, metrics: list[str], base: list[Row], tried: list[tuple[str, Point, list[Row]]]
    ) -> None:
        run, points = data_of(trainer).experiment, []
        best: dict[str, dict[str, Any]] = {}
        for family, point, rows in tried:
            method = method_name(point.shaper, family)
            figures: dict[str, Any] = results.summary(rows, metrics)
            if self._judge.model is not None:
                verdicts = Judge(self._judge).compare(rows, base, self._judge.cache or run.out / "verdicts")
                figures |= {"win_tie": verdicts["win_tie"]} if verdicts["win_tie"] else {}
            entry: dict[str, Any] = {"method": method, "settings": point.settings, "metrics": figures}
            points.append(entry | {"eligible": self._settings.allows(figures), "chosen": False})
            if points[-1]["eligible"] and (method not in best or _reward(points[-1]) > _reward(best[method])):
                best[method], self.chosen[family][point.shaper] = points[-1], point.settings
        for entry in best.values():
            entry["chosen"] = True
        content = {
            "provenance": results.provenance(run),
            "n": len(base),
            "base": results.summary(base, metrics),
            "points": points,
            "constraints": {
                name: getattr(self._settings, name) for name in ("min_diversity", "max_nll", "max_deviation")
            },
            "key": digest(points),
        }
        write_study(run.out / "sweep.json", content, companions=("chosen.yaml",))


def require_validation_prompts(data: RolloutDataModule) -> None:
    if not (data.has_training_data or data.sources["validation"]) or not data.validation_prompts:
        raise SRSError("a sweep needs validation prompts: give --data.validation, or hold some out of --data.train")


def _reward(point: dict[str, Any]) -> float:
    return point["metrics"]["reward"]["mean"]
