"""SLURM jobs: checking tasks against ranks, and requeueing. A run resumes from its folder, not from `hpc_ckpt_*`."""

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
from lightning.pytorch.trainer.connectors.checkpoint_connector import _CheckpointConnector

from srs_lightning.errors import SRSError

log = logging.getLogger(__name__)


def plugins_for_job(options: Mapping[str, Any]) -> list[Any]:
    """The Trainer's plugins. Lightning expects SLURM to start each rank, so a lone task would stay on one device."""
    given = options["plugins"] or []
    plugins = given if isinstance(given, list) else [given]
    chosen = [*plugins, getattr(options["strategy"], "cluster_environment", None)]
    if any(isinstance(each, ClusterEnvironment) for each in chosen) or TorchElasticEnvironment.detect():
        return plugins
    if not SLURMEnvironment.detect():
        return plugins
    tasks = int(os.environ["SLURM_NTASKS"])
    lacks_srun = os.environ.get("ENVIRONMENT") == "BATCH" and not {"SLURM_STEP_ID", "SLURM_STEPID"} & set(os.environ)
    if tasks == 1 or lacks_srun:
        if options["num_nodes"] > 1:
            raise SRSError("for several nodes, start srs with srun, and set --ntasks-per-node to trainer.devices")
        return [*plugins, LightningEnvironment()]
    if "SLURM_NTASKS_PER_NODE" not in os.environ:
        raise SRSError(f"ask SLURM for its {tasks} tasks with --ntasks-per-node, and set trainer.devices to that")
    return plugins


def require_a_task_for_each_rank(trainer: Trainer) -> None:
    if not isinstance(environment := _environment(trainer), SLURMEnvironment):
        return
    tasks, ranks = environment.world_size(), trainer.num_devices * trainer.num_nodes
    advice = "set trainer.devices to --ntasks-per-node, and trainer.num_nodes to --nodes"
    if 1 < ranks != tasks:
        raise SRSError(f"SLURM started {tasks} tasks for {ranks} ranks: {advice}")
    if ranks < tasks:
        log.warning("Each of SLURM's %d tasks is a run of its own. For one run, %s", tasks, advice)


class OnlyGivenCheckpoints(_CheckpointConnector):
    """Under SLURM, Lightning loads any `hpc_ckpt_*` in the working folder, and has no setting against that."""

    @property
    def _hpc_resume_path(self) -> None:
        return None


@contextmanager
def requeueing(trainer: Trainer) -> Iterator[None]:
    """Requeue the job at SLURM's warning signal, at any stage. Lightning installs its handler after sampling."""
    environment = _environment(trainer)
    number = getattr(environment, "requeue_signal", None) or getattr(signal, "SIGUSR1", None)
    is_wanted = "SLURM_JOB_ID" in os.environ and getattr(environment, "auto_requeue", True)
    if not (is_wanted and number) or threading.current_thread() is not threading.main_thread():
        yield
        return
    earlier = signal.signal(number, lambda *_: _requeue() if trainer.is_global_zero else None)
    try:
        yield
    finally:
        signal.signal(number, earlier)


def _requeue() -> None:
    job = os.environ["SLURM_JOB_ID"]
    if "SLURM_ARRAY_JOB_ID" in os.environ:  # one element's own id can stand for the whole array
        job = f"{os.environ['SLURM_ARRAY_JOB_ID']}_{os.environ['SLURM_ARRAY_TASK_ID']}"
    log.warning("Requeueing job %s, which will resume where it stops", job)
    try:
        subprocess.run(["scontrol", "requeue", job], check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        log.warning("The job was not requeued: %s", error)


def _environment(trainer: Trainer) -> ClusterEnvironment:
    return trainer._accelerator_connector.cluster_environment  # a single device's strategy has none
