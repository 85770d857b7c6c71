"""Builds a command's Trainers, and runs them under the watchdog and the folder's lock."""

import logging
import signal
import threading
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar
from lightning.pytorch.loggers import CSVLogger

from srs_lightning.cli.training_bar import TrainingBar
from srs_lightning.distributed.folder_lock import owning
from srs_lightning.distributed.slurm import (
    OnlyGivenCheckpoints,
    plugins_for_job,
    requeueing,
    require_a_task_for_each_rank,
)
from srs_lightning.distributed.watchdog import watchdog
from srs_lightning.errors import SRSError, first_line
from srs_lightning.rollouts.experiment import Experiment

_BESIDE_THE_POINT = (
    r".*does not have many workers",
    r".*args parameter is intended",
    r".*sync_dist=True",  # each rank logs the same, already reduced, figures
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
    for message in _BESIDE_THE_POINT:
        warnings.filterwarnings("ignore", message)


class Trainers:
    """The Trainers of one command, each made by `instantiate` from the config's `trainer` options."""

    def __init__(self, run: Experiment, options: Mapping[str, Any], instantiate: Callable[..., Trainer]) -> None:
        self._run, self._options, self._instantiate = run, options, instantiate
        self._latest: Trainer

    def new(self, callbacks: list[Callback], /, training: bool = False, **overrides: Any) -> Trainer:
        options = dict(self._options) | overrides
        own = options["callbacks"] or []
        callbacks = [_SigtermHandler(), *callbacks, *(own if isinstance(own, list) else [own])]
        if not any(isinstance(callback, ProgressBar) for callback in callbacks):
            # Outside training the stages show their own progress.
            options["enable_progress_bar"] = training and options["enable_progress_bar"] is not False
            callbacks += [TrainingBar()] * options["enable_progress_bar"]
        if options["accelerator"] == "auto" and not torch.cuda.is_available():
            options["accelerator"] = "cpu"  # Apple's GPUs lack the float64 that the metrics sum in
        if options["logger"] is None:
            options["logger"] = CSVLogger(self._run.out, name="logs")
        options["plugins"] = plugins_for_job(options)
        try:
            trainer = self._instantiate(**options | {"callbacks": callbacks})
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise SRSError(f"trainer: {first_line(error)}") from None
        if trainer.precision.endswith("-true") and trainer.precision != "32-true":
            raise SRSError("Q's weights stay in float32. For the language models, set policy_options.dtype")
        trainer._checkpoint_connector = OnlyGivenCheckpoints(trainer)
        self._latest = trainer
        self._run.place(trainer.strategy.root_device)
        return trainer

    @contextmanager
    def running(self) -> Iterator[None]:
        """Start the ranks, own the run's folder, and end all ranks if one fails."""
        trainer = self._latest
        require_a_task_for_each_rank(trainer)
        with (
            requeueing(trainer),
            watchdog(trainer),
            owning(self._run.out) if trainer.is_global_zero else nullcontext(),
        ):
            yield


class _SigtermHandler(Callback):
    """Restores SIGTERM's default. Lightning would defer it until decoding is over, and then exit with 0."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_test_start(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.SIG_DFL)
