"""The progress bar of training."""

import math
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import ProgressBar
from tqdm.auto import tqdm

from srs_lightning.progress import progress_bar


class TrainingBar(ProgressBar):
    """One bar for all epochs, like those of the other stages. Lightning's starts anew for each, and for validation."""

    def __init__(self) -> None:
        super().__init__()
        self._bar: tqdm | None = None
        self._is_enabled = True

    def enable(self) -> None:
        self._is_enabled = True

    def disable(self) -> None:
        self._is_enabled = False

    def on_train_epoch_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self._bar is None and self._is_enabled:
            batches = trainer.num_training_batches
            limits = [(trainer.max_epochs or -1) * batches, trainer.max_steps * trainer.accumulate_grad_batches]
            total = min((limit for limit in limits if 0 < limit < math.inf), default=None)
            done = trainer.current_epoch * batches if trainer.current_epoch else 0
            self._bar = progress_bar("Training", total, "batch", done)

    def on_train_batch_end(self, *arguments: Any) -> None:
        if self._bar is not None:
            self._bar.update()

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        figures = {"epoch": trainer.current_epoch + 1, **trainer.progress_bar_metrics}
        if self._bar is not None:
            self._bar.set_postfix(figures, refresh=False)

    def on_train_end(self, *arguments: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    on_exception = on_train_end  # type: ignore[assignment]
