"""The configuration of decoding: the `args`, `cd`, `soft`, `steer` and `decoding` sections."""

from dataclasses import dataclass, field, fields
from typing import Any, Literal, NamedTuple

from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.results.changes import GUARDS
from srs_lightning.shaping import SRS, Cap, HardSRS, Mean, Meanstd, Minmax, Shaper, Vanilla

_BUILT_IN: dict[str, Any] = {kind.name: kind for kind in (Vanilla, Minmax, Meanstd, Cap, Mean, SRS, HardSRS)}
_NEVER_NULL = ("strength", "candidates", "bound", "sharpness")
_TUNABLE = (*_NEVER_NULL, "range_scale", "max_k", "kl")


class Variant(NamedTuple):
    """A shaper, with the strength and the number of candidates that ARGS or CD uses it with."""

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
        per_shaper: Other values of the six settings above, or of kl, for single shapers: {minmax: {bound: 5}}.
        kl: In place of strength: a target KL in nats per token. The strength is calibrated on validation prompts.
        min_p: Score only the candidates that are at least this share as likely as the likeliest. Off by default.
    """

    shapers: list[str | Shaper] = field(default_factory=lambda: ["vanilla", "srs"])
    strength: float = 0.5
    candidates: int = 10
    bound: float = 10.0
    sharpness: float = 2.0
    range_scale: float | None = 1.0
    max_k: float | None = 2.0
    per_shaper: dict[str, dict[str, int | float | None]] = field(default_factory=dict)
    kl: float | None = field(default=None, kw_only=True)
    min_p: float | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        require_within(0, 1, min_p=self.min_p)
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

    def budget(self, name: str) -> float | None:
        """A shaper's target `kl`, or None if it has a fixed strength. Its own strength overrides a shared `kl`."""
        own = self.per_shaper.get(name, {})
        return own.get("kl", None if "strength" in own else self.kl)

    def variants(self) -> dict[str, Variant]:
        return {name: self.variant(shaper) for name, shaper in zip(self.names(), self.shapers, strict=True)}

    def variant(self, shaper: str | Shaper, **changes: Any) -> Variant:
        """`changes` override `per_shaper`, which overrides the shared settings. A Shaper instance is used as it is."""
        name = shaper if isinstance(shaper, str) else shaper.name
        values = {key: getattr(self, key) for key in _TUNABLE} | self.per_shaper.get(name, {}) | changes
        if missing := [key for key in _NEVER_NULL if values[key] is None]:
            raise SRSError(f"{missing[0]} must be a number, not null")
        require_within(0, strength=values["strength"])
        require_positive(candidates=values["candidates"], kl=values["kl"])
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
class SoftSettings(FamilySettings):
    """The shapers to run soft Best-of-N with. It chooses among the `decoding.best_of` samples that Best-of-N sees.

    Args:
        shapers: As for `args`. None by default.
        strength: 1/β: a response is drawn by softmax(strength · shaped reward).
    """

    shapers: list[str | Shaper] = field(default_factory=list)
    strength: float = 1.0
    range_scale: float | None = 1.5
    candidates: int = field(default=1, init=False)
    min_p: float | None = field(default=None, init=False)


