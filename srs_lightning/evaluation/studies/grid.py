"""The settings of a sweep, and the points of its grid."""

from dataclasses import dataclass, field
from itertools import product
from typing import Any, NamedTuple

from srs_lightning.decoding.settings import FamilySettings, SteerSettings, Variant
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.results.schema import Metrics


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
    """One shaper, by its name, at one combination of the sweep's settings."""

    shaper: str
    settings: dict[str, Any]
    variant: Variant


def grid_points(family: FamilySettings, sweep: SweepSettings) -> list[GridPoint]:
    """For each shaper, the product of the sweep's lists for the settings that the shaper has."""
    points = []
    for shaper, (name, variant) in zip(family.shapers, family.variants().items(), strict=True):
        configured = _kl_or_strength(sweep, variant.strength, family.budget(name)) | {"candidates": variant.candidates}
        if isinstance(shaper, str):  # a user's own shaper keeps its settings
            configured |= {key: value for key, value in vars(variant.shaper).items() if key in ("bound", "sharpness")}
        points += [GridPoint(name, cell, family.variant(shaper, **cell)) for cell in _cells(sweep, configured)]
    return points


def steer_points(steer: SteerSettings, sweep: SweepSettings) -> list[GridPoint]:
    """A Steer head samples rounds of its own, so each shaper has one head, which varies in its strength alone."""
    points = []
    for name, variant in steer.variants().items():
        strength = steer.fixed_strength(name)
        configured = _kl_or_strength(sweep, strength, steer.budget(name) if strength is None else None)
        points += [GridPoint(name, cell, variant) for cell in _cells(sweep, configured)]
    return points


def _kl_or_strength(sweep: SweepSettings, strength: float | None, budget: float | None) -> dict[str, Any]:
    """The configured `kl` or `strength`: whichever the sweep varies, or else whichever is in force."""
    return {"kl": budget} if sweep.kl or (budget is not None and not sweep.strength) else {"strength": strength}


def _cells(sweep: SweepSettings, configured: dict[str, Any]) -> list[dict[str, Any]]:
    """Every combination of the sweep's values for these settings. One that it does not vary stays as configured."""
    axes = [sorted(set(getattr(sweep, key))) or [value] for key, value in configured.items()]
    return [dict(zip(configured, values, strict=True)) for values in product(*axes)]
