"""The additive Q against the paper's form, and what shaping does for it, on the inputs of prepare_study.py.

    python scripts/benchmarks/q_forms.py --reward sentiment

It can be stopped at any time. Another run, with more prompts too, repeats nothing.
"""

import logging
from dataclasses import astuple, replace
from functools import partial
from pathlib import Path
from typing import Any, Literal

import numpy as np
import torch
from jsonargparse import auto_cli
from measuring import table
from q_trials import Decoded, Trials, q_values

from srs_lightning import Experiment, FunctionReward, Noise, Policy, RewardModel
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.demo.sentiment import sentiment
from srs_lightning.evaluation.selection import best_of_weights
from srs_lightning.results.intervals import mean_interval
from srs_lightning.training.q.metrics import pairwise_accuracy

ADDITIVE, WITH_PREFIXES = {"additive": True}, {"additive": True, "prefix_stride": 1}
PAPER = "the paper's"
PAPER_SETTINGS = [
    {"hidden_sizes": [], "learning_rate": 1e-3, "td_lambda": 0.9},
    {"hidden_sizes": [64], "learning_rate": 1e-3, "td_lambda": 0.0},
    {"hidden_sizes": [64], "learning_rate": 1e-3, "td_lambda": 0.9},
    {"hidden_sizes": [64], "learning_rate": 1e-3, "td_lambda": 1.0},
    {"hidden_sizes": [256], "learning_rate": 3e-4, "td_lambda": 0.9},
]


def compare(
    reward: Literal["sentiment", "preference"] = "sentiment",
    inputs: Path = Path("runs/study/inputs"),
    out: Path = Path("runs/study-q"),
    store: str | None = None,
    train: int = 256,
    test: int = 300,
    shaping_test: int = 150,
    sizes_test: int = 100,
    new_tokens: int = 48,
    kl: float = 0.15,
) -> None:
    """Print the tables as Markdown, with 95% intervals.

    Args:
        reward: The true reward. Prefixes are scored for sentiment alone.
        inputs: The folder that prepare_study.py made.
        out: The folder for heads and responses.
        store: The folder for rollouts. By default in `out`.
        train: How many prompts train Q. A quarter as many more validate it.
        test: How many test prompts compare the forms.
        shaping_test: How many compare the shapers.
        sizes_test: How many compare the numbers of training prompts, for sentiment alone.
        new_tokens: The longest response.
        kl: The nats that a token spends.
    """
    quiet_libraries()
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    scorer = FunctionReward(sentiment) if reward == "sentiment" else RewardModel(inputs / reward)
    data: dict[str, Any] = {part: str(inputs / f"{part}.jsonl") for part in ("train", "test")}
    data |= {"train_limit": train + train // 4, "held_out": train // 4, "samples": 6, "store": store}
    trials = Trials(Experiment(Policy(inputs / "policy"), scorer, out, new_tokens), data)
    forms = {PAPER: max(PAPER_SETTINGS, key=lambda settings: trials.fit(settings).order), "additive": ADDITIVE}
    forms |= {"additive, with prefixes": WITH_PREFIXES} if reward == "sentiment" else {}
    print(f"The best settings of the paper's form: {forms[PAPER]}")
    pairs_table(trials, forms, sizes := [max(1, train // 16), train // 4, train])
    forms_table(trials, forms, kl, test)
    shaping_table(trials, kl, shaping_test)
    if reward == "sentiment":
        sizes_table(trials, {name: forms[name] for name in (PAPER, "additive")}, sizes, kl, sizes_test)


def pairs_table(trials: Trials, forms: dict[str, dict], sizes: list[int]) -> None:
    groups = trials.rollouts.groups[1]

    def in_order(settings: dict, prompts: int) -> str:
        finals = torch.stack(
            [each[-1:].expand(3) for each in q_values(trials.fit(settings, prompts=prompts).head, groups)]
        )
        figures = pairwise_accuracy(finals, [group.rewards for group in groups])
        return f"{figures['order']:.0%} ± {100 * (figures['order'] - figures['order_low']):.0f}" if figures else ""

    rows = [[name, *(in_order(settings, size) for size in sizes)] for name, settings in forms.items()]
    table(["finished pairs in order, by training prompts", *map(str, sizes)], rows)


def forms_table(trials: Trials, forms: dict[str, dict], kl: float, count: int) -> None:
    base, rows = trials.decode(None, kl, count), []
    decoded = {name: trials.decode(trials.fit(settings).head, kl, count) for name, settings in forms.items()}
    scores = torch.stack([group.rewards for groups in trials.rollouts.groups for group in groups])
    best_of = [(best_of_weights(scores, n) * scores).sum(1).mean().item() for n in range(1, scores.shape[1] + 1)]
    for name, (rewards, spent) in decoded.items():
        gains, papers = (_gains(decoded[each], base, kl) for each in (name, PAPER))
        differences = [_interval(gains), _interval(gains - papers)]
        mean, low, high = (_matching_n(reward, best_of) for reward in astuple(mean_interval(rewards)))
        rows.append([name, f"{spent:.3f}", f"{rewards.mean():.2f}", *differences, f"{mean} [{low}, {high}]"])
    table(
        [f"SRS-CD, {len(base.rewards)} prompts", "KL", "reward", f"gain at {kl}", "less the paper's", "matching N"],
        rows,
    )
    print("Best-of-N on the stored prompts, from N = 1:", *(f"{reward:.2f}" for reward in best_of))


def sizes_table(trials: Trials, forms: dict[str, dict], sizes: list[int], kl: float, count: int) -> None:
    base = trials.decode(None, kl, count)

    def gain(settings: dict, prompts: int) -> str:
        return _interval(_gains(trials.decode(trials.fit(settings, prompts=prompts).head, kl, count), base, kl))

    rows = [[name, *(gain(settings, size) for size in sizes)] for name, settings in forms.items()]
    table([f"gain on {count} prompts, by training prompts", *map(str, sizes)], rows)


def _gains(decoded: Decoded, base: Decoded, kl: float) -> np.ndarray:
    """At the budget itself, taking a gain to grow as the root of the KL."""
    return (decoded.rewards - base.rewards) * (kl / decoded.kl) ** 0.5


def shaping_table(trials: Trials, kl: float, count: int) -> None:
    base, rows = trials.decode(None, kl, count), []
    gains = partial(_gains, base=base, kl=kl)
    for name, noise in {"the exact reward": Noise(), "5% outliers": Noise(outliers=0.05, outlier_std=20)}.items():
        guided = Trials(replace(trials.run, reward_noise=noise), trials.data)
        plain, shaped = (guided.decode(guided.fit(ADDITIVE, shaper).head, kl, count) for shaper in ("vanilla", "srs"))
        cells = [f"{gains(each).mean():+.2f} from {each.kl:.3f} nats" for each in (plain, shaped)]
        rows.append([name, *cells, _interval(gains(shaped) - gains(plain))])
    table([f"additive CD, {len(base.rewards)} prompts", "unshaped", "SRS", "difference"], rows)


def _matching_n(reward: float, best_of: list[float]) -> str:
    """Between two counts, the best of N rises about as log N."""
    if reward > best_of[-1]:
        return f"over {len(best_of)}"
    return f"{np.exp(np.interp(reward, best_of, np.log1p(range(len(best_of))))):.1f}"


def _interval(differences: np.ndarray) -> str:
    gain = mean_interval(differences)
    return f"{gain.mean:+.2f} [{gain.low:+.2f}, {gain.high:+.2f}]"


if __name__ == "__main__":
    auto_cli(compare, as_positional=False)
