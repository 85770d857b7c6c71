"""What SLURM jobs need beyond Lightning: a lone task that starts its own ranks, and requeueing while sampling."""

import logging
import os
import signal
import subprocess
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from lightning import Trainer
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from srs_lightning.errors import SRSError

log = logging.getLogger(__name__)


def plugins_for_job(options: Mapping[str, Any]) -> list[Any]:
    """The Trainer's plugins. Lightning expects SLURM to start each rank, so a lone task would stay on one device."""
    given = options["plugins"] or []
    plugins = given if isinstance(given, list) else [given]
    chosen = [*plugins, getattr(options["strategy"], "cluster_environment", None)]
    is_chosen = any(isinstance(plugin, ClusterEnvironment) for plugin in chosen)
    if is_chosen or TorchElasticEnvironment.detect() or not SLURMEnvironment.detect():
        return plugins
    lacks_srun = os.environ.get("ENVIRONMENT") == "BATCH" and not {"SLURM_STEP_ID", "SLURM_STEPID"} & set(os.environ)
    if int(os.environ["SLURM_NTASKS"]) == 1 or lacks_srun:
        if options["num_nodes"] > 1:
            raise SRSError("for several nodes, start srs with srun, and set --ntasks-per-node to trainer.devices")
        return [*plugins, LightningEnvironment()]
    return plugins


@contextmanager
def requeueing(trainer: Trainer) -> Iterator[None]:
    """Requeue the job at SLURM's warning signal, at any stage. Lightning installs its handler after sampling."""
    environment = trainer._accelerator_connector.cluster_environment  # a single device's strategy has none
    requeue_signal = getattr(environment, "requeue_signal", None) or getattr(signal, "SIGUSR1", None)
    is_wanted = "SLURM_JOB_ID" in os.environ and getattr(environment, "auto_requeue", True)
    if not (is_wanted and requeue_signal) or threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(requeue_signal, lambda *_: _requeue() if trainer.is_global_zero else None)
    try:
        yield
    finally:
        signal.signal(requeue_signal, earlier)


def _requeue() -> None:
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:  # in an array, the id of one task may requeue all of them
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    log.warning("Requeueing job %s, which will resume where it stops", job)
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        log.warning("The job was not requeued: %s", error)
