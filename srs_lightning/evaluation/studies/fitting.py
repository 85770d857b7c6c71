"""Training the heads that a sweep or a frontier decodes with, from the run's stored rollouts."""

from collections import UserDict
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.decoding.settings import Variant
from srs_lightning.evaluation.study import data_of
from srs_lightning.files import digest
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.embedder import Embedder
from srs_lightning.rollouts.batches import shaped_rewards
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.checkpoints import RunCheckpoint
from srs_lightning.training.q.module import QModule
from srs_lightning.training.steer.fitting import fit_steer_heads
from srs_lightning.training.steer.strength import UNIT_BUDGET

_HEADS_A_FIT = 8  # with Adam's state, a head of the paper's size takes 1 GB


class StoredHeads(UserDict):
    """Q heads, each given as a checkpoint and its name there, and read on every lookup so that none stays in memory."""

    def __getitem__(self, key: Any) -> QHead:
        return QHead.from_checkpoint(*self.data[key])


@dataclass
class Fitter:
    """Trains heads, or resumes them from the run's `sweep` folder, where a digest of their settings names them."""

    new_module: Callable[[], QModule]
    new_trainer: Callable[..., Trainer]
    calibration_prompts: int
    embedder: Embedder | None = None

    def q_heads(self, data: RolloutDataModule, variants: Mapping[Any, Variant]) -> StoredHeads:
        """One for each variant. Those whose shaped rewards are equal share one."""
        if not variants:
            return StoredHeads()
        self.new_trainer([_Sampling()]).test(self.new_module(), datamodule=data, verbose=False)
        targets = {key: digest(shaped_rewards(data.groups[0], each).tolist()) for key, each in variants.items()}
        distinct = list({targets[key]: variant for key, variant in variants.items()}.items())
        paths: dict[str, Path] = {}
        for start in range(0, len(distinct), _HEADS_A_FIT):
            data.heads, module = dict(distinct[start : start + _HEADS_A_FIT]), self.new_module()
            checkpoint = RunCheckpoint(data.experiment.out / "sweep" / digest(data.identity(), module.identity()))
            trainer = self.new_trainer([checkpoint], training=True)
            resumed = checkpoint.resumable(trainer, module, data)
            trainer.fit(module, datamodule=data, ckpt_path=resumed, weights_only=True)
            paths |= dict.fromkeys(data.heads, checkpoint.path)
        return StoredHeads({key: (paths[target], target) for key, target in targets.items()})

    def steer_heads(self, data: RolloutDataModule, any_strength: bool = True) -> dict[str, SteerHead]:
        """One for each of `steer.shapers`. For a study that tries `any_strength`, the fit need not search for one."""
        run = data.experiment
        if any_strength and run.steer.kl is None and run.steer.strength is None:
            run.steer = replace(run.steer, kl=UNIT_BUDGET)
        fitted = fit_steer_heads(data, self.new_trainer, self.calibration_prompts, self.embedder)
        return {name: head for name, (head, _) in fitted.items()}


class _Sampling(Callback):
    """Fills the rollout store inside a Trainer's loop, so that all ranks share the work."""

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        _ = data_of(trainer).groups
