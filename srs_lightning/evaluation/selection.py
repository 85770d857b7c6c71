"""Ways to choose among a prompt's sampled responses, as the chance of each. So a choice's mean needs no draw."""

import math
from dataclasses import dataclass, replace
from typing import Any, Self

import torch
from torch import Tensor

from srs_lightning.decoding.best_of_n import BestOfN
from srs_lightning.rewards.reward import Reward


@dataclass(frozen=True)
class Selection:
    """Keeps the first response.

    Attributes:
        pool: How many responses are sampled for each prompt. Methods that propose alike share a pool of one size.
        needs_sampling: Whether they are sampled even where decoding is greedy.
    """

    pool: int = 1
    needs_sampling: bool = False

    @property
    def samples(self) -> int:
        """How many responses one use of it pays for."""
        return 1

    @property
    def reward(self) -> Reward | None:
        """What it scores the responses by."""
        return None

    @property
    def strength(self) -> float | None:
        return None

    @property
    def is_bound(self) -> bool:
        """Whether `kl` is an upper bound, and no measurement."""
        return False

    def settings(self) -> dict[str, Any]:
        return {}

    def weights(self, rewards: Tensor) -> Tensor:
        """The chance of each response, from rewards of shape (prompts, pool)."""
        return (torch.arange(self.pool) == 0).double().expand(rewards.shape)

    def kl(self, weights: Tensor) -> Tensor:
        """The nats that the choice spends on each prompt."""
        return weights.new_zeros(len(weights))


@dataclass(frozen=True, kw_only=True)
class SelectAmong(Selection):
    """Chooses as `guide` does. From a larger pool than its N, it is the mean of a hard choice over all subsets of N."""

    guide: BestOfN
    needs_sampling: bool = True

    @property
    def samples(self) -> int:
        return self.guide.samples

    @property
    def reward(self) -> Reward | None:
        return self.guide.reward if self.samples > 1 else None

    @property
    def strength(self) -> float | None:
        return self.guide.strength

    @property
    def is_bound(self) -> bool:
        return self.strength is None and self.samples > 1

    def at(self, strength: float) -> Self:
        return replace(self, guide=self.guide.at(strength))

    def settings(self) -> dict[str, Any]:
        if self.strength is None:
            return {"samples": self.samples}
        return {"shaper": self.guide.shaper.describe(), "strength": float(self.strength), "samples": self.samples}

    def weights(self, rewards: Tensor) -> Tensor:
        return self.guide.weights(rewards) if self.samples == self.pool else best_of_weights(rewards, self.samples)

    def kl(self, weights: Tensor) -> Tensor:
        return self.guide.choice_kl(weights[:, : self.samples])  # a hard choice reads only how many there are


def best_of_weights(rewards: Tensor, count: int) -> Tensor:
    """The chance that each response is the best of `count` that are drawn from its row without replacement."""
    size = rewards.shape[-1]
    by_rank = [math.comb(size - 1 - rank, count - 1) / math.comb(size, count) for rank in range(size)]
    ranks = rewards.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return torch.tensor(by_rank, dtype=torch.float64)[ranks]
