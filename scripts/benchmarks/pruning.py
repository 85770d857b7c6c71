"""How much of a guide's gain in reward is left when `min_p` prunes its candidates.

    python scripts/benchmarks/pruning.py --prompts shp_prompts.jsonl

Every method answers the same prompts greedily, and is scored by the reward that guides it.
"""

from collections.abc import Callable
from functools import partial

import numpy as np
from jsonargparse import auto_cli
from measuring import table
from scipy.stats import bootstrap
from workload import cut

from srs_lightning import ARGS, CD, Policy, RewardModel, generate, read_prompts
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.decoding.guide import Guide
from srs_lightning.demo.models import fastest_dtype, policy_folder, reward_folder
from srs_lightning.results.intervals import mean_interval


def compare(
    prompts: str,
    min_p: tuple[float, ...] = (0.02, 0.1),
    count: int = 300,
    context: int = 80,
    new_tokens: int = 32,
    strength: float = 0.5,
    checkpoint: str | None = None,
    model: str | None = None,
    reward: str | None = None,
    dtype: str | None = None,
) -> None:
    """Print each setting's gain over the base policy, with paired 95% intervals, as Markdown.

    Args:
        prompts: A file or data set of prompts.
        min_p: The settings to hold against no pruning.
        count: How many of the prompts to use.
        context: A prompt that is longer, with its template, loses its beginning.
        new_tokens: The longest response.
        strength: The strength of ARGS.
        checkpoint: One that `srs fit` wrote, to compare CD as well.
        model: The policy. By default the demo's.
        reward: The reward model. By default the demo's.
        dtype: By default bfloat16 if the hardware has it.
    """
    quiet_libraries()
    dtype = dtype or fastest_dtype()
    policy, scorer = Policy(model or policy_folder(), dtype=dtype), RewardModel(reward or reward_folder(), dtype=dtype)
    asked = [cut(policy, prompt, context) for prompt in read_prompts(prompts)[:count]]
    guides: dict[str, Callable[..., Guide]] = {"ARGS": partial(ARGS, scorer, strength=strength)}
    if checkpoint:
        guides["CD"] = partial(CD.from_checkpoint, checkpoint)

    def run(guide: Guide | None) -> tuple[np.ndarray, list[str]]:
        before = policy.backbone.tokens_run + scorer.backbone.tokens_run
        results = generate(policy, asked, guide, new_tokens, progress=True)
        tokens = policy.backbone.tokens_run + scorer.backbone.tokens_run - before
        cost = tokens / sum(len(result.token_ids) for result in results)
        rewards = scorer.score(asked, [result.text for result in results]).numpy()
        return rewards, [f"{np.mean([result.nll for result in results]):.2f}", f"{cost:.1f}"]

    base, figures = run(None)
    rows = [["base", "", "", *figures]]
    for name, make in guides.items():
        whole, figures = run(make())
        rows.append([name, _gain(whole - base), "", *figures])
        for least in min_p:
            pruned, figures = run(make(min_p=least))
            rows.append(
                [f"{name}, `min_p={least}`", _gain(pruned - base), _share(pruned - base, whole - base), *figures]
            )
    title = f"{len(asked)} prompts, {new_tokens} new tokens"
    table([title, "reward over base", "share of the gain", "NLL", "tokens run for each made"], rows)


def _gain(differences: np.ndarray) -> str:
    gain = mean_interval(differences)
    return f"{gain.mean:+.2f} [{gain.low:+.2f}, {gain.high:+.2f}]"


def _share(part: np.ndarray, whole: np.ndarray) -> str:
    """A ratio of means, with a bootstrap over prompts."""
    if mean_interval(whole).low <= 0:
        return "no clear gain to share"

    def ratio(top: np.ndarray, bottom: np.ndarray, axis: int = -1) -> np.ndarray:
        return top.mean(axis) / bottom.mean(axis)

    low, high = bootstrap((part, whole), ratio, paired=True, method="percentile", rng=0).confidence_interval
    return f"{ratio(part, whole):.0%} [{low:.0%}, {high:.0%}]"


if __name__ == "__main__":
    auto_cli(compare, as_positional=False)
