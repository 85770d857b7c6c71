"""Running the command line on tiny models, and reading what it writes."""

import csv
import json
import multiprocessing
import os
import runpy
import ssl
import sys
import time
from contextlib import ExitStack, contextmanager
from functools import cache
from multiprocessing import forkserver
from pathlib import Path
from subprocess import CompletedProcess
from tempfile import TemporaryDirectory
from unittest.mock import patch

import torch
from runtimes import free_port

from srs_lightning.cli import main
from srs_lightning.cli.lightning_cli import RunCLI

SRS_COMMAND = [sys.executable, "-m", "srs_lightning"]
ENVIRONMENT = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2]))}


@contextmanager
def sharing_work():
    """Commands in one process share their parser and the system's certificates."""
    parsers, set_up = {}, RunCLI.setup_parser

    def setup_parser(cli, add_subcommands, options, *rest):
        if options["prog"] not in parsers:
            set_up(cli, add_subcommands, options, *rest)
            parsers[options["prog"]] = cli.parser
        cli.parser = parsers[options["prog"]]

    with (
        patch.object(RunCLI, "setup_parser", setup_parser),
        patch.object(ssl, "create_default_context", cache(ssl.create_default_context)),
    ):
        yield


def processes():
    """Makes processes that have imported the package already, which saves each several seconds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(["preloaded"])
    with patch.dict(os.environ, ENVIRONMENT):  # the server is not told of `sys.path`
        forkserver.ensure_running()
    return context


def _as_a_program(target, words, variables, logs):
    os.environ.update(variables)
    for descriptor, log in enumerate(logs, 1):
        os.dup2(os.open(log, os.O_WRONLY | os.O_CREAT), descriptor)
    sys.argv = [str(target), *map(str, words)]
    if isinstance(target, Path):
        sys.path.insert(0, str(target.parent))
        runpy.run_path(str(target), run_name="__main__")
    else:
        runpy.run_module(target, run_name="__main__", alter_sys=True)  # Lightning starts other ranks from `__main__`


def run_each(target, words, environments, seconds=400):
    """Like `subprocess.run` of a script or a module, in all environments at once, without the time to import it all."""
    with TemporaryDirectory() as folder:
        logs = [[Path(folder, f"{index}.{name}") for name in ("out", "err")] for index in range(len(environments))]
        started = [
            processes().Process(target=_as_a_program, args=(target, words, environment, files))
            for environment, files in zip(environments, logs, strict=True)
        ]
        for process in started:
            process.start()
        deadline = time.monotonic() + seconds
        for process in started:
            process.join(max(0, deadline - time.monotonic()))
            process.kill()
        return [
            CompletedProcess(words, process.exitcode, out.read_text(), err.read_text())
            for process, (out, err) in zip(started, logs, strict=True)
        ]


def run_together(target, words, environments=({},)):
    """`run_each`, as one result."""
    results = run_each(target, words, environments)
    code = next((each.returncode for each in results if each.returncode != 0), 0)
    return CompletedProcess(words, code, "".join(e.stdout for e in results), "".join(e.stderr for e in results))


def on_two_ranks(command, settings):
    """As torchrun starts them."""
    shared = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free_port()), "GLOO_SOCKET_IFNAME": "lo"}
    shared |= {"TORCHELASTIC_RUN_ID": "test", "WORLD_SIZE": "2", "LOCAL_WORLD_SIZE": "2", "GROUP_RANK": "0"}
    ranks = [shared | {"RANK": rank, "LOCAL_RANK": rank} for rank in "01"]
    return run_together("srs_lightning", [command, *flags(settings | {"trainer.devices": 2})], ranks)


def write_prompts(path, count, topic="train"):
    texts = [f"Question {i} on {topic}: why {'so ' * (i % 4)}?" for i in range(count)]
    path.write_text("".join(json.dumps({"prompt": text}) + "\n" for text in texts))
    return path


def flags(settings):
    """A dict of options as words. Strings and paths go as they are, and all else as JSON."""
    return [
        word
        for key, value in settings.items()
        for word in (f"--{key}", str(value) if isinstance(value, str | Path) else json.dumps(value))
    ]


@contextmanager
def without_drawing():
    """A report's plots are built and not rendered, which saves a third of a run."""
    with (
        patch("srs_lightning.reporting.render.page.inline_svg", lambda *_: ""),
        patch("srs_lightning.reporting.render.drawing.save_figure"),
        patch("srs_lightning.reporting.render.page.figure_files", lambda *_: {}),
    ):
        yield


@contextmanager
def without_page_and_logs():
    """The HTML page and the hundreds of logged values are another third of a small `srs test`."""
    with (
        patch("srs_lightning.reporting.render.page._render", lambda *_: ("", {})),
        patch("srs_lightning.evaluation.callbacks._logged_values", lambda *_: {}),
    ):
        yield


def srs(command, settings, *more, draw=None):
    """Run a command in this process, and unless `draw` is true leave out what few tests read.

    By default only `srs report` renders its plots, and `srs test` writes an empty page and logs nothing.
    """
    with ExitStack() as patches:
        if not (command == "report" if draw is None else draw):
            patches.enter_context(without_page_and_logs() if command == "test" else without_drawing())
        assert main([command, *flags(settings), *map(str, more)]) == 0


def refusal(capsys, command, settings, *more):
    """The message with which a command refuses."""
    capsys.readouterr()
    assert main([command, *flags(settings), *map(str, more)]) == 1
    message = capsys.readouterr().err.splitlines()[-1]
    assert message.startswith(f"srs {command}: error: ") and len(message) < 700
    return message


def small_run(tiny, folder):
    return {
        "policy": tiny.policy(),
        "reward": tiny.reward(),
        "embedder": None,
        "out": folder / "run",
        "max_new_tokens": 6,
        "data.train": write_prompts(folder / "train.jsonl", 8),
        "data.test": write_prompts(folder / "test.jsonl", 5, "test"),
        "data.held_out": 2,
        "data.samples": 3,
        "data.shard_size": 2,
        "data.batch_size": 4,
        "decoding.batch_size": 2,
        "decoding.best_of": 3,
        "args.strength": 2,
        "model.learning_rate": 0.01,
        "trainer.max_epochs": 3,
        "trainer.accelerator": "cpu",
    }


def checkpoint_of(run):
    return run["out"] / "checkpoints" / "last.ckpt"


def tested(run):
    return run | {"ckpt_path": checkpoint_of(run)}


tested.__test__ = False


def weights(run):
    return torch.load(checkpoint_of(run), weights_only=True)["state_dict"]


def read(out, name="results.json"):
    return json.loads((out / name).read_text())


def generations(out, folder="generations"):
    return {
        path.stem: [json.loads(line) for line in path.read_text().splitlines()]
        for path in (out / folder).glob("*.jsonl")
    }


def tokens(out, folder="generations"):
    return {name: [(row["id"], row["token_ids"]) for row in rows] for name, rows in generations(out, folder).items()}


def logged(out):
    """The last value of each metric in the run's CSV logs."""
    rows = [row for path in sorted(out.glob("logs/*/metrics.csv")) for row in csv.DictReader(path.open())]
    return {name: float(value) for row in rows for name, value in row.items() if value}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and ".locks" not in path.parts}
