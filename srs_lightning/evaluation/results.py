"""Aggregates each method's per-prompt metrics into the means, intervals and differences of `results.json`."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import numpy as np
import torch

from srs_lightning import __version__
from srs_lightning.decoding.settings import Variant
from srs_lightning.evaluation.matching import matching_n
from srs_lightning.evaluation.methods import BASE, Method
from srs_lightning.evaluation.pools import Outcome, Row
from srs_lightning.heads.steer import SteerHead
from srs_lightning.results.changes import Changes, compare
from srs_lightning.results.intervals import mean_interval, proportion_interval
from srs_lightning.results.schema import (
    BestOfCurve,
    BestOfPoint,
    Line,
    Measured,
    Metrics,
    Results,
    Shaping,
    ShapingExample,
)
from srs_lightning.rewards.noise import Noise
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.shaping import SRS

_CURVE_POINTS = 81

Table = Mapping[str, np.ndarray]
"""Each metric's value for each prompt."""


def summary(table: Table) -> Metrics:
    """Each metric's mean. Loops are rare, so they get Wilson's interval, which keeps a width where none were seen."""
    if len(looping := table["loops"]) == 1:
        return means(table)
    counted = proportion_interval(round(looping.sum()), len(looping))
    return means(table) | {"loops": replace(counted, mean=float(looping.mean()))}


def means(table: Table) -> Metrics:
    return {metric: mean_interval(values) for metric, values in table.items()}


def difference(table: Table, baseline: Table) -> Metrics:
    return means({metric: values - baseline[metric] for metric, values in table.items()})


def changes(before: Sequence[Row], after: Sequence[Row], about_length: bool, find_phrases: bool = True) -> Changes:
    return compare([row["prompt"] for row in before], before, after, about_length, find_phrases)


def is_about_length(run: Experiment, steer_heads: Mapping[str, SteerHead]) -> bool:
    """Whether the reward says so itself, or the fit of a Steer head to this reward found it to be."""
    fits = [head.config.validation for head in steer_heads.values() if head.config.reward == run.reward.name]
    is_found = any(fit.get("changes", {}).get("reward_is_about_length") for fit in fits)
    return is_found or any(reward and reward.is_about_length for reward in (run.reward, run.proxy))


def bases_of(methods: Sequence[Method], sampled_base: Method | None) -> dict[str, str]:
    """The name of the base that decodes as each method does."""
    return {
        m.name: (sampled_base if sampled_base and m.choice.needs_sampling else BASE).name for m in methods if m != BASE
    }


def comparison(
    run: Experiment,
    methods: Sequence[Method],
    outcomes: Mapping[str, Outcome],
    metrics: Sequence[str],
    sampled_base: Method | None = None,
    about_length: bool = False,
) -> Results:
    """Every method's figures and paired differences.

    In a greedy run, methods that sample are compared with `sampled_base`. They keep their difference from the greedy
    base too, which the first release's readers look for.
    """
    tables = {name: outcome.table(metrics) for name, outcome in outcomes.items()}
    rows = {name: outcome.rows(metrics, run.seed) for name, outcome in outcomes.items()}
    bases = bases_of(methods, sampled_base)
    changed = {name: changes(rows[base], rows[name], about_length) for name, base in bases.items()}

    def measured(method: Method) -> Measured:
        graded = [row["correct"] for row in rows[method.name] if "correct" in row]
        correct = {"correct": proportion_interval(sum(graded), len(graded))} if graded else {}
        return Measured(n=len(rows[method.name]), **summary(tables[method.name]), **correct)

    def differences(method: Method) -> dict[str, Metrics]:
        name = method.name
        others = [other for other in (BASE.name, bases[name], method.family) if other in tables and other != name]
        found = {other: difference(tables[name], tables[other]) for other in others}
        if correct := changed[name].figures.get("correct"):
            found[bases[name]]["correct"] = correct.difference
        return found

    return Results(
        methods={method.name: measured(method) for method in methods},
        baselines={sampled_base.name: measured(sampled_base)} if sampled_base else {},
        base_of=bases,
        differences={method.name: differences(method) for method in methods if method != BASE},
        changes=changed,
        kl_is_bound=[m.name for m in methods if outcomes[m.name].is_bound and "kl" in metrics],
        openings={name: outcome.openings for name, outcome in outcomes.items()},
        cost={m.name: outcomes[m.name].cost.describe(outcomes[BASE.name].cost) for m in methods},
        settings={method.name: method.settings for method in methods},
    )


def best_of_curve(curve: Mapping[int, Outcome], outcomes: Mapping[str, Outcome], metrics: Sequence[str]) -> BestOfCurve:
    """The expected best of each N, and the N that matches each of the `outcomes`."""
    rewards = {count: outcome.values("reward") for count, outcome in curve.items()}
    return BestOfCurve(
        points=[
            BestOfPoint(samples=n, metrics=summary(one.table(metrics)), openings=one.openings)
            for n, one in curve.items()
        ],
        matches={name: matching_n(outcome.values("reward"), rewards) for name, outcome in outcomes.items()},
    )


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
) -> ShapingExample:
    """What each shaper makes of one prompt's sampled responses."""
    group = torch.tensor(rewards)
    grid = torch.linspace(min(rewards), max(rewards), _CURVE_POINTS)
    weights = torch.cat([torch.ones_like(group), torch.zeros_like(grid)])
    shapers = {}
    for name, (shaper, own_strength, _) in variants.items():
        shaped = shaper(group, own_strength)
        # Points of weight 0 trace the curve without moving it, unless the shaper ignores weights.
        again, curve = shaper(torch.cat([group, grid]), own_strength, weights).split([len(group), len(grid)])
        shapers[name] = Shaping(
            shaped=shaped.tolist(),
            threshold=shaper.threshold(group, own_strength).item() if isinstance(shaper, SRS) else None,
            curve=Line(x=grid.tolist(), y=curve.tolist()) if torch.allclose(again, shaped, atol=1e-4) else None,
        )
    return ShapingExample(prompt=prompt, strength=strength, rewards=rewards, shapers=shapers)
