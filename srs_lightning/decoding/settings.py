"""The configuration of decoding: the `args`, `cd` and `decoding` sections."""

from dataclasses import dataclass, field, fields
from typing import Any, NamedTuple

from srs_lightning.decoding.loop import Plan
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.shaping import SRS, Cap, HardSRS, Mean, Meanstd, Minmax, Shaper, Vanilla

_BUILT_IN: dict[str, Any] = {kind.name: kind for kind in (Vanilla, Minmax, Meanstd, Cap, Mean, SRS, HardSRS)}
_TUNABLE = ("strength", "candidates", "bound", "sharpness", "range_scale", "max_k")


class Variant(NamedTuple):
    """One shaper, as ARGS or CD uses it."""

    shaper: Shaper
    strength: float
    candidates: int

    def describe(self) -> dict[str, Any]:
        return {"shaper": self.shaper.describe(), "strength": float(self.strength), "candidates": self.candidates}


@dataclass
class FamilySettings:
    """The shapers to compare, and the settings that they share.

    Args:
        shapers: Any of vanilla, minmax, meanstd, cap, mean, srs and srs-hard, or the class_path of your own.
        strength: 1/β, the weight of the value against the log-probability.
        candidates: M, how many tokens are scored at each step.
        bound: B, the largest shaped reward.
        sharpness: α, the slope of the sigmoid.
        range_scale: B is at most this many times a group's range of rewards. null turns the clip off.
        max_k: The most that k = exp(B · strength) may be. null turns the clip off.
        per_shaper: Other values of the six settings above for single shapers, as in {minmax: {bound: 5}}.
    """

    shapers: list[str | Shaper] = field(default_factory=lambda: ["vanilla", "srs"])
    strength: float = 0.5
    candidates: int = 10
    bound: float = 10.0
    sharpness: float = 2.0
    range_scale: float | None = 1.0
    max_k: float | None = 2.0
    per_shaper: dict[str, dict[str, int | float | None]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        for name, changes in self.per_shaper.items():
            if name not in _BUILT_IN and name not in self.names():
                raise SRSError(f"per_shaper names {name!r}, which is no shaper")
            if unknown := sorted(changes.keys() - _TUNABLE):
                raise SRSError(f"per_shaper.{name} has no setting {unknown[0]!r}: use {', '.join(_TUNABLE)}")
        if len(set(self.names())) < len(self.shapers):
            raise SRSError(f"a shaper is listed twice: {', '.join(self.names())}")
        self.variant("srs")  # it takes every setting, so this checks them all
        self.variants()

    def names(self) -> list[str]:
        return [shaper if isinstance(shaper, str) else shaper.name for shaper in self.shapers]

    def variants(self) -> dict[str, Variant]:
        return {name: self.variant(shaper) for name, shaper in zip(self.names(), self.shapers, strict=True)}

    def variant(self, shaper: str | Shaper, **changes: Any) -> Variant:
        """A shaper's settings are the shared ones, then its own, then `changes`. An instance keeps its own."""
        name = shaper if isinstance(shaper, str) else shaper.name
        values = {key: getattr(self, key) for key in _TUNABLE} | self.per_shaper.get(name, {}) | changes
        if missing := [key for key in _TUNABLE[:4] if values[key] is None]:
            raise SRSError(f"{missing[0]} must be a number, not null")
        require_within(0, strength=values["strength"])
        require_positive(candidates=values["candidates"])
        if isinstance(shaper, str):
            if name not in _BUILT_IN:
                raise SRSError(f"there is no shaper {name!r}: use {', '.join(_BUILT_IN)}, or a class_path")
            shaper = _BUILT_IN[name](**{setting.name: values[setting.name] for setting in fields(_BUILT_IN[name])})
        return Variant(shaper, values["strength"], int(values["candidates"]))  # type: ignore[arg-type]


@dataclass
class ARGSSettings(FamilySettings):
    """The shapers to run ARGS with.

    Args:
        raw_ids: Give the reward model the policy's own ids with no closing tokens, as the authors' released code does.
    """

    raw_ids: bool = False


@dataclass
class CDSettings(FamilySettings):
    """The Q heads to train, one for each shaper, and how they steer.

    Args:
        sample_candidates: Whether candidates are drawn from the base policy, in place of its M likeliest tokens.
    """

    strength: float = 1.5
    range_scale: float | None = 1.5
    sample_candidates: bool = False


@dataclass
class DecodingSettings:
    """How responses are decoded.

    Args:
        batch_size: The most prompts in a batch.
        token_budget: The most tokens in a batch's cache.
        sample: Whether to sample each token, or take the best.
        temperature: Divides the scores before sampling, also for Best-of-N.
        top_k: Samples among this many tokens alone.
        top_p: Samples from this much of the probability alone.
        stop: Strings at which a response ends.
        best_of: N, for Best-of-N. null leaves that method out.
    """

    batch_size: int = 32
    token_budget: int = 32_768
    sample: bool = False
    temperature: float = 1.0
    top_k: int | None = None
    top_p: float | None = None
    stop: list[str] = field(default_factory=list)
    best_of: int | None = 10

    def __post_init__(self) -> None:
        require_positive(batch_size=self.batch_size, token_budget=self.token_budget, best_of=self.best_of)
        self.plan(1, sample=True)

    def plan(self, max_new_tokens: int, sample: bool = False) -> Plan:
        sampling = Sampling(self.temperature, self.top_k, self.top_p) if sample or self.sample else None
        return Plan(max_new_tokens, sampling, tuple(self.stop))
