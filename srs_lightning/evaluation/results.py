"""Puts the methods' measurements, their paired differences and the run's provenance into the results' schema."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from datetime import UTC, datetime
from importlib.metadata import version
from typing import Any

import torch

from srs_lightning import __version__
from srs_lightning.decoding.settings import Variant
from srs_lightning.evaluation.measurements import Measurement, differences
from srs_lightning.evaluation.methods import BASE, Method
from srs_lightning.evaluation.selection import matching_n
from srs_lightning.files import digest
from srs_lightning.heads.steer import SteerHead
from srs_lightning.results.names import SOURCE_ONLY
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
from srs_lightning.rewards.identity import UNSTATED, identity_of, is_users
from srs_lightning.rewards.noise import Noise
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.shaping import SRS

_CURVE_POINTS = 81


def is_about_length(run: Experiment, steer_heads: Mapping[str, SteerHead]) -> bool:
    """Whether the reward says so itself, or the fit of a Steer head to this reward found it to be."""
    fits = [head.config.validation for head in steer_heads.values() if head.config.reward == run.reward.name]
    is_found = any(fit.get("changes", {}).get("reward_is_about_length") for fit in fits)
    return is_found or any(reward and reward.is_about_length for reward in (run.reward, run.proxy))


def comparison(
    methods: Sequence[Method],
    bases: Mapping[str, Method],
    measured: Mapping[str, Measurement],
    about_length: bool = False,
) -> Results:
    """Every method's metrics, and its paired differences from base, from its own base and from its unshaped form.

    `bases` has the base that decodes as each method does, and `measured` has both the methods and those bases.
    """
    names, base_of = [method.name for method in methods], {name: base.name for name, base in bases.items()}
    changes = {name: measured[name].changes_from(measured[base], about_length) for name, base in base_of.items()}
    means = {name: Measured(n=len(each.rows), **each.intervals) for name, each in measured.items()}

    def paired(method: Method) -> dict[str, Metrics]:
        name = method.name
        others = [other for other in (BASE.name, base_of[name], method.family) if other in measured and other != name]
        found = {other: differences(measured[name].table, measured[other].table) for other in others}
        if correct := changes[name].figures.get("correct"):
            found[base_of[name]]["correct"] = correct.difference
        return found

    return Results(
        methods={name: means[name] for name in names},
        baselines={name: means[name] for name in measured if name not in names},
        base_of=base_of,
        differences={method.name: paired(method) for method in methods if method.name in base_of},
        changes=changes,
        kl_is_bound=[name for name in names if measured[name].kl_is_bound],
        openings={name: each.openings for name, each in measured.items()},
        cost={name: measured[name].cost.describe(measured[BASE.name].cost) for name in names},
        settings={method.name: method.settings for method in methods},
    )


def best_of_curve(curve: Mapping[int, Measurement], measured: Mapping[str, Measurement]) -> BestOfCurve:
    """The expected best of each N, and the N that matches each of the `measured` methods."""
    rewards = {count: each.table["reward"] for count, each in curve.items()}
    return BestOfCurve(
        points=[BestOfPoint(samples=n, metrics=each.intervals, openings=each.openings) for n, each in curve.items()],
        matches={name: matching_n(each.table["reward"], rewards) for name, each in measured.items()},
    )


def provenance(run: Experiment, **inputs: Any) -> dict[str, Any]:
    """What a run was made from. `inputs` are further things to keep a digest of, such as its prompts.

    A name says nothing of edited code, weights or data, so the digests are what shows that two runs had the same ones.
    """
    rewards = {"reward": run.reward, **({"proxy": run.proxy} if run.proxy else {})}
    rewards |= {f"reward_{name}": scorer for name, scorer in run.scorers.items()}
    shapers = [each.shaper for family in (run.soft, run.args, run.cd, run.steer) for each in family.variants().values()]
    inputs |= rewards | {"guides and shapers": list(filter(is_users, [*run.guides.values(), *shapers]))}

    def digest_of(value: Any) -> str:
        identity = json.dumps(identity_of(value)).replace(run.date or "", "")  # the next seed may run on another day
        return digest(identity) + (SOURCE_ONLY if UNSTATED in identity else "")

    return {
        "version": __version__,
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "policy": run.policy.name,
        "policy_fingerprint": run.policy.files.fingerprint,
        "dtype": str(run.policy.files.dtype).removeprefix("torch."),
        **{key: reward.name for key, reward in rewards.items()},
        "reward_noise": asdict(run.reward_noise) if isinstance(run.reward_noise, Noise) else run.reward_noise,
        "max_new_tokens": run.max_new_tokens,
        "decoding": "sampled" if run.decoding.sample else "greedy",
        "temperature": run.decoding.temperature,
        "seed": run.seed,
        **({"template_date": run.date} if run.date else {}),
        "digests": {name: digest_of(value) for name, value in inputs.items() if value},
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
