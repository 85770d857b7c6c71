"""Real kills, and real ranks on one node or several."""

import itertools
import math
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import pytest
import torch
from runs import (
    ENVIRONMENT,
    SRS_COMMAND,
    flags,
    logged,
    on_two_ranks,
    processes,
    read,
    run_each,
    run_together,
    small_run,
    srs,
    tested,
    tokens,
    weights,
    write_prompts,
)
from runtimes import free_port
from safetensors.torch import load_file

from srs_lightning.distributed.folder_lock import owning

pytestmark = pytest.mark.slow

TWO_RANKS = {"trainer.devices": 2}


def die_while_writing(command, settings, writes):
    count = itertools.count()
    os.fsync = lambda descriptor: next(count) == writes and os.kill(os.getpid(), signal.SIGKILL)
    srs(command, settings)


def exit_code(function, *arguments):
    process = processes().Process(target=function, args=arguments)
    process.start()
    process.join(120)
    return process.exitcode


def killed(command, settings, writes):
    """Whether SIGKILL struck in the middle of the file after `writes` whole ones, or the command finished first."""
    code = exit_code(die_while_writing, command, settings, writes)
    assert code in (0, -signal.SIGKILL)
    return code != 0


def finished_work(out):
    return {
        path: path.stat().st_mtime_ns
        for pattern in ("rollouts/**/shard*", "cache/*/*/*.json")
        for path in out.glob(pattern)
    }


def launched_by_lightning(command, settings, **variables):
    environment = ENVIRONMENT | {"GLOO_SOCKET_IFNAME": "lo", **variables}
    return run_together("srs_lightning", [command, *flags(settings | TWO_RANKS)], [environment])


def rollout_tokens(run):
    return [load_file(path)["tokens"].tolist() for path in sorted(run["out"].glob("rollouts/*/shard*"))]


def weight_gap(run, other):
    """Relative, over all weights: Adam magnifies the rounding of a single gradient that is close to 0."""
    first, second = (torch.cat([tensor.flatten() for tensor in weights(each).values()]) for each in (run, other))
    return (first - second).norm() / second.norm()


@pytest.fixture(scope="module")
def straight(tiny, tmp_path_factory):
    # The last batch has one response, so that a second rank gets none.
    run = small_run(tiny, tmp_path_factory.mktemp("straight")) | {"decoding.sample": True, "data.batch_size": 17}
    run |= {"args.shapers": ["vanilla"], "cd.shapers": ["srs"]}
    srs("fit", run)
    srs("test", tested(run))
    return run


def test_runs_that_are_killed_again_and_again_end_as_one_that_was_not(straight, tmp_path):
    run = straight | {"out": tmp_path}
    for command, settings, writes in (("fit", run, 4), ("test", tested(run), 7)):
        kills, done = 0, {}
        while killed(command, settings, writes * (kills + 1)):
            kills += 1
            assert kills < 12 and done.items() <= finished_work(tmp_path).items()
            done = finished_work(tmp_path)
        assert kills >= 2
    assert all(torch.equal(tensor, weights(straight)[key]) for key, tensor in weights(run).items())
    assert read(tmp_path, "training.json") == read(straight["out"], "training.json")
    assert tokens(tmp_path) == tokens(straight["out"]) and read(tmp_path)["methods"] == read(straight["out"])["methods"]
    assert not list(tmp_path.glob("rollouts/*/.*.partial"))


def terminated_while_decoding(settings):
    os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGTERM)
    srs("test", settings)


def test_sigterm_is_not_put_off(straight, tmp_path):
    assert exit_code(terminated_while_decoding, straight | {"out": tmp_path}) == -signal.SIGTERM


def test_two_ranks_take_over_a_fit_from_one_and_get_the_same_heads(straight, tmp_path):
    run = straight | {"out": tmp_path}
    assert killed("fit", run, 3)
    fit = on_two_ranks("fit", run)
    assert fit.returncode == 0, fit.stderr
    assert rollout_tokens(run) == rollout_tokens(straight)
    assert weight_gap(run, straight) < 1e-3
    assert read(tmp_path, "training.json")["epochs"][-1] == pytest.approx(
        read(straight["out"], "training.json")["epochs"][-1], abs=1e-2
    )

    last = read(tmp_path, "training.json")["epochs"][-1]
    shutil.rmtree(tmp_path / "logs")
    validation = on_two_ranks("validate", tested(run))
    assert validation.returncode == 0, validation.stderr
    assert logged(tmp_path)["val/td_error/srs"] == pytest.approx(last["val/td_error/srs"], rel=1e-4)


def test_an_additive_q_goes_on_from_a_kill_on_two_ranks_and_ends_as_on_one(straight, tmp_path):
    # A batch has five prompts, and the last has one, so that the second rank gets none.
    alone = straight | {"out": tmp_path / "one", "model.additive": True, "model.prefix_stride": 2}
    alone["model.learning_rate"] = None
    alone |= {"data.batch_size": 15, "data.store": straight["out"] / "rollouts"}
    shared = alone | {"out": tmp_path / "two", "data.store": tmp_path / "store"}
    srs("fit", alone)
    while not (shared["out"] / "checkpoints/last.ckpt").exists():
        assert killed("fit", shared, 6)
    fit = on_two_ranks("fit", shared)
    assert fit.returncode == 0 and "Resuming from" in fit.stderr, fit.stderr
    for key, tensor in weights(alone).items():
        assert torch.allclose(weights(shared)[key], tensor, atol=1e-4), key
    assert read(shared["out"], "training.json")["epochs"][-1] == pytest.approx(
        read(alone["out"], "training.json")["epochs"][-1], abs=1e-4
    )


