"""Saving a run's heads, and picking up where a killed run stopped."""

import io
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import Checkpoint
from lightning.pytorch.plugins.io import TorchCheckpointIO

from srs_lightning.files import digest, is_there, set_aside, write_atomically
from srs_lightning.heads.files import FORMAT_VERSION, read_checkpoint
from srs_lightning.heads.steer import SteerHead
from srs_lightning.prompts.splits import content_key
from srs_lightning.results.run_folder import write_fit
from srs_lightning.results.schema import SteerFits, Training
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.q.module import QModule


class AtomicIO(TorchCheckpointIO):
    """Lightning's own goes through the temporary folder, and a move from another disk can be cut short."""

    def save_checkpoint(self, checkpoint: dict[str, Any], path: Any, storage_options: Any = None) -> None:
        buffer = io.BytesIO()
        torch.save(checkpoint, buffer)
        for leftover in Path(path).parent.glob(f".{Path(path).name}.*.partial"):  # of a writer that was killed
            leftover.unlink()
        write_atomically(Path(path), buffer.getbuffer())


class RunCheckpoint(Checkpoint):
    """Keeps `checkpoints/last.ckpt`, `best.ckpt` beside it, and the training curves in `folder`.

    Args:
        folder: The run's folder.
        defaults: Settings that a command takes from the checkpoint unless it is given others.
        config: The run's configuration, to keep beside the checkpoint.
    """

    def __init__(self, folder: Path, defaults: dict[str, Any] | None = None, config: str | None = None) -> None:
        self.folder, self.path = folder, folder / "checkpoints" / "last.ckpt"
        self.best_path = self.path.with_name("best.ckpt")
        self._defaults, self._config = defaults or {}, config
        self._history: list[dict[str, float]] = []
        self._stale: dict[str, torch.Tensor] = {}
        self._key, self._replaces_another = "", False

    def resumable(self, trainer: Trainer, module: QModule, data: RolloutDataModule) -> Path | None:
        """The checkpoint in the folder, if it comes from these very settings. Only the number of epochs may differ."""
        stepping = [trainer.precision, trainer.accumulate_grad_batches, trainer.limit_train_batches]
        clipping = [trainer.gradient_clip_val, trainer.gradient_clip_algorithm]
        self._key = digest(data.identity(), module.identity(), stepping, clipping)
        if not is_there(self.path):
            return None
        saved = read_checkpoint(self.path)
        is_too_far = 0 <= (trainer.max_epochs or 0) <= saved["epoch"] or 0 <= trainer.max_steps < saved["global_step"]
        return self.path if saved["srs"].get("key") == self._key and not is_too_far else None

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        trainer.strategy.checkpoint_io = AtomicIO()
        if stage == "fit":
            module: Any = pl_module
            self._replaces_another = self.resumable(trainer, module, module.data) is None
            if trainer.is_global_zero and not self._replaces_another:
                self._keep_best()  # a kill may have come between the two files

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        # Lightning keeps showing a figure until it is logged again, which may be epochs later.
        self._stale = dict(trainer.callback_metrics)

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if getattr(trainer, "fast_dev_run", False):
            return
        fresh = {name: value for name, value in trainer.callback_metrics.items() if value is not self._stale.get(name)}
        self._history.append(
            {"epoch": trainer.current_epoch, **{k: v.item() for k, v in fresh.items() if v.isfinite()}}
        )
        if trainer.is_global_zero:
            if self._replaces_another and self.path.exists():
                self._set_aside()
            self._replaces_another = False
            write_fit(self.folder, Training, epochs=self._history)
            if self._config is not None:
                write_atomically(self.path.with_name("config.yaml"), self._config)
        trainer.save_checkpoint(self.path, weights_only=False)
        if trainer.is_global_zero:
            self._keep_best()

    def add_steer_heads(self, fitted: Mapping[str, tuple[SteerHead, list]], data: RolloutDataModule) -> None:
        """Put Steer heads beside the Q heads that were just trained, or else into a checkpoint of their own."""
        records = {name: head.record() for name, (head, _) in fitted.items()}
        key = digest(data.rollouts_identity(), {name: record["config"] for name, record in records.items()})
        has_q = bool(data.heads) and self.path.exists()
        if not has_q and self.path.exists() and read_checkpoint(self.path)["srs"].get("key") != key:
            self._set_aside()
        alone = {"format_version": FORMAT_VERSION, "heads": {}, "key": key}
        alone["prompts"] = list(map(content_key, data.train_prompts))
        empty = {"pytorch-lightning_version": lightning.__version__, "state_dict": {}, "epoch": 0, "global_step": 0}
        for path in (self.path, *([self.best_path] if self.best_path.exists() else [])):
            checkpoint: dict[str, Any] = read_checkpoint(path) if has_q else empty | {"srs": alone}
            checkpoint["srs"] |= {"steer": records, "defaults": self._defaults}
            AtomicIO().save_checkpoint(checkpoint, path)
        figures = {
            name: {key: getattr(head.config, key) for key in ("strength", "kl", "validation")}
            | {key: rounds[-1][key] for key in ("recipe", "curve") if key in rounds[-1]}
            | {"rounds": rounds}
            for name, (head, rounds) in fitted.items()
        }
        write_fit(self.folder, SteerFits, heads=figures)
        if self._config is not None:
            write_atomically(self.path.with_name("config.yaml"), self._config)

    def _set_aside(self) -> None:
        set_aside(
            self.folder, ["checkpoints", Training.filename, SteerFits.filename], "An earlier fit had other settings"
        )

    def _keep_best(self) -> None:
        """Each head at the epoch at which it ordered validation responses best, with no optimiser state."""
        last = read_checkpoint(self.path)
        figures = (last["srs"].get("history") or [{}])[-1]
        best = read_checkpoint(self.best_path) if self.best_path.exists() else {"srs": {"best": {}}, "state_dict": {}}
        records = best["srs"]["best"]
        better = {
            name: {"epoch": figures["epoch"], "order": order}
            for name in last["srs"]["heads"]
            if (order := figures.get(f"val/order/{name}", -1)) > records.get(name, {"order": -1})["order"]
        }
        if better:
            kept = {key: value for key, value in best["state_dict"].items() if key.split(".")[1] not in better}
            weights = {"state_dict": last["state_dict"] | kept, "srs": last["srs"] | {"best": records | better}}
            rest = {key: value for key, value in last.items() if key not in ("optimizer_states", "lr_schedulers")}
            AtomicIO().save_checkpoint(rest | weights, self.best_path)

    def on_save_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        checkpoint.setdefault("srs", {}).update(key=self._key, defaults=self._defaults, history=self._history)

    def on_load_checkpoint(self, trainer: Trainer, pl_module: LightningModule, checkpoint: dict[str, Any]) -> None:
        self._history = list(checkpoint["srs"].get("history", []))
