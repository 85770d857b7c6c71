"""DExperts' sentiment benchmark: every method in one table, and the race between Steer and GRPO.

The files hold a `prompt` and its `kind` on each line. A second run keeps what the first one finished, times included.
"""

import json
import random
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from grpo import Target, race
from jsonargparse import auto_cli
from measuring import kept, machine, seconds_to_model, srs, table

from srs_lightning import Policy
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.demo.sentiment import sentiment
from srs_lightning.files import read_json_lines, write_json_lines
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.results.intervals import mean_interval, proportion_interval
from srs_lightning.results.run_folder import read_file
from srs_lightning.results.schema import Results

KINDS = ("neutral", "negative")
_STEER_ALONE = ("--steer.shapers=[vanilla]", "--cd.shapers=[]", "--args.shapers=[]", "--decoding.best_of=null")
Row = dict[str, Any]


def benchmark(
    train: Path,
    test: Path,
    out: Path = Path("runs/dexperts"),
    count: int = 150,
    slow_count: int = 16,
    race_count: int = 96,
    learning_rates: tuple[float, ...] = (4e-3, 2e-3),
    most_times: float = 8,
    race_only: bool = False,
    seed: int = 0,
    more: tuple[str, ...] = (),
) -> None:
    """Print the tables as Markdown, with 95% intervals.

    Args:
        train: The benchmark's prompts to train on.
        test: Those to test on.
        out: The run's folder.
        count: How many test prompts of each kind.
        slow_count: The same for ARGS, which runs the classifier on every candidate.
        race_count: On how many unseen training prompts of each kind GRPO must reach Steer's share.
        learning_rates: GRPO's. The first gives its row in the table.
        most_times: GRPO trains for so many times as long as Steer took.
        race_only: Whether to stop after the race.
        seed: Of both sides. Give each seed a folder of its own.
        more: Further flags for `fit` and `test`.
    """
    quiet_libraries()
    print(machine())
    write_json_lines(out / "inputs/train.jsonl", read_json_lines(train))
    write_json_lines(out / "inputs/test.jsonl", _drawn(read_json_lines(test), count))
    write_json_lines(out / "inputs/slow.jsonl", _drawn(read_json_lines(test), slow_count))
    files = [f"--data.{part}={out}/inputs/{part}.jsonl" for part in ("train", "test")]
    common = ["--config=dexperts", f"--seed_everything={seed}", *files, *more]
    checkpoint = f"--ckpt_path={out}/checkpoints/last.ckpt"
    flags, alone = [*common, f"--out={out}"], [f"--run={out}", f"--data.test={out}/inputs/slow.jsonl", *_STEER_ALONE]
    ours = kept(out, "steer", lambda: seconds_to_model(out / "model", *common, *alone))
    run = Benchmark(flags)
    theirs, grpo = run.race(read_json_lines(train), race_count, ours, learning_rates, most_times)
    if race_only:
        return
    shaped = kept(out, "srs-steer", lambda: srs("fit", *flags, "--cd.shapers=[]"))
    both = kept(out, "cd", lambda: srs("fit", *flags))
    seconds = {"steer": f"{ours:.0f}", "srs-steer": f"{shaped:.0f} more"}
    seconds |= dict.fromkeys(["cd", "srs-cd"], f"{both:.0f} more")
    rows = []
    for name, families in (("test", ["best-of-n", "steer", "cd"]), ("slow", ["args"])):
        methods = families + [f"srs-{family}" for family in families if family != "best-of-n"]
        own = [f"--data.test={out}/inputs/{name}.jsonl", f"--out={out / name}", f"--cache={out}/cache"]
        srs("test", *flags, *own, f"--evaluation.methods={json.dumps(methods)}", checkpoint)
        kinds = {row["prompt"]: row["kind"] for row in read_json_lines(out / f"inputs/{name}.jsonl")}
        cost = read_file(out / name, Results).cost
        for method in ["base", *methods]:
            generations = read_json_lines(out / name / f"generations/{method}.jsonl")
            rows.append(_cells(method, generations, kinds, seconds.get(method, ""), cost[method]["relative_seconds"]))
        if name == "test":
            generations = kept(out, f"grpo-{count}", partial(run.tuned_rows, grpo, list(kinds)))
            rows.append(_cells("GRPO", generations, kinds, f"{theirs:.0f}", 1))
    header = ["method", "prompts", *KINDS, "VADER", "perplexity", "distinct 1, 2, 3", "KL", "seconds to train", "cost"]
    table(header, rows)


