"""The ablation in docs/steer.md: one round of Steer at the strength 1, with one part changed at a time.

It uses the settings and the wishes of steer_study.py. A second run keeps the cells that the first one finished.
"""

import argparse
import json
from contextlib import nullcontext
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from unittest.mock import patch

import torch
from lightning import Trainer
from steer_study import WISHES

from srs_lightning import Steer, SteerModule
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.files import write_json
from srs_lightning.results.intervals import mean_interval
from srs_lightning.training.steer import values
from srs_lightning.training.steer.sampling import Shard
from srs_lightning.training.steer.validation import Validation, kl_a_token

# Each row's changes to `steer`, and to the code.
ROWS = {
    "as it is": ({}, nullcontext),
    "the reward": ({"values": "reward"}, nullcontext),
    "a critic": ({"values": "critic"}, nullcontext),
    "two rounds": ({"rounds": 2}, nullcontext),
    "no mean values": ({}, lambda: patch.object(values, "mean_values", lambda shards, scored, size: torch.zeros(size))),
    "may end at a colon": ({}, lambda: patch.object(values, "announces", lambda text: False)),
    "end not held": ({"guards": ["fluency"]}, nullcontext),
    "temperature 1": ({"guards": ["length"]}, nullcontext),
}
NOT_DECODED = ("end not held", "temperature 1")  # short greedy responses cannot show what these two are for
QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"], False)


class Wish:
    def __init__(self, flags: list[str], count: int) -> None:
        self._cli, self._count = RunCLI("fit", "", flags), count
        self._run = self._cli.experiment

    def measure(self, row: str) -> dict:
        changes, patched = ROWS[row]
        run = replace(self._run, steer=replace(self._run.steer, **{"rounds": 1} | changes))
        module = SteerModule()
        with patched(), patch.object(SteerModule, "_choose_strengths"):
            Trainer(max_epochs=-1, limit_val_batches=0, **QUIET).fit(module, datamodule=self._cli.new_data(run))
        cell = self._on_samples(module.guide(), module.teachers["vanilla"].shards[0])
        if row in NOT_DECODED:
            return cell
        rows = self._test.measure(self._test.decode(module.guide()))
        gains = [after["reward"] - before["reward"] for before, after in zip(self._test.base, rows, strict=True)]
        stalls = self._test.changes(rows).figures["stalls"].after.mean
        return cell | {"gains": gains, "kl": kl_a_token(rows), "stalls": stalls}

    @cached_property
    def _test(self) -> Validation:
        prompts = self._cli.datamodule.test_prompts
        return Validation(self._run, prompts[:: max(len(prompts) // self._count, 1)][: self._count], self._count)

    @torch.inference_mode()
    def _on_samples(self, guide: Steer, shard: Shard) -> dict:
        """At the steps of the base's samples: the NLL that sampling adds, and the multiple of the chance to end."""
        policy, sums = self._run.policy, torch.zeros(3)
        steered_logits, ends = guide.logits_of(policy), sorted(policy.detokenizer.end_tokens)
        states = shard.states(torch.arange(min(int(shard.lengths.sum()), 2048)))
        for part in states.split(128):
            base, steered = policy.logits(policy.last_mlp(part)).log_softmax(-1), steered_logits(part).softmax(-1)
            sums += torch.stack(
                [((base.exp() - steered) * base).sum(), steered[:, ends].sum(), base[:, ends].exp().sum()]
            )
        return {"added_nll": sums[0].item() / len(states), "ending": (sums[1] / sums[2]).item()}


def describe(cell: dict, default: dict) -> str:
    parts = [f"added NLL {cell['added_nll']:+.2f}", f"ending {cell['ending']:.2f} times"]
    if "gains" in cell:
        difference = mean_interval(ours - usual for ours, usual in zip(cell["gains"], default["gains"], strict=True))
        parts += [
            f"gain {mean_interval(cell['gains']).format('.2f')}",
            f"less the default's {difference.format('+.2f')}",
        ]
        parts += [f"KL {cell['kl']:.3f}", f"{cell['stalls']:.0%} stop at a colon"]
    return ", ".join(parts)


if __name__ == "__main__":
    configs = {name: ["--config=steer-study", flags[0]] for name, flags in WISHES.items()}
    configs["classifier"] = ["--config=dexperts", "--steer.shapers=[vanilla]"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wishes", nargs="+", choices=configs, default=list(configs))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--count", type=int, default=96, help="how many test prompts")
    parser.add_argument("--folder", type=Path, default=Path("runs/steer-ablation"))
    options = parser.parse_args()
    for name in options.wishes:
        wish, cells = Wish([*configs[name], f"--out={options.folder}"], options.count), {}
        for row in dict.fromkeys(["as it is", *options.rows]):
            if not (path := options.folder / f"{name}, {row}.json").exists():
                write_json(path, wish.measure(row))
            cells[row] = json.loads(path.read_text())
            print(f"{name}, {row}: {describe(cells[row], cells['as it is'])}", flush=True)
