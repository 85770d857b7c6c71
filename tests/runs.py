"""Running the command line on tiny models, and reading what it writes."""

import csv
import json
import multiprocessing
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from unittest.mock import patch

import torch

from srs_lightning.cli import main

SRS_COMMAND = [sys.executable, "-m", "srs_lightning"]
ENVIRONMENT = {**os.environ, "PYTHONPATH": os.pathsep.join(map(str, Path(__file__).parents[:2]))}


def processes():
    """Makes processes that have imported the package already, which saves each several seconds."""
    context = multiprocessing.get_context("forkserver")
    context.set_forkserver_preload(
        ["srs_lightning.cli.commands.runs", "transformers.models.llama.modeling_llama", "pytest"]
    )
    return context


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


def srs(command, settings, *more, draw=False):
    """A report's plots are built, but only rendered with `draw` or by `srs report`, since that is a third of a run."""
    with ExitStack() as patches:
        if command in ("test", "sweep", "frontier", "agreement", "steer") and not draw:
            patches.enter_context(patch("srs_lightning.reporting.render.page.inline_svg", lambda *_: ""))
            patches.enter_context(patch("srs_lightning.reporting.sections.frontier_plots.save_figure"))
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


def generations(out):
    return {
        path.stem: [json.loads(line) for line in path.read_text().splitlines()]
        for path in (out / "generations").glob("*.jsonl")
    }


def tokens(out):
    return {method: [(row["id"], row["token_ids"]) for row in rows] for method, rows in generations(out).items()}


def logged(out):
    """The last value of each figure in the run's CSV logs."""
    rows = [row for path in sorted(out.glob("logs/*/metrics.csv")) for row in csv.DictReader(path.open())]
    return {name: float(value) for row in rows for name, value in row.items() if value}


def snapshot(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file() and ".locks" not in path.parts}
