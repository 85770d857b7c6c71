"""What the command line adds to the user's Trainer options."""

import logging
import math
import signal
import threading
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ModelCheckpoint, ProgressBar
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.strategies import DDPStrategy, SingleDeviceStrategy
from tqdm.auto import tqdm

from srs_lightning.distributed.slurm import plugins_for_job
from srs_lightning.errors import SRSError, first_line
from srs_lightning.progress import progress_bar
from srs_lightning.training.checkpoints import RunCheckpoint

_MISLEADING_WARNINGS = (
    r".*does not have many workers",
    r".*sync_dist=True",  # each rank logs the same, already reduced, metrics
    r".*smaller than the logging interval",
    r".*Total length of `list` across ranks is zero",
    r".*uses `DistributedSampler`",
    r".*ensure each batch/sample gets evaluated exactly once",
    r".*LeafSpec",
    r".*`srun` command is available",
    r".*Experiment logs directory .* exists",
)


def quiet_lightning() -> None:
    for library in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(library).setLevel(logging.WARNING)
    for message in _MISLEADING_WARNINGS:
        warnings.filterwarnings("ignore", message)


def trainer_options(options: dict[str, Any], out: Path, callbacks: list[Callback], training: bool) -> dict[str, Any]:
    """The user's options, with `callbacks` before their own, and the run's folder where they name none."""
    given = options["callbacks"] or []
    callbacks = [_DefaultSigterm(), *callbacks, *(given if isinstance(given, list) else [given])]
    # The run's checkpoint comes last, so that it records what the user's own have done in that epoch.
    callbacks.sort(key=lambda callback: isinstance(callback, RunCheckpoint))
    options = options | {"callbacks": callbacks, "plugins": plugins_for_job(options)}
    if not options["barebones"] and not any(isinstance(callback, ProgressBar) for callback in callbacks):
        # Outside training the stages show their own progress.
        options["enable_progress_bar"] = training and options["enable_progress_bar"] is not False
        callbacks += [_TrainingBar()] if options["enable_progress_bar"] else []
    if options["accelerator"] == "auto" and not torch.cuda.is_available():
        options["accelerator"] = "cpu"  # Apple's GPUs lack the float64 that the metrics sum in
    if options["logger"] is None and not options["barebones"]:
        options["logger"] = CSVLogger(out, name="logs")
        for callback in callbacks:  # in the logger's next version, a resumed fit would forget its best checkpoint
            if isinstance(callback, ModelCheckpoint) and callback.dirpath is None:
                callback.dirpath = str((out / "logs" / "checkpoints").resolve())
    return options | {"default_root_dir": options["default_root_dir"] or out}


def require_supported_strategy(trainer: Trainer) -> None:
    """Each rank loads whole models and writes whole checkpoints, and the ranks outlive one call of the Trainer."""
    strategy = trainer.strategy
    is_ddp = type(strategy) is DDPStrategy and strategy._start_method == "popen"
    if not is_ddp and not isinstance(strategy, SingleDeviceStrategy):
        raise SRSError(
            "trainer.strategy must be auto or ddp. To split a model over GPUs, set policy_options.device_map"
        )


@contextmanager
def refusing_in_one_line() -> Iterator[None]:
    """Lightning checks some options only as it runs, such as a callback's `monitor`. Its refusals are bad input."""
    try:
        yield
    except (MisconfigurationException, ValueError, RuntimeError) as error:
        frame = traceback.extract_tb(error.__traceback__)[-1]
        is_in_lightning = Path(frame.filename).is_relative_to(Path(lightning.__file__).parent)
        if is_in_lightning and (frame.line or "").startswith("raise "):
            raise SRSError(f"trainer: {first_line(error):.600}") from error
        raise


class _DefaultSigterm(Callback):
    """Restores SIGTERM's default. Lightning would defer it until decoding is over, and then exit with 0."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.SIG_DFL)

    on_validation_start = on_test_start = on_predict_start = on_train_start


class _TrainingBar(ProgressBar):
    """One bar for all epochs, like those of the other stages. Lightning's starts anew for each, and for validation."""

    _bar: tqdm | None = None
    _is_enabled = True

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
        if self._bar is not None:
            self._bar.set_postfix({"epoch": trainer.current_epoch + 1, **trainer.progress_bar_metrics}, refresh=False)

    def on_train_end(self, *arguments: Any) -> None:
        if self._bar is not None:
            self._bar.close()
            self._bar = None

    on_exception = on_train_end  # type: ignore[assignment]
