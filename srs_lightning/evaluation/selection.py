"""Best-of-N as the probability of choosing each sampled response, so that its expected metrics need no draw.

One pool of samples then serves every N, and gives the N at which Best-of-N earns as much as another method.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srs_lightning.decoding.best_of_n import BestOfN
from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.schema import Match
from srs_lightning.rewards.reward import Reward


@dataclass(frozen=True)
class Selection:
    """How a method chooses among a prompt's responses.

    Attributes:
        pool_size: How many responses are sampled for each prompt. Methods with the same proposal and size share them.
        needs_sampling: Whether they are sampled even where decoding is greedy.
        guide: Chooses among N of them, averaged over all subsets if the pool is larger. None keeps the first.
    """

    pool_size: int = 1
    needs_sampling: bool = False
    guide: BestOfN | None = None

    @property
    def samples(self) -> int:
        """N, the number of responses that the method would sample on its own."""
        return self.guide.samples if self.guide else 1

    @property
    def reward(self) -> Reward | None:
        """The reward that it selects by, unless there is nothing to select among."""
        return self.guide.reward if self.guide and self.samples > 1 else None

    @property
    def strength(self) -> float | None:
        """The strength of soft Best-of-N, and None for any other selection."""
        return self.guide.strength if self.guide else None

    @property
    def kl_is_bound(self) -> bool:
        """Whether `kl` is only an upper bound, as it is for hard Best-of-N."""
        return self.strength is None and self.samples > 1

    def settings(self) -> dict[str, Any]:
        if self.guide is None or self.strength is None:
            return {"samples": self.samples} if self.guide else {}
        return {"shaper": self.guide.shaper.describe(), "strength": float(self.strength), "samples": self.samples}

    def probs(self, rewards: Tensor) -> Tensor:
        """The probability of choosing each response. Both tensors have the shape (prompts, pool_size)."""
        if self.guide is None or not len(rewards):  # a user's shaper need not expect a rank with no prompts
            return (torch.arange(self.pool_size) == 0).double().expand(rewards.shape)
        return self.guide.weights(rewards) if self.samples == self.pool_size else best_of_weights(rewards, self.samples)

    def kl(self, probs: Tensor) -> Tensor:
        """The KL that selecting adds to the proposal's, of shape (prompts,). A hard choice's depends on N alone."""
        return self.guide.choice_kl(probs[:, : self.samples]) if self.guide else probs.new_zeros(len(probs))


def best_of_weights(rewards: Tensor, count: int) -> Tensor:
    """The probability that each response is the best of `count` that are drawn from its row without replacement.

    Both tensors have the shape (prompts, responses).
    """
    size = rewards.shape[-1]
    by_rank = [math.comb(size - 1 - rank, count - 1) / math.comb(size, count) for rank in range(size)]
    ranks = rewards.argsort(dim=-1, descending=True, stable=True).argsort(-1)
    return torch.tensor(by_rank, dtype=torch.float64)[ranks]


def sample_counts(pool_size: int) -> list[int]:
    """The values of N on a curve: 1, 2, 3, 4, 6, 8, 12, 16, 24 and so on, up to the whole pool."""
    counts = {step * 2**power for power in range(pool_size.bit_length()) for step in (1, 3)}
    return [*sorted(count for count in counts if count < pool_size), pool_size]


def matching_n(rewards: np.ndarray, best_of: Mapping[int, np.ndarray]) -> Match:
    """The N at which Best-of-N's mean reward reaches that of `rewards`, with the range that the prompts leave open.

    `low` is where Best-of-N stops being clearly worse, and `high` where it starts being clearly better, by their
    paired differences. None means that no N of the pool gets there.
    """
    differences = [mean_interval(values - rewards) for values in best_of.values()]
    counts = list(best_of)
    mean = _first_crossing(counts, [difference.mean for difference in differences])
    if len(rewards) == 1:
        return Match(mean=mean)
    low = _first_crossing(counts, [difference.high or 0.0 for difference in differences])
    high = _first_crossing(counts, [difference.low or 0.0 for difference in differences])
    return Match(mean=mean, low=low, high=high)


def _first_crossing(counts: Sequence[int], differences: Sequence[float]) -> float | None:
    """The N at which the difference reaches 0. It is interpolated in log N, in which the best of N is about linear."""
    reached = next((index for index, difference in enumerate(differences) if difference >= 0), None)
    if reached is None:
        return None
    if reached == 0 or differences[reached] == 0:
        return float(counts[reached])
    share = differences[reached - 1] / (differences[reached - 1] - differences[reached])
    return math.exp((1 - share) * math.log(counts[reached - 1]) + share * math.log(counts[reached]))
