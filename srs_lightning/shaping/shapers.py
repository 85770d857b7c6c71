"""The shapers: each maps the M rewards of a group to M shaped rewards."""

import math
import re
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor

from srs_lightning.errors import require_positive, require_within
from srs_lightning.shaping.groups import Numbers, as_groups
from srs_lightning.shaping.optimal_threshold import solve_threshold


class Shaper(ABC):
    """Subclass this with a `name` and a `shape` method to add a shaper."""

    name: ClassVar[str]

    def __call__(self, rewards: Numbers, strength: float, weights: Numbers | None = None) -> Tensor:
        """Shape groups of shape (..., M). `weights` are the base probabilities, equal by default."""
        require_within(0, strength=strength)
        rewards, probs = as_groups(rewards, weights)
        return self.shape(rewards, strength, probs)

    @abstractmethod
    def shape(self, rewards: Tensor, strength: float, weights: Tensor) -> Tensor:
        """Map finite rewards of shape (..., M) to that shape. `weights` sum to 1 in each group; `strength` is 1/β."""

    @property
    def span(self) -> float:
        """The most that two shaped rewards of a group can differ by. A finite span lets ARGS skip steps."""
        return math.inf

    def describe(self) -> dict[str, Any]:
        """The class and its settings, as checkpoints and results record them."""
        return {"class": type(self).__name__, **{name: _described(value) for name, value in vars(self).items()}}


@dataclass(frozen=True)
class Vanilla(Shaper):
    """The reward as it is."""

    name = "vanilla"

    def shape(self, rewards: Tensor, strength: float, weights: Tensor) -> Tensor:
        return rewards


@dataclass(frozen=True)
class Meanstd(Shaper):
    """(r − mean) / std, with the group's sample mean and sample standard deviation.

    It ignores the weights. Weighted, a token of probability p could score 1/√p, which outgrows the
    log p that it has to overcome, so the rarest candidates would win the surest steps.
    """

    name = "meanstd"

    def shape(self, rewards: Tensor, strength: float, weights: Tensor) -> Tensor:
        count = rewards.shape[-1]
        centred = _centred(rewards, torch.full_like(rewards, 1 / count))
        return _divide(centred, (centred.square().sum(-1, keepdim=True) / max(count - 1, 1)).sqrt())


@dataclass(frozen=True)
class Cap(Shaper):
    """min(r, B).

    Args:
        bound: B, the largest shaped reward.
    """

    name = "cap"
    bound: float = 10.0

    def __post_init__(self) -> None:
        require_positive(bound=self.bound)

    def shape(self, rewards: Tensor, strength: float, weights: Tensor) -> Tensor:
        return rewards.clamp(max=self.bound)


@dataclass(frozen=True)
class _Bounded(Shaper):
    """A shaper whose values lie in [0, B]."""

    bound: float = 10.0

    def __post_init__(self) -> None:
        require_positive(**vars(self))
        require_within(1, max_k=vars(self).get("max_k"))

    @property
    def span(self) -> float:
        return self.bound

    def _effective_bound(self, rewards: Tensor, range_scale: float | None) -> Tensor:
        """B_eff, each group's effective bound: min(B, range_scale × its range of rewards)."""
        spread = _spread(rewards)  # (..., 1)
        if range_scale is None:
            return torch.full_like(spread, self.bound)
        return (range_scale * spread).clamp(max=self.bound)


@dataclass(frozen=True)
class Minmax(_Bounded):
    """B (r − min) / (max − min).

    Args:
        bound: B, the largest shaped reward.
    """

    name = "minmax"

    def shape(self, rewards: Tensor, strength: float, weights: Tensor) -> Tensor:
        return self.bound * _divide(rewards - rewards.amin(-1, keepdim=True), _spread(rewards))


