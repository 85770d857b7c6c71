"""Fitting a run's Steer heads for a command, each from where an earlier fit of it stopped."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint

from srs_lightning.cli.fitting import training_settings
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import digest, is_there
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.heads.steer import SteerHead
from srs_lightning.rewards.identity import identity_of, key_of
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.checkpoints import AtomicIO, users_callbacks
from srs_lightning.training.steer.module import SteerModule
from srs_lightning.training.steer.teacher import TARGET_KL

# In a run that trains Q too, the Trainer's limits are Q's, whose epochs and batches are of another size.
_NO_LIMITS = {"max_epochs": -1, "max_steps": -1} | dict.fromkeys(
    ["min_epochs", "min_steps", "max_time", "limit_train_batches", "val_check_interval"]
)
_STEPPING = ("precision", "accumulate_grad_batches", "gradient_clip_val", "gradient_clip_algorithm", "overfit_batches")


def fit_steer_heads(cli: RunCLI, data: RolloutDataModule) -> dict[str, tuple[SteerHead, dict[str, Any]]]:
    """A head and the record of its fit for each of `steer.shapers`, on every rank. Each is kept in `steer/<key>/`.

    Only the policy stays loaded, since an export or a study needs it next.
    """
    run, fitted = data.experiment, {}
    if not run.steer.shapers:
        return {}
    embedder, has_q, options = cli.guard_embedder(), bool(run.cd.shapers), cli.resolved()["trainer"]
    limits = _NO_LIMITS if has_q else {key: options[key] for key in _NO_LIMITS}
    limits = limits | ({"max_epochs": -1} if limits["max_epochs"] is None else {})
    for name in run.steer.names():
        module = SteerModule(embedder, cli.evaluation_options["validation_prompts"], [name])
        saving = _RoundCheckpoint()
        trainer: Any = cli.new_trainer([saving], training=True, **limits)
        if has_q:
            trainer.callbacks = [each for each in trainer.callbacks if each is saving or _suits_steer(each)]
        else:
            cli.with_optimizer(module)
        parts = [module.inputs(data), limits, [options[key] for key in _STEPPING], training_settings(cli)]
        parts.append(identity_of(users_callbacks(trainer.callbacks)))
        saving.path = run.out / "steer" / digest(json.dumps(parts, default=str)) / "rounds.ckpt"
        # A user's code that states no identity may have changed. Then the fit starts again, and only its samples stay.
        is_known = key_of(*parts) is not None
        can_resume = is_known and Ranks.of(trainer).on_rank_zero(partial(_can_resume_from, saving.path))
        if can_resume:
            module.on_load_checkpoint(read_checkpoint(saving.path))
        if not module.is_finished:
            trainer.fit(module, datamodule=data, ckpt_path=saving.path if can_resume else None, weights_only=True)
            saving.on_train_epoch_end(trainer, module)  # after a callback's stop, the strength is chosen only now
        fitted[name] = module.steer_heads[name], module.records[name]
    run.release_rewards()
    if embedder is not None:
        embedder.release()
    return fitted


def steer_heads_for_study(cli: RunCLI, data: RolloutDataModule, any_strength: bool = True) -> dict[str, SteerHead]:
    """If the study tries `any_strength`, the fit need neither search for one nor check it."""
    run = data.experiment
    if any_strength and run.steer.kl is None and run.steer.strength is None:
        run.steer = replace(run.steer, kl=TARGET_KL, check_tokens=None)
    return {name: head for name, (head, _) in fit_steer_heads(cli, data).items()}


class _RoundCheckpoint(Checkpoint):
    path: Path  # set once the Trainer exists, since its callbacks are part of the fit's key

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not getattr(trainer, "fast_dev_run", False):
            trainer.strategy.checkpoint_io = AtomicIO()
            trainer.save_checkpoint(self.path, weights_only=False)


def _can_resume_from(path: Path) -> bool:
    """A fit that met a failing reward took another course than a new one might."""
    return is_there(path) and not read_checkpoint(path)["srs"]["steer_fit"]["saw_a_failure"]


def _suits_steer(callback: Callback) -> bool:
    """A config's callbacks serve both fits, but for those that watch one of Q's metrics or keep Q's checkpoints."""
    if monitor := getattr(callback, "monitor", None):
        return str(monitor).startswith("steer/")
    return not isinstance(callback, Checkpoint)