@dataclass
class SteerSettings:
    """The Steer heads to train, one for each shaper, and how they steer.

    Args:
        shapers: As for `cd`. None by default.
        kl: The nats to spend on a token. `fit` finds the strength for that on validation prompts, and stores it.
            By default it chooses the lowest strength that gets 95% of the best gain and breaks none of `guards`.
        strength: In place of kl: the multiple of the LoRA that is added to the weights. It is trained at 1.
        rounds: How many times it samples and trains. Each round after the first samples from the steered policy.
            By default it stops when more samples would not help, and after three.
        prompts: The most training prompts that one round samples for.
        temperature: The temperature of those samples.
        best_of: N, for the best of N steered samples. null leaves that method out.
        bound: B, the largest shaped reward.
        sharpness: α, the slope of the sigmoid.
        range_scale: B is at most this many times a group's range of rewards. null turns the clip off.
        max_k: The most that SRS's k may be. null turns the clip off.
        per_shaper: Other values of kl, strength and the four settings above for single shapers.
        guards: What a head must leave as it was: any of relevance, length, fluency, openings, loops and empty, and
            the name of any reward in `scorers`. The length is left free if the reward is about length.
        reward_calls: The most texts that the reward scores in one head's fit. If there is room for the likely next
            tokens at every step, the reward scores them, and otherwise a critic does.
        values: What gives tokens their values: the reward itself, a classifier's gradient or a critic. By default the
            gradient for a classifier of single texts, the critic for any other model or server, and else the reward.
        rank: The LoRA's rank.
        learning_rate: AdamW's, at its peak.
        passes: How many tokens a round trains on, as a multiple of those that the first round sampled.
        check_tokens: The guards must also hold on responses this long, both greedy and sampled. null skips that check.
    """

    shapers: list[str | Shaper] = field(default_factory=list)
    kl: float | None = None
    strength: float | None = None
    rounds: int | None = None
    prompts: int = 1024
    temperature: float = 0.8
    best_of: int | None = 4
    bound: float = 10.0
    sharpness: float = 2.0
    range_scale: float | None = 1.5
    max_k: float | None = 2.0
    per_shaper: dict[str, dict[str, int | float | None]] = field(default_factory=dict)
    guards: list[str] = field(default_factory=lambda: list(GUARDS))
    reward_calls: int | None = None
    values: Literal["reward", "gradient", "critic"] | None = None
    rank: int = 32
    learning_rate: float = 6e-3
    passes: float = 2.0
    check_tokens: int | None = 256

    def __post_init__(self) -> None:
        if self.values not in (None, "reward", "gradient", "critic"):
            raise SRSError(f"steer.values must be reward, gradient or critic, but is {self.values!r}")
        positive: tuple[str, ...] = ("kl", "rounds", "prompts", "temperature", "best_of", "reward_calls")
        positive += ("rank", "learning_rate", "passes", "check_tokens")
        require_positive(**{f"steer.{key}": getattr(self, key) for key in positive})
        for own in ({"strength": self.strength}, *self.per_shaper.values()):
            require_within(0, strength=own.get("strength"))
        self.variants()

    def names(self) -> list[str]:
        return self._shaping().names()

    def variants(self) -> dict[str, Variant]:
        """How each head's rewards are shaped. SRS's threshold is CD's, whatever the head's own strength."""
        return self._shaping().variants()

    def variant(self, shaper: str | Shaper, **changes: Any) -> Variant:
        return self._shaping().variant(shaper, **changes)

    def budget(self, name: str) -> float | None:
        """The `kl` that a shaper's head is calibrated for, if one was given."""
        return self.per_shaper.get(name, {}).get("kl") or self.kl

    def fixed_strength(self, name: str) -> float | None:
        """The strength that takes the budget's place, if one was given. A shaper's own budget beats a shared one."""
        own = self.per_shaper.get(name, {})
        return own.get("strength", None if "kl" in own else self.strength)

    def is_searched(self, name: str) -> bool:
        """Whether `fit` is left to choose a head's strength."""
        return self.budget(name) is None and self.fixed_strength(name) is None

    def _shaping(self) -> CDSettings:
        own = {name: {k: v for k, v in each.items() if k != "strength"} for name, each in self.per_shaper.items()}
        shared: dict[str, Any] = {key: getattr(self, key) for key in ("bound", "sharpness", "range_scale", "max_k")}
        return CDSettings(self.shapers, per_shaper=own, **shared)


@dataclass
class DecodingSettings:
    """How responses are decoded.

    Args:
        batch_size: The most prompts in a batch.
        token_budget: The most tokens in a batch's KV cache.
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

    def plan(self, max_new_tokens: int, sample: bool = False) -> SamplingParams:
        sampling = Sampling(self.temperature, self.top_k, self.top_p) if sample or self.sample else None
        return SamplingParams(max_new_tokens, sampling, tuple(self.stop))
