"""The additive Q against the paper's form on three rewards, as in docs/additive-q.md.

It takes the inputs of prepare_study.py and shares the study's samples. A second run keeps what the first one finished.
"""

import logging
import re
from pathlib import Path

import numpy as np
from jsonargparse import auto_cli
from measuring import table
from q_trials import Trials

from srs_lightning import Experiment, FunctionReward, Policy, RewardModel
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.demo.sentiment import sentiment
from srs_lightning.results.intervals import mean_interval

PAPER_SETTINGS = [
    {"hidden_sizes": [], "learning_rate": 1e-3, "td_lambda": 0.9},
    {"hidden_sizes": [64], "learning_rate": 1e-3, "td_lambda": 0.0},
    {"hidden_sizes": [64], "learning_rate": 1e-3, "td_lambda": 0.9},
    {"hidden_sizes": [64], "learning_rate": 1e-3, "td_lambda": 1.0},
    {"hidden_sizes": [256], "learning_rate": 3e-4, "td_lambda": 0.9},
]


def long_words(prompts: list, responses: list[str]) -> list[int]:
    return [len(re.findall(r"[^\W\d]{9,}", response)) for response in responses]


def compare(
    study: Path = Path("runs/study"),
    out: Path = Path("runs/study-q"),
    train: int = 256,
    test: int = 200,
    new_tokens: int = 32,
    kl: float = 0.15,
) -> None:
    """Print the table as Markdown, with 95% intervals.

    Args:
        study: The study's folder, in which prepare_study.py made the inputs.
        out: The folder for heads and responses.
        train: How many prompts train Q. A quarter as many more validate it.
        test: How many test prompts compare the forms.
        new_tokens: The longest response.
        kl: The nats that a token spends.
    """
    quiet_libraries()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    inputs = study / "inputs"
    policy = Policy(inputs / "policy")
    data = {part: str(inputs / f"{part}.jsonl") for part in ("train", "test")}
    data |= {"train_limit": train + train // 4, "held_out": train // 4, "samples": 8, "temperature": 0.8}
    data |= {"store": str(study / "rollouts"), "shard_size": 16}
    rewards = {"sentiment": FunctionReward(sentiment), "long words": FunctionReward(long_words)}
    rewards["preference head"] = RewardModel(inputs / "preference")
    rows = [
        [name, *_cells(Trials(Experiment(policy, reward, out, new_tokens), data), kl, test)]
        for name, reward in rewards.items()
    ]
    header = ["reward", "the paper's Q", "the additive Q", "difference", "val/order", "KL", "the paper's best settings"]
    table(header, rows)


def _cells(trials: Trials, kl: float, count: int) -> list[str]:
    best_settings = max(PAPER_SETTINGS, key=lambda settings: trials.fit(settings).order)
    fits = [trials.fit(best_settings), trials.fit({"additive": True})]
    base, decoded = trials.decode(None, kl, count), [trials.decode(fit.head, kl, count) for fit in fits]
    # Calibration only comes near the budget. A gain grows about as the root of the KL, so it is scaled by that.
    paper, additive = ((each.rewards - base.rewards) * np.sqrt(kl / each.kl) for each in decoded)
    cells = [mean_interval(gains).format("+.2f") for gains in (paper, additive, additive - paper)]
    cells += [" and ".join(f"{fit.order:.2f}" for fit in fits), " and ".join(f"{each.kl:.3f}" for each in decoded)]
    return [*cells, str(best_settings)]


if __name__ == "__main__":
    auto_cli(compare, as_positional=False)
