"""Fitting a run's Steer heads for a command, each from where an earlier fit of it stopped."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import digest, read_versioned_json
from srs_lightning.heads.files import FORMAT_VERSION, read_checkpoint
from srs_lightning.heads.steer import SteerConfig, SteerHead
from srs_lightning.models.embedder import Embedder
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.checkpoints import AtomicIO
from srs_lightning.training.steer.module import NO_LIMIT, SteerModule

log = logging.getLogger(__name__)

Fitted = tuple[SteerHead, list[dict[str, Any]]]
"""A head, and the figures of each of its rounds."""

# In a config, these options of the Trainer are about Q's gradient steps.
_NOT_FOR_STEER = {
    **dict.fromkeys(["gradient_clip_val", "gradient_clip_algorithm", "max_time", "min_epochs", "min_steps"]),
    **dict.fromkeys(["limit_train_batches", "val_check_interval"]),
    **{"max_steps": -1, "accumulate_grad_batches": 1, "overfit_batches": 0, "fast_dev_run": False},
    **{"enable_checkpointing": True, "check_val_every_n_epoch": 1, "precision": "32-true"},
}


def fit_steer_heads(
    data: RolloutDataModule,
    new_trainer: Callable[..., Trainer],
    validation_prompts: int,
    embedder: Embedder | None = None,
) -> dict[str, Fitted]:
    """One for each of `steer.shapers`, on every rank. Each is kept in `steer/<key>/`.

    Only the policy stays loaded, since an export or a study needs it next.
    """
    run, fitted = data.experiment, {}
    for name in run.steer.names():
        module = SteerModule(embedder, validation_prompts, [name])
        saving = _RoundCheckpoint(run.out / "steer" / module.identity(data, name) / "rounds.ckpt")
        trainer: Any = new_trainer([saving], max_epochs=NO_LIMIT, **_NOT_FOR_STEER)
        trainer.callbacks = [each for each in trainer.callbacks if each is saving or _suits_steer(each, data)]
        ranks = Ranks.of(trainer)
        if released := ranks.on_rank_zero(partial(_released_fit, data, name, validation_prompts)):
            fitted[name] = released
            continue
        if is_begun := ranks.on_rank_zero(saving.path.exists):
            module.on_load_checkpoint(read_checkpoint(saving.path))
        if len(module.fitted.get(name, [])) < module.rounds_wanted(run, name):
            trainer.fit(module, datamodule=data, ckpt_path=saving.path if is_begun else None, weights_only=True)
        rounds = module.fitted[name][: module.rounds_wanted(run, name)]
        fitted[name] = rounds[-1][0], [figures for _, figures in rounds]
    if fitted:
        run.release_rewards()
        if embedder is not None:
            embedder.release()
    return fitted


class _RoundCheckpoint(Checkpoint):
    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.strategy.checkpoint_io = AtomicIO()
        trainer.save_checkpoint(self.path, weights_only=False)


def _suits_steer(callback: Callback, data: RolloutDataModule) -> bool:
    """A config's callbacks serve both fits, but for those that watch one of Q's figures or keep Q's checkpoints."""
    if monitor := getattr(callback, "monitor", None):
        return str(monitor).startswith("steer/")
    return not (data.heads and isinstance(callback, Checkpoint))


def _released_fit(data: RolloutDataModule, name: str, validation_prompts: int) -> Fitted | None:
    """The head that version 1 of the rounds holds, if that fit was finished with these very settings."""
    run, settings, variant = data.experiment, data.experiment.steer, data.experiment.steer.variants()[name]
    if (budget := settings.budget(name)) is None:
        return None
    shaping: list[Any] = [variant.shaper.describe(), float(variant.strength)]
    sampling = [float(budget), settings.prompts, float(settings.temperature), data.samples]
    folder = run.out / "steer" / digest(1, data.rollouts_identity(), shaping, sampling)
    prompts = [prompt.id for prompt in (data.untested_prompts or data.train_prompts)[:validation_prompts]]
    decoding = run.decoding.plan(run.max_new_tokens).identity()
    count = settings.rounds or 1
    key = digest(count, settings.fixed_strength(name), decoding, run.reward.identity(), prompts)
    if not (calibration := folder / f"calibration-{key}.json").exists():
        return None
    log.info("Steer %s is the head that an earlier release fitted. Delete %s to fit a better one", name, folder)
    saved = read_checkpoint(folder / "rounds.ckpt")["srs"]
    config = SteerConfig(run.policy.name, run.policy.files.fingerprint, reward=run.reward.name, shaper=shaping[0])
    config = replace(config, rounds=count, **read_versioned_json(calibration, FORMAT_VERSION)["config"])
    matrix = torch.stack(saved["matrices"][:count]).mean(0)
    return SteerHead(config, matrix), saved["history"][:count]
