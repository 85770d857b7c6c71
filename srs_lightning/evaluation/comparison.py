"""The parts of `results.json`: the methods' means and paired differences, Best-of-N's curve, and a shaping example."""

from collections.abc import Mapping, Sequence

import torch

from srs_lightning.decoding.settings import FamilySettings
from srs_lightning.evaluation.measurements import Measurement, differences
from srs_lightning.evaluation.methods import BASE, Method
from srs_lightning.evaluation.selection import matching_n
from srs_lightning.heads.steer import SteerHead
from srs_lightning.results import schema
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.shaping import SRS

_CURVE_POINTS = 81


def is_about_length(run: Experiment, steer_heads: Mapping[str, SteerHead]) -> bool:
    """Whether the reward is meant to change the length: it says so itself, or the fit of a Steer head found so."""
    fits = [head.config.validation for head in steer_heads.values() if head.config.reward == run.reward.name]
    found_by_fit = any(fit.get("changes", {}).get("reward_is_about_length") for fit in fits)
    return found_by_fit or any(reward and reward.is_about_length for reward in (run.reward, run.proxy))


def compare_methods(
    methods: Sequence[Method],
    bases: Mapping[str, Method],
    measured: Mapping[str, Measurement],
    about_length: bool = False,
) -> schema.Results:
    """Every method's metrics, and its paired differences from base, from its own base and from its unshaped form.

    `bases` has the base that decodes as each method does, and `measured` has both the methods and those bases.
    """
    names, base_of = [method.name for method in methods], {name: base.name for name, base in bases.items()}
    changes = {name: measured[name].changes_from(measured[base], about_length) for name, base in base_of.items()}
    means = {name: schema.Measured(n=len(result.rows), **result.intervals) for name, result in measured.items()}

    def paired(method: Method) -> dict[str, schema.Metrics]:
        name = method.name
        others = [other for other in (BASE.name, base_of[name], method.family) if other in measured and other != name]
        by_baseline = {other: differences(measured[name].table, measured[other].table) for other in others}
        if correct := changes[name].figures.get("correct"):
            by_baseline[base_of[name]]["correct"] = correct.difference
        return by_baseline

    return schema.Results(
        methods={name: means[name] for name in names},
        baselines={name: means[name] for name in measured if name not in names},
        base_of=base_of,
        differences={method.name: paired(method) for method in methods if method.name in base_of},
        changes=changes,
        kl_is_bound=[name for name in names if measured[name].kl_is_bound],
        openings={name: result.openings for name, result in measured.items()},
        cost={name: measured[name].cost.describe(measured[BASE.name].cost) for name in names},
        settings={method.name: method.settings for method in methods},
    )


def best_of_curve(best_of: Mapping[int, Measurement], measured: Mapping[str, Measurement]) -> schema.BestOfCurve:
    """The expected best of each N, and the N that matches each of the `measured` methods."""
    rewards = {count: result.table["reward"] for count, result in best_of.items()}
    points = [
        schema.BestOfPoint(samples=count, metrics=result.intervals, openings=result.openings)
        for count, result in best_of.items()
    ]
    matches = {name: matching_n(result.table["reward"], rewards) for name, result in measured.items()}
    return schema.BestOfCurve(points=points, matches=matches)


def shaping_example(prompt: str, rewards: list[float], family: FamilySettings) -> schema.ShapingExample:
    """What each of the family's shapers makes of the rewards of one prompt's sampled responses."""
    group = torch.tensor(rewards)
    grid = torch.linspace(min(rewards), max(rewards), _CURVE_POINTS)
    weights = torch.cat([torch.ones_like(group), torch.zeros_like(grid)])
    shapers = {}
    for name, (shaper, strength, _) in family.variants().items():
        shaped = shaper(group, strength)
        # Points of weight 0 trace the shaper's curve without moving it. One that ignores weights gets no curve.
        again, curve = shaper(torch.cat([group, grid]), strength, weights).split([len(group), len(grid)])
        shapers[name] = schema.Shaping(
            shaped=shaped.tolist(),
            threshold=shaper.threshold(group, strength).item() if isinstance(shaper, SRS) else None,
            curve=schema.Line(x=grid.tolist(), y=curve.tolist()) if torch.allclose(again, shaped, atol=1e-4) else None,
        )
    return schema.ShapingExample(prompt=prompt, strength=family.strength, rewards=rewards, shapers=shapers)
