"""Real kills, and two real ranks."""

import itertools
import os
import signal
import subprocess

import pytest
import torch
from runs import (
    ENVIRONMENT,
    SRS_COMMAND,
    flags,
    processes,
    read,
    small_run,
    srs,
    tested,
    tokens,
    weights,
    write_prompts,
)
from safetensors.torch import load_file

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


def on_two_ranks(command, settings):
    words = [*SRS_COMMAND, command, *flags(settings | TWO_RANKS)]
    return subprocess.run(
        words, env=ENVIRONMENT | {"GLOO_SOCKET_IFNAME": "lo"}, capture_output=True, text=True, timeout=400
    )


def rollout_tokens(run):
    return [load_file(path)["tokens"].tolist() for path in sorted(run["out"].glob("rollouts/*/shard*"))]


@pytest.fixture(scope="module")
def straight(tiny, tmp_path_factory):
    # The last batch has one response, so that a second rank gets none.
    run = small_run(tiny, tmp_path_factory.mktemp("straight")) | {"decoding.sample": True, "data.batch_size": 17}
    srs("fit", run)
    srs("test", tested(run))
    return run


def test_runs_that_are_killed_again_and_again_end_as_one_that_was_not(straight, tmp_path):
    run = straight | {"out": tmp_path}
    for command, settings, writes in (("fit", run, 4), ("test", tested(run), 10)):
        kills, done = 0, {}
        while killed(command, settings, writes + kills):
            kills += 1
            assert kills < 12 and done.items() <= finished_work(tmp_path).items()
            done = finished_work(tmp_path)
        assert kills >= 3
    assert all(torch.equal(tensor, weights(straight)[key]) for key, tensor in weights(run).items())
    assert read(tmp_path, "training.json") == read(straight["out"], "training.json")
    assert tokens(tmp_path) == tokens(straight["out"]) and read(tmp_path)["methods"] == read(straight["out"])["methods"]
    assert not list(tmp_path.glob("rollouts/*/.*.partial"))


def terminated_while_decoding(settings):
    os.fsync = lambda descriptor: os.kill(os.getpid(), signal.SIGTERM)
    srs("test", settings)


def test_sigterm_is_not_put_off(straight, tmp_path):
    assert exit_code(terminated_while_decoding, straight | {"out": tmp_path}) == -signal.SIGTERM


def test_two_ranks_take_over_from_one_and_get_the_same_results(straight, tmp_path):
    run = straight | {"out": tmp_path}
    assert killed("fit", run, 3)
    fit = on_two_ranks("fit", run)
    assert fit.returncode == 0, fit.stderr
    assert rollout_tokens(run) == rollout_tokens(straight)
    assert all(torch.allclose(tensor, weights(straight)[key], atol=1e-3) for key, tensor in weights(run).items())
    assert read(tmp_path, "training.json")["epochs"][-1] == pytest.approx(
        read(straight["out"], "training.json")["epochs"][-1], abs=1e-2
    )

    assert killed("test", tested(run), 4)
    test = on_two_ranks("test", tested(run) | {"decoding.batch_size": 4})
    assert test.returncode == 0 and test.stdout.count("Report:") == 1, test.stderr
    assert tokens(tmp_path) == tokens(straight["out"])
    for method, figures in read(straight["out"])["methods"].items():
        assert read(tmp_path)["methods"][method]["n"] == 5
        assert read(tmp_path)["methods"][method]["reward"] == pytest.approx(figures["reward"], abs=1e-4)


def test_one_prompt_on_two_ranks_counts_once(straight, tmp_path):
    result = on_two_ranks("test", straight | {"out": tmp_path, "data.test": write_prompts(tmp_path / "one.jsonl", 1)})
    assert result.returncode == 0, result.stderr
    assert read(tmp_path)["methods"]["args"]["n"] == 1 and read(tmp_path)["methods"]["args"]["reward"]["low"] is None


def test_bad_input_on_two_ranks_ends_both_without_a_traceback(straight, tmp_path):
    result = on_two_ranks("fit", straight | {"out": tmp_path, "reward": "plugins:not_a_number"})
    assert result.returncode != 0 and "gave NaN" in result.stderr and "Traceback" not in result.stderr
