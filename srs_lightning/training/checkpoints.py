"""Saving a run's heads, and picking up where a killed run stopped."""

import io
import logging
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint, StochasticWeightAveraging, Timer
from lightning.pytorch.plugins.io import TorchCheckpointIO

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.files import digest, is_there, remove_partial_files, set_aside, write_atomically
from srs_lightning.heads.files import NEWEST_VERSION, read_checkpoint
from srs_lightning.heads.q import weights_of
from srs_lightning.heads.steer import SteerHead
from srs_lightning.prompts.splits import content_key
from srs_lightning.results.own_files import own_files, write_own_file
from srs_lightning.results.run_folder import read_file, write_fit
from srs_lightning.results.schema import Results, SteerFits, Training
from srs_lightning.rewards.identity import identity_of, is_users, key_of
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.q.module import QModule

log = logging.getLogger(__name__)

_EARLIER_HEADS = "earlier-heads.ckpt"


class AtomicIO(TorchCheckpointIO):
    """Writes a checkpoint whole or not at all. Lightning moves it from the temporary folder, which a kill can cut."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        remove_partial_files(Path(path))  # of a writer that was killed
        write_atomically(Path(path), buffer.getbuffer())


def find_checkpoint(folder: Path, which: str, may_be_missing: bool = False) -> Path | None:
    """The run's `last` or `best` checkpoint. A user's ModelCheckpoint with a monitor decides which is best."""
    last = folder / "checkpoints" / "last.ckpt"
    if not is_there(last):
        if may_be_missing:
            return None
        raise SRSError(f"--ckpt_path {which} looks in the run's folder, and there is no {last}: run `srs fit` first")
    saved = read_checkpoint(last)
    if which == "last" or not saved["srs"]["heads"]:  # a Steer head is saved once, at its best
        return last
    if chosen := _chosen_by_user(saved):
        return chosen
    if not is_there(best := last.with_name("best.ckpt")):
        raise SRSError("no epoch is the best, since the fit had no validation responses to order: use --ckpt_path last")
    return best


def users_callbacks(callbacks: list[Callback]) -> list[Callback]:
    """The callbacks that are neither ours nor Lightning's, and so belong in a fit's key by their identity."""
    return [item for item in callbacks if is_users(item) and not item.__module__.startswith("lightning.")]


class RunCheckpoint(Checkpoint):
    """Keeps `checkpoints/last.ckpt`, `best.ckpt` beside it, and the training curves in `folder`.

    Args:
        folder: The run's folder.
        defaults: Settings that a command takes from the checkpoint unless it is given others.
        config: The run's configuration, to keep beside the checkpoint.
        settings: What else affects training and cannot be read from the Trainer, such as `--optimizer`.
    """

    def __init__(
        self,
        folder: Path,
        defaults: dict[str, Any] | None = None,
        config: str | None = None,
        settings: dict[str, Any] | None = None,
    ) -> None:
        self.folder, self.path = folder, folder / "checkpoints" / "last.ckpt"
        self.best_path = self.path.with_name("best.ckpt")
        self._defaults, self._config, self._settings = defaults or {}, config, settings
        self._history: list[dict[str, float]] = []
        self._stale: dict[str, torch.Tensor] = {}  # the metrics of earlier epochs
        self._key = ""  # a digest of all that determines the weights, but for the limits on the fit's length
        self._origin: str | None = None  # names the checkpoint of other settings that this fit began from
        self._is_current = False  # whether `path` belongs to this fit

    def fit(self, trainer: Trainer, module: QModule, data: RolloutDataModule, given: Path | None = None) -> None:
        """Train, from where this very fit stopped if it has run before, or else from the `given` checkpoint."""
        if type(trainer.strategy.checkpoint_io) is not TorchCheckpointIO:
            raise SRSError("trainer.plugins cannot hold a CheckpointIO: a fit reads its checkpoints back as it goes")
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        if any(isinstance(callback, StochasticWeightAveraging) for callback in callbacks):
            raise SRSError("StochasticWeightAveraging's weights would reach no checkpoint: use WeightAveraging")
        parts = self._key_parts(trainer, module, data, users_callbacks(callbacks))
        self._key = digest(*map(identity_of, parts))
        is_known = key_of(*parts) is not None
        find_start = partial(self._start, trainer, given, is_known)
        start, self._origin, self._is_current = Ranks.of(trainer).on_rank_zero(find_start)
        if start is not None:
            log.info("Resuming from %s", start)
        trainer.fit(module, datamodule=data, ckpt_path=start, weights_only=True)
        if not self._is_current and not getattr(trainer, "fast_dev_run", False):
            reason = "" if start is None else f", counting the {trainer.current_epoch} epochs that {start} has had"
            raise SRSError(f"nothing was trained: the Trainer's limits, such as max_epochs, leave no step{reason}")

    def _key_parts(self, trainer: Trainer, module: QModule, data: RolloutDataModule, callbacks: list[Callback]) -> list:
        stepping = [trainer.precision, trainer.accumulate_grad_batches, trainer.limit_train_batches]
        clipping = [trainer.gradient_clip_val, trainer.gradient_clip_algorithm]
        # A subclass's `identity` need not repeat its arguments, since they are added here.
        subclass_settings = is_users(module) and [module.hparams, QModule.identity(module)]
        optional = [part for part in (self._settings, callbacks, subclass_settings) if part]
        return [data.fit_key(trainer, module.prefix_stride), module, stepping, clipping, *optional]

    def _start(self, trainer: Trainer, given: Path | None, is_known: bool) -> tuple[Path | None, str | None, bool]:
        """The checkpoint to load, the fit's `_origin`, and whether that checkpoint is this very fit's.

        A fit resumes only if it will end as it would have in an empty folder. So only the limits on its length may
        have changed, and all of the user's code must state an identity (`is_known`), unless it is `given` last.ckpt.
        """
        origin = None
        if given is not None:
            saved = read_checkpoint(given)
            is_same = saved["srs"].get("key") == self._key and "optimizer_states" in saved
            origin = saved["srs"].get("origin") if is_same else digest(identity_of(saved["state_dict"]))
        if not is_there(self.path):
            return given, origin, False
        last = read_checkpoint(self.path)
        if (last["srs"].get("key"), last["srs"].get("origin")) != (self._key, origin) or _is_past_limits(last, trainer):
            return given, origin, False
        if not is_known and not (given and given.samefile(self.path)):
            log.info("Your own code may have changed, so Q trains again. `--ckpt_path last` would resume it")
            return given, origin, False
        self._keep_best()  # a kill may have come after last.ckpt was written, and before best.ckpt
        return self.path, origin, True

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trainer.strategy.checkpoint_io = AtomicIO()

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning keeps showing a metric until it is logged again, which may be epochs later.
        self._stale = dict(trainer.callback_metrics)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if getattr(trainer, "fast_dev_run", False):
            return
        fresh = {name: value for name, value in trainer.callback_metrics.items() if value is not self._stale.get(name)}
        finite = {name: value.item() for name, value in fresh.items() if value.isfinite()}
        self._history.append({"epoch": trainer.current_epoch, **finite})
        if trainer.is_global_zero:
            if not self._is_current and self.path.exists():
                self._set_aside()
            self._write_config()
            write_fit(self.folder, Training, epochs=self._history)
        self._is_current = True
        trainer.save_checkpoint(self.path, weights_only=False)
        if trainer.is_global_zero:
            self._keep_best()

    def finish(self, fitted: Mapping[str, tuple[SteerHead, dict]], data: RolloutDataModule) -> None:
        """Replace the checkpoints' Steer heads and defaults by this fit's. If no Q was trained, make last.ckpt."""
        records = {name: head.record() for name, (head, _) in fitted.items()}
        last = read_checkpoint(self.path) if self.path.exists() else {"srs": {}}
        has_other_steer = identity_of(last["srs"].get("steer", {})) != identity_of(records)
        if data.heads:
            paths = [path for path in (self.path, self.best_path, _chosen_by_user(last)) if path and path.exists()]
            inside = [path for path in paths if path.resolve().is_relative_to(self.folder.resolve())]
            checkpoints = {path: read_checkpoint(path) for path in inside}
            if has_other_steer and last["srs"].get("steer"):
                # The Q heads stay, so the earlier Steer heads leave in a copy.
                write_atomically(self.folder / _EARLIER_HEADS, self.path.read_bytes())
                self._set_aside([_EARLIER_HEADS, SteerFits.filename])
        else:
            if last["srs"] and (has_other_steer or last["srs"]["heads"]):
                self._set_aside()
            empty = {"pytorch-lightning_version": lightning.__version__, "state_dict": {}, "epoch": 0, "global_step": 0}
            prompts = list(map(content_key, data.train_prompts))
            checkpoints = {self.path: empty | {"srs": {"heads": {}, "prompts": prompts}}}
        current = {"format_version": NEWEST_VERSION, "steer": records, "defaults": self._defaults}
        for path, checkpoint in checkpoints.items():
            saved = checkpoint["srs"]
            if saved.get("defaults") != self._defaults or identity_of(saved.get("steer", {})) != identity_of(records):
                AtomicIO().save_checkpoint(checkpoint | {"srs": saved | current}, path)
        self._write_config()
        if fitted:
            summaries = {
                name: {key: getattr(head.config, key) for key in ("strength", "kl", "validation")} | record
                for name, (head, record) in fitted.items()
            }
            write_fit(self.folder, SteerFits, heads=summaries)

    def _write_config(self) -> None:
        if self._config is not None:
            write_own_file(self.folder, "checkpoints/config.yaml", self._config)

    def _set_aside(self, fit_files: Sequence[str] = ("checkpoints", Training.filename, SteerFits.filename)) -> None:
        """An earlier fit's files go to `earlier/`, and so does a test of its heads, with the config of that test."""
        names = list(fit_files)
        with suppress(SRSError):  # there may be no results
            if read_file(self.folder, Results).provenance.get("checkpoint"):
                ours = [path.name for name in Results.written_beside for path in own_files(self.folder, name)]
                names += [Results.filename, *Results.related_files, *ours]
        set_aside(self.folder, names, "An earlier fit had other settings or code")

    def _keep_best(self) -> None:
        """Update best.ckpt, which has each head at the epoch of its highest `val/order`, and no optimizer state."""
        last = read_checkpoint(self.path)
        best = read_checkpoint(self.best_path) if self.best_path.exists() else {"srs": {"best": {}}, "state_dict": {}}
        metrics = (last["srs"].get("history") or [{}])[-1]
        records, improved = best["srs"]["best"], {}
        for name in last["srs"]["heads"]:
            order = metrics.get(f"val/order/{name}", -1)
            if order > records.get(name, {"order": -1})["order"]:
                improved[name] = {"epoch": metrics["epoch"], "order": order}
        if not improved:
            return
        # Start from last.ckpt, and put back the heads that were better before.
        checkpoint = {key: value for key, value in last.items() if key not in ("optimizer_states", "lr_schedulers")}
        for name in records.keys() - improved:
            checkpoint["state_dict"] |= {f"heads.{name}.{key}": value for key, value in weights_of(best, name).items()}
            checkpoint["srs"]["heads"][name] = best["srs"]["heads"][name]
        checkpoint["srs"]["best"] = records | improved
        AtomicIO().save_checkpoint(checkpoint, self.best_path)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        callbacks = trainer.callbacks  # type: ignore[attr-defined]
        remaining = [callback.time_remaining() for callback in callbacks if isinstance(callback, Timer)]
        is_out_of_time = any(seconds is not None and seconds <= 0 for seconds in remaining)
        checkpoint.setdefault("srs", {}).update(
            key=self._key,
            origin=self._origin,
            defaults=self._defaults,
            history=self._history,
            stopped_early=trainer.should_stop and not is_out_of_time,
            stopped_mid_epoch=trainer.global_step == trainer.max_steps and not trainer.is_last_batch,
        )

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._history = list(checkpoint["srs"].get("history", []))
        if checkpoint["srs"].get("key") == self._key:  # Lightning forgets that EarlyStopping has ended the fit
            trainer.should_stop = checkpoint["srs"].get("stopped_early", False)


def _chosen_by_user(checkpoint: dict[str, Any]) -> Path | None:
    """The best checkpoint of the user's own ModelCheckpoint, if they have one with a monitor."""
    states = checkpoint.get("callbacks", {}).values()
    return next((Path(s["best_model_path"]) for s in states if s.get("monitor") and s.get("best_model_path")), None)


def _is_past_limits(checkpoint: dict[str, Any], trainer: Trainer) -> bool:
    """Whether it was trained for longer than is asked, or stopped within an epoch, whose rest Lightning would skip."""
    if checkpoint["srs"].get("stopped_mid_epoch") and trainer.max_steps != checkpoint["global_step"]:
        return True
    has_more_epochs = trainer.max_epochs is not None and 0 <= trainer.max_epochs <= checkpoint["epoch"]
    return has_more_epochs or 0 <= trainer.max_steps < checkpoint["global_step"]
