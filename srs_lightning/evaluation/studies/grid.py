"""The grid of a sweep, and what stored rollouts predict for each of its points."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

import torch

from srs_lightning.decoding.settings import FamilySettings, SteerSettings, Variant
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.schema import Metrics, Preview, PreviewPoint
from srs_lightning.rollouts.store import Group
from srs_lightning.shaping import kl_divergence, tilted_policy, utility


@dataclass
class SweepSettings:
    """The grid of `srs sweep`. An empty list keeps the configured value.

    Args:
        strength: The values of 1/β to try.
        bound: The values of B to try.
        sharpness: The values of α to try.
        candidates: The values of M to try.
        prompts: Use only the first so many validation prompts.
        min_diversity: Choose only among points with at least this mean diversity.
        max_nll: Choose only among points with at most this mean negative log-likelihood.
        max_deviation: Choose only among points that leave the base policy's choice at most this often.
        kl: In place of strength: the budgets to try, in nats a token.
    """

    strength: list[float] = field(default_factory=list)
    bound: list[float] = field(default_factory=lambda: [5.0, 8.0, 10.0, 12.0, 15.0])
    sharpness: list[float] = field(default_factory=lambda: [1.0, 1.5, 2.0])
    candidates: list[int] = field(default_factory=list)
    prompts: int | None = None
    min_diversity: float | None = None
    max_nll: float | None = None
    max_deviation: float | None = None
    kl: list[float] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.kl and self.strength:
            raise SRSError("give sweep.kl or sweep.strength, not both: a budget is met by finding its strength")
        for name in ("bound", "sharpness", "candidates", "kl"):
            for value in getattr(self, name):
                require_positive(**{f"sweep.{name}": value})
        for value in self.strength:
            require_within(0, **{"sweep.strength": value})
        require_positive(prompts=self.prompts, max_nll=self.max_nll)
        require_within(0, 1, min_diversity=self.min_diversity, max_deviation=self.max_deviation)

    def allows(self, metrics: Metrics) -> bool:
        return (
            (self.min_diversity is None or metrics["diversity"].mean >= self.min_diversity)
            and (self.max_nll is None or metrics["nll"].mean <= self.max_nll)
            and (self.max_deviation is None or metrics["deviation"].mean <= self.max_deviation)
        )


class GridPoint(NamedTuple):
    """One shaper at one place of the grid."""

    shaper: str
    settings: dict[str, Any]
    variant: Variant


def grid_points(family: FamilySettings, sweep: SweepSettings) -> list[GridPoint]:
    """For each shaper, the product of the sweep's lists for the settings that the shaper has."""
    points = []
    for shaper, (name, start) in zip(family.shapers, family.variants().items(), strict=True):
        own = _kl_or_strength(sweep, start.strength, family.budget(name)) | {"candidates": start.candidates}
        if isinstance(shaper, str):
            own |= {key: value for key, value in vars(start.shaper).items() if key in ("bound", "sharpness")}
        for values in product(*(sorted(set(getattr(sweep, key))) or [value] for key, value in own.items())):
            settings = dict(zip(own, values, strict=True))
            points.append(GridPoint(name, settings, family.variant(shaper, **settings)))
    return points


def steer_points(steer: SteerSettings, sweep: SweepSettings) -> list[GridPoint]:
    """A Steer head samples rounds of its own, so each shaper has one head, which varies in its strength alone."""
    points = []
    for name, variant in steer.variants().items():
        strength = steer.fixed_strength(name)
        [(key, value)] = _kl_or_strength(sweep, strength, steer.budget(name) if strength is None else None).items()
        points += [GridPoint(name, {key: each}, variant) for each in sorted(set(getattr(sweep, key))) or [value]]
    return points


def _kl_or_strength(sweep: SweepSettings, strength: float | None, budget: float | None) -> dict[str, Any]:
    """The starting `kl` or `strength`: whichever the sweep varies, or else whichever is configured."""
    return {"kl": budget} if sweep.kl or (budget is not None and not sweep.strength) else {"strength": strength}


def preview(groups: Sequence[Group], points: Sequence[GridPoint], sample_counts: Sequence[int]) -> Preview:
    """Predict each point's reward and KL by tilting a uniform policy over each prompt's first M stored responses."""
    if any("kl" in point.settings for point in points):
        raise SRSError("a preview goes by strengths and predicts their KL: give sweep.strength in place of a kl")
    stored = min(len(group.rewards) for group in groups)
    if max(sample_counts, default=0) > stored:
        raise SRSError(
            f"a preview of M = {max(sample_counts)} needs that many responses a prompt, but there are {stored}"
        )
    all_rewards = torch.stack([group.rewards[:stored] for group in groups]).double()  # (prompts, samples)
    predictions = []
    for name, settings, (shaper, strength, count) in points:
        rewards = all_rewards[:, :count] if sample_counts else all_rewards
        base = torch.full_like(rewards, 1 / rewards.shape[1])
        policy = tilted_policy(base, shaper(rewards, strength), strength)
        metrics = {
            "utility": utility(policy, rewards),
            "gain": utility(policy, rewards) - rewards.mean(-1),
            "kl": kl_divergence(policy, base),
        }
        shown = {key: value for key, value in settings.items() if key != "candidates"} | {"samples": rewards.shape[1]}
        intervals = {key: mean_interval(values.tolist()) for key, values in metrics.items()}
        predictions.append(PreviewPoint(shaper=name, settings=shown, **intervals))
    return Preview(n=len(groups), base_utility=mean_interval(all_rewards.mean(-1).tolist()), points=predictions)
