"""From each method's outcome to what `results.json` holds."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from srs_lightning import __version__
from srs_lightning.decoding.settings import Variant
from srs_lightning.evaluation.matching import matching_n
from srs_lightning.evaluation.methods import BASE, Method
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.results.intervals import mean_interval, proportion_interval
from srs_lightning.rewards.noise import Noise
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.shaping import SRS

FORMAT_VERSION = 1

_CURVE_POINTS = 81

Table = Mapping[str, np.ndarray]
"""Each metric's value for each prompt."""


def summary(table: Table) -> dict[str, Any]:
    """Loops are rare, and Student's interval would say that none seen means none at all."""
    if len(looping := table["loops"]) == 1:
        return means(table)
    counted = proportion_interval(round(looping.sum()), len(looping)).as_dict()
    return means(table) | {"loops": counted | {"mean": float(looping.mean())}}


def means(table: Table) -> dict[str, Any]:
    return {metric: mean_interval(values).as_dict() for metric, values in table.items()}


def difference(table: Table, baseline: Table) -> dict[str, Any]:
    return means({metric: values - baseline[metric] for metric, values in table.items()})


def bases_of(methods: Sequence[Method], stand_in: Method | None) -> dict[str, str]:
    """The name of the base that decodes as each method does."""
    return {m.name: (stand_in if stand_in and m.choice.needs_sampling else BASE).name for m in methods if m != BASE}


def comparison(
    methods: Sequence[Method], outcomes: Mapping[str, Outcome], metrics: Sequence[str], stand_in: Method | None = None
) -> dict[str, Any]:
    """Every method's figures and paired differences. `stand_in` is the base of those that sample in a greedy run.

    They keep their difference from the greedy base too, which the first release's readers look for.
    """
    tables = {name: outcome.table(metrics) for name, outcome in outcomes.items()}
    bases = bases_of(methods, stand_in)

    def figures(*shown: Method) -> dict[str, Any]:
        return {m.name: {"n": len(outcomes[m.name].weights), **summary(tables[m.name])} for m in shown}

    def differences(method: Method) -> dict[str, Any]:
        others = dict.fromkeys([BASE.name, bases[method.name], method.family])
        return {n: difference(tables[method.name], tables[n]) for n in others if n in tables and n != method.name}

    return {
        "methods": figures(*methods),
        "baselines": figures(stand_in) if stand_in else {},
        "base_of": bases,
        "differences": {method.name: differences(method) for method in methods if method != BASE},
        "kl_is_bound": [m.name for m in methods if outcomes[m.name].is_bound and "kl" in metrics],
        "openings": {name: outcome.openings for name, outcome in outcomes.items()},
        "cost": {m.name: outcomes[m.name].cost.describe(outcomes[BASE.name].cost) for m in methods},
    }


def best_of_curve(
    curve: Mapping[int, Outcome], outcomes: Mapping[str, Outcome], metrics: Sequence[str]
) -> dict[str, Any]:
    """The expected best of each N, and the N that matches each of the `outcomes`."""
    rewards = {count: outcome.values("reward") for count, outcome in curve.items()}
    return {
        "points": [
            {"samples": count, "metrics": summary(outcome.table(metrics)), "openings": outcome.openings}
            for count, outcome in curve.items()
        ],
        "matches": {name: matching_n(outcome.values("reward"), rewards) for name, outcome in outcomes.items()},
    }


def provenance(run: Experiment) -> dict[str, Any]:
    return {
        "version": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "policy": run.policy.name,
        "policy_fingerprint": run.policy.files.fingerprint,
        "dtype": str(run.policy.files.dtype).removeprefix("torch."),
        "reward": run.reward.name,
        "reward_noise": asdict(run.reward_noise) if isinstance(run.reward_noise, Noise) else run.reward_noise,
        **({"proxy": run.proxy.name} if run.proxy else {}),
        **{f"reward_{name}": scorer.name for name, scorer in run.scorers.items()},
        "max_new_tokens": run.max_new_tokens,
        "decoding": "sampled" if run.decoding.sample else "greedy",
        "temperature": run.decoding.temperature,
        "seed": run.seed,
        **({"template_date": run.date} if run.date else {}),
        "libraries": {name: version(name) for name in ("torch", "transformers", "lightning")},
    }


def shaping_example(
    prompt: str, rewards: list[float], variants: Mapping[str, Variant], strength: float
) -> dict[str, Any]:
    """What each shaper makes of one prompt's sampled responses."""
    group = torch.tensor(rewards)
    grid = torch.linspace(min(rewards), max(rewards), _CURVE_POINTS)
    weights = torch.cat([torch.ones_like(group), torch.zeros_like(grid)])
    shapers = {}
    for name, variant in variants.items():
        shaped = variant.shaper(group, variant.strength)
        # Points of weight 0 trace the curve without moving it, unless the shaper ignores weights.
        again, curve = variant.shaper(torch.cat([group, grid]), variant.strength, weights).split(
            [len(group), len(grid)]
        )
        shapers[name] = {
            "shaped": shaped.tolist(),
            "threshold": variant.shaper.threshold(group, variant.strength).item()
            if isinstance(variant.shaper, SRS)
            else None,
            "curve": {"x": grid.tolist(), "y": curve.tolist()} if torch.allclose(again, shaped, atol=1e-4) else None,
        }
    return {"prompt": prompt, "strength": strength, "rewards": rewards, "shapers": shapers}
