"""The ablation in docs/steer.md: one round of Steer at the strength 1, with one part changed at a time.

It uses the settings and the wishes of steer_study.py. A second run keeps the cells that the first one finished.
"""

import argparse
import json
from contextlib import nullcontext
from dataclasses import replace
from functools import cache
from pathlib import Path
from statistics import fmean
from unittest.mock import patch

import torch
from lightning import Trainer
from steer_study import WISHES

from srs_lightning import SteerModule, generate
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.results.intervals import mean_interval
from srs_lightning.training.steer import target, values

# Each row's changes to `steer`, and to the code.
ROWS = {
    "as it is": ({}, nullcontext),
    "no mean values": ({}, lambda: patch.object(values, "mean_values", lambda shards, scored, size: torch.zeros(size))),
    "no focus": ({}, lambda: patch.object(target, "_FOCUS", 0)),
    "end not held": ({"guards": []}, nullcontext),
    "not sharpened": ({}, lambda: patch.object(target.Target, "keep_fluency")),
    "the reward": ({"values": "reward"}, nullcontext),
    "a critic": ({"values": "critic"}, nullcontext),
    "two rounds": ({"rounds": 2}, nullcontext),
}
QUIET = dict.fromkeys(["logger", "enable_progress_bar", "enable_checkpointing", "enable_model_summary"], False)


class Wish:
    def __init__(self, flags: list[str], count: int) -> None:
        self._cli = RunCLI("fit", "", flags)
        self._run, self._prompts = (
            self._cli.experiment,
            self._cli.datamodule.test_prompts[:: max(len(self._cli.datamodule.test_prompts) // count, 1)][:count],
        )

    def cell(self, row: str) -> str:
        """The gain with its 95% interval, the KL a token, and the changes in length and in NLL."""
        changes, patched = ROWS[row]
        run = replace(self._run, steer=replace(self._run.steer, **{"rounds": 1} | changes))
        module = SteerModule()
        with patched(), patch.object(SteerModule, "_choose_strengths"):
            Trainer(max_epochs=-1, limit_val_batches=0, **QUIET).fit(module, datamodule=self._cli.new_data(run))
        (rewards, tokens, kl, nll), (base_rewards, base_tokens, base_kl, base_nll) = map(
            self._measure, (module.guide(), None)
        )
        gain, spent = mean_interval((rewards - base_rewards).tolist()), kl / tokens - base_kl / base_tokens
        changes = f"{tokens / base_tokens - 1:+.0%}, {nll - base_nll:+.2f}"
        return f"{gain.mean:.2f} ± {gain.high - gain.mean:.2f}, {spent:.3f}, {changes}"

    @cache  # noqa: B019
    def _measure(self, guide):
        run, decoding = self._run, self._run.decoding
        options = {"sample": True, "top_p": decoding.top_p} if decoding.sample else {}
        results = generate(run.policy, self._prompts, guide, run.max_new_tokens, 64, measure_kl=True, **options)
        rewards = run.reward.score(self._prompts, [each.text for each in results])
        return (
            rewards,
            sum(len(each.token_ids) for each in results),
            sum(each.kl for each in results),
            fmean(each.nll for each in results),
        )


if __name__ == "__main__":
    configs = {name: ["--config=steer-study", flags[0]] for name, flags in WISHES.items()}
    configs["classifier"] = ["--config=dexperts", "--steer.shapers=[vanilla]"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--wishes", nargs="+", choices=configs, default=list(configs))
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--count", type=int, default=48, help="how many test prompts")
    parser.add_argument("--folder", type=Path, default=Path("runs/steer-ablation"))
    options = parser.parse_args()
    for name in options.wishes:
        wish = Wish([*configs[name], f"--out={options.folder}"], options.count)
        for row in options.rows:
            if not (path := options.folder / f"{name}, {row}.json").exists():
                path.write_text(json.dumps(wish.cell(row)))
            print(f"{name}, {row}: {json.loads(path.read_text())}", flush=True)
