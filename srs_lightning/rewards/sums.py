"""Weighted sums of rewards."""

from collections.abc import Collection, Sequence

import numpy as np
import torch
from torch import Tensor

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.functions import imported
from srs_lightning.rewards.reward import Candidates, CandidateScorer, Reward, ScoringBatch


class WeightedReward(Reward):
    """A weighted sum of rewards. Each part keeps its own fast path.

    Args:
        rewards: The parts.
        weights: One for each part. By default all are 1.
    """

    def __init__(self, rewards: list[Reward], weights: list[float] | None = None) -> None:
        self.rewards = [as_reward(imported(part) if isinstance(part, str) else part) for part in rewards]
        self.weights = [1.0] * len(rewards) if weights is None else [float(weight) for weight in weights]
        if not rewards or len(self.weights) != len(rewards) or not np.isfinite(self.weights).all():
            raise SRSError(f"a weighted sum of {len(rewards)} rewards needs one finite weight for each, not {weights}")

    @property
    def name(self) -> str:
        return " + ".join(f"{weight:g} × {part.name}" for weight, part in zip(self.weights, self.rewards, strict=True))

    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor:
        return weighted_sum([part.score(prompts, responses) for part in self.rewards], self.weights)

    def candidate_scorer(self, batch: ScoringBatch) -> CandidateScorer:
        return _Sum([part.candidate_scorer(batch) for part in self.rewards], self.weights)

    def parts(self) -> Sequence[Reward]:
        return self.rewards


class _Sum(CandidateScorer):
    def __init__(self, parts: list[CandidateScorer], weights: list[float]) -> None:
        self._parts, self._weights = parts, weights

    def __call__(self, candidates: Candidates) -> Tensor:
        return weighted_sum([part(candidates) for part in self._parts], self._weights)

    def keep(self, rows: Collection[int]) -> None:
        for part in self._parts:
            part.keep(rows)


def weighted_sum(values: list[Tensor], weights: list[float]) -> Tensor:
    """The sum is on the first device that is not the CPU, since a copy to the CPU would wait for the GPU."""
    device = next((value.device for value in values if value.device.type != "cpu"), values[0].device)
    moved = [value.to(device, non_blocking=True) for value in values]
    return torch.stack([weight * value for weight, value in zip(weights, moved, strict=True)]).sum(0)
