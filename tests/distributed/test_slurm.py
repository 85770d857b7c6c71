"""SLURM's variables, signals and commands, as its manual describes them. No real SLURM takes part."""

import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
from lightning import Trainer
from runs import checkpoint_of, read, refusal, small_run, srs

from srs_lightning import Experiment, Policy, QModule, RewardModel, RolloutDataModule, SRSError
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.rollouts.sources import Sampled

ONE_TASK = {"SLURM_JOB_ID": 77, "SLURM_NTASKS": 1, "SLURM_PROCID": 0, "SLURM_LOCALID": 0, "SLURM_NODEID": 0}
FOUR_TASKS = ONE_TASK | {"SLURM_NTASKS": 4, "SLURM_NTASKS_PER_NODE": 4, "SLURM_STEP_ID": 0}


@pytest.fixture
def job(monkeypatch, tmp_path):
    def job(variables):
        monkeypatch.chdir(tmp_path)
        for name, value in variables.items():
            monkeypatch.setenv(name, str(value))

    return job


@pytest.fixture
def commands(monkeypatch, tmp_path):
    """Stand-ins for srun and scontrol, and a way to read how they were called."""
    calls = tmp_path / "calls"
    calls.touch()
    for name, then in (("scontrol", ""), ("srun", 'exec sleep "${STEP_SECONDS:-0}"')):
        (tmp_path / name).write_text(f'#!/bin/sh\necho {name} "$@" >>{calls}\n{then}\n')
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    return lambda: calls.read_text().splitlines()


@pytest.fixture(scope="module")
def other(tiny, tmp_path_factory):
    run = small_run(tiny, tmp_path_factory.mktemp("other")) | {"trainer.max_epochs": 1, "max_new_tokens": 2}
    srs("fit", run)
    return run


def test_another_runs_hpc_checkpoint_is_not_loaded(other, job, tmp_path, capsys):
    job(ONE_TASK)
    shutil.copy(checkpoint_of(other), "hpc_ckpt_1.ckpt")
    srs("test", other | {"out": "run", "data.test_limit": 1})
    assert not {"cd", "srs-cd"} & set(read(tmp_path / "run")["methods"])
    assert "another run's" in refusal(capsys, "fit", other | {"out": "."})


def test_ones_own_trainer_resumes_from_its_own_hpc_checkpoint_alone(tiny, other, job, tmp_path):
    def fit(out, epochs):
        run = Experiment(Policy(tiny.policy()), RewardModel(tiny.reward()), tmp_path / out, 2)
        trainer = Trainer(max_epochs=epochs, accelerator="cpu", logger=False, enable_checkpointing=False)
        trainer.fit(QModule(), RolloutDataModule(run, str(other["data.train"]), samples=2, held_out=2))
        return trainer

    job(ONE_TASK)
    fit("a", 1).save_checkpoint("hpc_ckpt_1.ckpt")
    assert fit("a", 2).ckpt_path.endswith("hpc_ckpt_1.ckpt")
    with pytest.raises(SRSError, match="another run's"):
        fit("b", 2)


@pytest.mark.parametrize(
    "variables",
    [
        ONE_TASK,
        ONE_TASK | {"SLURM_NTASKS_PER_NODE": 1},
        ONE_TASK | {"SLURM_NTASKS": 8, "ENVIRONMENT": "BATCH"},  # the script itself, without srun
        ONE_TASK | {"SLURM_JOB_NAME": "interactive"},
    ],
)
def test_a_lone_task_starts_its_own_ranks(tiny, job, variables):
    job(variables)
    models = [f"--policy={tiny.policy()}", f"--reward={tiny.reward()}"]
    strategy = RunCLI("fit", "", [*models, "--trainer.accelerator=cpu", "--trainer.devices=4"]).trainer.strategy
    assert strategy.world_size == 4 and not strategy.cluster_environment.creates_processes_externally


@pytest.mark.parametrize(
    ("variables", "options", "fix"),
    [
        (FOUR_TASKS, {"trainer.devices": 2}, "Set `devices=4`"),
        (FOUR_TASKS | {"SLURM_NTASKS": 8, "SLURM_NNODES": 2}, {"trainer.devices": 4}, "Set `num_nodes=2`"),
        (ONE_TASK | {"SLURM_NTASKS": 4}, {"trainer.devices": 4}, "--ntasks-per-node=4"),
        (ONE_TASK, {"trainer.num_nodes": 2}, "start srs with srun"),
    ],
)
def test_tasks_that_do_not_match_the_ranks_are_refused(other, job, capsys, variables, options, fix):
    job(variables)
    assert fix in refusal(capsys, "fit", other | {"out": "run"} | options)


@pytest.mark.parametrize(
    ("array", "name"), [({}, "77"), ({"SLURM_ARRAY_JOB_ID": 70, "SLURM_ARRAY_TASK_ID": 3}, "70_3")]
)
def test_the_warning_signal_requeues_the_job_while_it_samples(other, job, commands, monkeypatch, array, name):
    job(ONE_TASK | array)
    sample = Sampled.responses
    monkeypatch.setattr(Sampled, "responses", lambda *given: signal.raise_signal(signal.SIGUSR1) or sample(*given))
    srs("fit", other | {"out": "run", "data.shard_size": 8})
    assert commands() == [f"scontrol requeue {name}"] and not list(Path().rglob("hpc_ckpt*"))


def test_the_example_job_is_requeued_before_its_time_limit_and_goes_on(job, commands):
    job(FOUR_TASKS | {"SLURM_NNODES": 1})
    script = Path(__file__).parents[2] / "scripts/slurm.sbatch"
    assert "\n#SBATCH --signal=B:USR1@" in script.read_text()
    first = subprocess.Popen(["bash", script], env=os.environ | {"STEP_SECONDS": "60"}, start_new_session=True)
    try:
        while not commands() and first.poll() is None:
            time.sleep(0.01)
        first.send_signal(signal.SIGUSR1)
        first.wait(30)
    finally:
        os.killpg(first.pid, signal.SIGKILL)
    subprocess.run(["bash", script], check=True)
    interrupted, requeue, fit, test = commands()
    assert requeue == "scontrol requeue 77" and interrupted == fit and "srs fit" in fit and "srs test" in test