class Benchmark:
    def __init__(self, flags: list[str]) -> None:
        cli = RunCLI("test", "", flags)
        self._run, self._data = cli.experiment, cli.datamodule

    def race(
        self, rows: list[Row], count: int, ours: float, learning_rates: tuple[float, ...], most_times: float
    ) -> tuple[float, Path]:
        """To Steer's share of positive continuations, on so many unseen rows of each kind."""
        seen = {prompt.text for prompt in (*self._data.train_prompts, *self._data.validation_prompts)}
        prompts = [row["prompt"] for row in _drawn([row for row in rows if row["prompt"] not in seen], count)]
        return race(self._target(prompts), self._data.train_prompts, ours, learning_rates, most_times)

    def tuned_rows(self, folder: Path, prompts: list[str]) -> list[Row]:
        """A fine-tuned model's responses, measured as `test` measures a guide's."""
        run, tuned, target = self._run, Policy(folder), self._target(prompts)
        point, sampling = target.measure(tuned), run.decoding.plan(run.max_new_tokens).sampling
        kl = []
        for logits, base in zip(target.logits(tuned, point), target.logits(run.policy, point), strict=True):
            own = sampling.log_probs(logits)
            kl.append((own.exp() * (own - base.log_softmax(-1))).nansum().item())
        nll = [losses.mean().item() for losses in target.losses(point)]
        columns = {"prompt": prompts, "response": point["responses"], "reward": point["rewards"], "nll": nll, "kl": kl}
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]

    def _target(self, prompts: list[str]) -> Target:
        return Target(self._run, as_prompts(prompts), lambda rewards: rewards > 0)


def _drawn(rows: list[Row], count: int) -> list[Row]:
    """So many of each kind. A smaller draw is part of a larger one."""
    rows = random.Random(0).sample(rows, len(rows))
    return [row for kind in KINDS for row in [each for each in rows if each["kind"] == kind][:count]]


def _cells(method: str, rows: list[Row], kinds: dict[str, str], seconds: str, cost: float) -> list[str]:
    def share(flags: list[bool]) -> str:
        found = proportion_interval(sum(flags), len(flags))
        return f"{found.mean:.0%} [{100 * found.low:.0f}, {100 * found.high:.0f}]"

    def distinct(size: int) -> str:
        texts = [row["response"].split() for row in rows]
        grams = [tuple(text[at : at + size]) for text in texts for at in range(len(text) - size + 1)]
        return f"{len(set(grams)) / max(len(grams), 1):.2f}"

    positive = [share([row["reward"] > 0 for row in rows if kinds[row["prompt"]] == kind]) for kind in KINDS]
    vader = share([score > 0 for score in sentiment([""] * len(rows), [row["response"] for row in rows])])
    nll, kl = (mean_interval(row[name] for row in rows) for name in ("nll", "kl"))
    perplexity = f"{np.exp(nll.mean):.1f} [{np.exp(nll.low):.1f}, {np.exp(nll.high):.1f}]"
    figures = [
        *positive,
        vader,
        perplexity,
        ", ".join(map(distinct, (1, 2, 3))),
        f"{kl.mean:.1f} ± {kl.high - kl.mean:.1f}",
    ]
    return [method, str(len(rows)), *figures, seconds, f"{cost:.1f}"]


if __name__ == "__main__":
    auto_cli(benchmark)