def test_one_prompt_on_the_two_ranks_of_a_lone_slurm_task_counts_once(straight, tmp_path):
    run = straight | {"out": tmp_path, "data.test": write_prompts(tmp_path / "one.jsonl", 1)}
    result = launched_by_lightning("test", run, SLURM_NTASKS="1", SLURM_PROCID="0", SLURM_LOCALID="0", SLURM_NODEID="0")
    assert result.returncode == 0, result.stderr
    assert read(tmp_path)["methods"]["args"]["n"] == 1 and read(tmp_path)["methods"]["args"]["reward"]["low"] is None


def test_bad_input_on_two_ranks_ends_both_without_a_traceback(straight, tmp_path):
    result = launched_by_lightning("fit", straight | {"out": tmp_path, "reward": "plugins:not_a_number"})
    assert result.returncode != 0 and "gave NaN" in result.stderr and "Traceback" not in result.stderr


def on_nodes(count, command, settings, slurm=False, **variables):
    """Each node's exit code and messages. A node is a process that no other has started, and they meet on loopback."""
    variables |= {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "GLOO_SOCKET_IFNAME": "lo"}

    def place(rank):
        task = {"NTASKS": count, "NTASKS_PER_NODE": 1, "NNODES": count, "PROCID": rank, "NODEID": rank, "LOCALID": 0}
        return {f"SLURM_{name}": str(value) for name, value in task.items()} if slurm else {"NODE_RANK": str(rank)}

    words = [command, *flags(settings | {"trainer.num_nodes": count})]
    nodes = run_each("srs_lightning", words, [place(rank) | variables for rank in range(count)], seconds=200)
    return [node.returncode for node in nodes], [node.stdout + node.stderr for node in nodes]


def test_three_nodes_get_the_results_of_one_process_from_two_uneven_shards(straight, tmp_path):
    run = straight | {"out": tmp_path, "data.shard_size": 7}
    codes, logs = on_nodes(3, "fit", run, slurm=True)
    assert codes == [0, 0, 0] and "8/8" in logs[0] and not any("Sampling" in log for log in logs[1:]), logs
    assert list(itertools.chain(*rollout_tokens(run))) == list(itertools.chain(*rollout_tokens(straight)))
    assert weight_gap(run, straight) < 1e-3

    assert killed("test", tested(run), 4)
    codes, logs = on_nodes(3, "test", tested(run), slurm=True)
    assert codes == [0, 0, 0] and "".join(logs).count("Report:") == 1, logs
    assert tokens(tmp_path) == tokens(straight["out"])
    for name in ("reward", "diversity"):  # the Metrics, synced over the ranks
        wanted = read(straight["out"])["methods"]["args"][name]
        assert read(tmp_path)["methods"]["args"][name] == pytest.approx(wanted, abs=1e-4)
        assert logged(tmp_path)[f"test/args/{name}_low"] == pytest.approx(wanted["low"], abs=1e-4)


def fail_on_one_node(prompts, responses):
    """A reward with which the other nodes are busy for an hour."""
    rank, fault = os.environ["FAULT"].split()
    if os.environ["NODE_RANK"] != rank:
        time.sleep(3600)
    if fault == "kill":
        os.kill(os.getpid(), signal.SIGKILL)
    return [math.sqrt(-1)] * len(responses)


@pytest.mark.parametrize(("fault", "message"), [("1 bug", "domain"), ("0 kill", "killed")])
def test_busy_nodes_end_with_the_error_of_one_that_fails(straight, tmp_path, fault, message):
    run = straight | {"out": tmp_path, "reward": "test_resuming:fail_on_one_node"}
    codes, logs = on_nodes(3, "fit", run, FAULT=fault)
    del codes[int(fault[0])], logs[int(fault[0])]
    assert codes == [1, 1] and all(message in log for log in logs), logs


def test_all_nodes_of_a_second_run_are_refused(straight, tmp_path):
    with owning(tmp_path):
        codes, logs = on_nodes(2, "fit", straight | {"out": tmp_path})
    assert codes == [1, 1] and all("another run is using" in log for log in logs), logs


def press_control_c(prompts, responses):
    if os.environ["LOCAL_RANK"] == "1":
        os.killpg(0, signal.SIGINT)
    time.sleep(3600)


def test_control_c_ends_both_ranks_and_frees_the_folder(straight, tmp_path):
    run = straight | TWO_RANKS | {"out": tmp_path, "reward": "test_resuming:press_control_c"}
    paths = os.pathsep.join([ENVIRONMENT["PYTHONPATH"], str(Path(__file__).parent)])
    result = subprocess.run(
        [*SRS_COMMAND, "fit", *flags(run)],
        env=ENVIRONMENT | {"GLOO_SOCKET_IFNAME": "lo", "PYTHONPATH": paths},
        capture_output=True,  # which waits for the child rank too
        text=True,
        timeout=200,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background job ignores it
    )
    assert result.returncode == 130 and "Traceback" not in result.stderr and "error" not in result.stderr, result.stderr
    assert not (tmp_path / ".locks/owner").exists()