@dataclass(frozen=True)
class Mean(_Bounded):
    """B_eff σ(α (r − mean)): SRS with the weighted mean in place of the optimal threshold.

    Args:
        bound: B, the largest shaped reward.
        sharpness: α, the slope of the sigmoid.
        range_scale: B_eff is at most this many times the group's range. None turns the clip off.
    """

    name = "mean"
    sharpness: float = 2.0
    range_scale: float | None = 1.0

    def shape(self, rewards: Tensor, strength: float, weights: Tensor) -> Tensor:
        bound = self._effective_bound(rewards, self.range_scale)
        return bound * torch.sigmoid(self.sharpness * _centred(rewards, weights))


@dataclass(frozen=True)
class SRS(_Bounded):
    """B_eff σ(α (r − m*)): Stackelberg Reward Shaping.

    Args:
        bound: B, the largest shaped reward.
        sharpness: α, the slope of the sigmoid.
        range_scale: B_eff is at most this many times the group's range. None turns the clip off.
        max_k: The most that k = exp(B_eff · strength) may be. None turns the clip off.
    """

    name = "srs"
    sharpness: float = 2.0
    range_scale: float | None = 1.0
    max_k: float | None = 2.0

    def shape(self, rewards: Tensor, strength: float, weights: Tensor) -> Tensor:
        bound, threshold = self._bound_and_threshold(rewards, strength, weights)
        return bound * torch.sigmoid(self.sharpness * (rewards - threshold))

    def threshold(self, rewards: Numbers, strength: float, weights: Numbers | None = None) -> Tensor:
        """m* of each group, with this shaper's clips."""
        rewards, probs = as_groups(rewards, weights)
        return self._bound_and_threshold(rewards, strength, probs)[1][..., 0]

    def _bound_and_threshold(self, rewards: Tensor, strength: float, weights: Tensor) -> tuple[Tensor, Tensor]:
        """B_eff and m*, each of shape (..., 1)."""
        bound = self._effective_bound(rewards, self.range_scale)
        return bound, solve_threshold(rewards, weights, _inverse_k(bound * strength, self.max_k))


@dataclass(frozen=True)
class HardSRS(_Bounded):
    """B_eff above m*, 0 below it, and B_eff / 2 at it.

    Args:
        bound: B, the largest shaped reward.
        range_scale: B_eff is at most this many times the group's range. None turns the clip off.
        max_k: The most that k = exp(B_eff · strength) may be. None turns the clip off.
    """

    name = "srs-hard"
    range_scale: float | None = 1.0
    max_k: float | None = 2.0

    def shape(self, rewards: Tensor, strength: float, weights: Tensor) -> Tensor:
        bound = self._effective_bound(rewards, self.range_scale)
        # With a large k, m* is just below the best reward. Centring on that reward, and keeping
        # 1/k above zero, stops the difference from rounding to zero.
        best = rewards.masked_fill(weights == 0, -torch.inf).amax(-1, keepdim=True)
        inverse_k = _inverse_k(bound * strength, self.max_k).clamp(min=1e-20)
        margin = (rewards - best) - solve_threshold((rewards - best).clamp(max=0), weights, inverse_k)
        return bound * (margin.sign() + 1) / 2


def _inverse_k(exponent: Tensor, max_k: float | None) -> Tensor:
    return torch.exp(-exponent).clamp(min=0 if max_k is None else 1 / max_k)


def _spread(rewards: Tensor) -> Tensor:
    low, high = rewards.aminmax(dim=-1, keepdim=True)
    return high - low


def _centred(rewards: Tensor, weights: Tensor) -> Tensor:
    shifted = rewards - rewards.gather(-1, weights.argmax(-1, keepdim=True))  # equal rewards become exact zeros
    return shifted - (weights * shifted).sum(-1, keepdim=True)


def _divide(values: Tensor, scale: Tensor) -> Tensor:
    return torch.where(scale > 0, values / scale, 0.0)


def _described(value: Any) -> Any:
    """A setting as a checkpoint records it. That is the same in every process, and the same for 10 as for 10.0."""
    if isinstance(value, int | float):
        return float(value)
    return value if isinstance(value, str | None) else re.sub(r" at 0x[0-9a-f]+", "", repr(value))
