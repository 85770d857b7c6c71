"""Rewards with errors that are fixed by the text and a seed."""

import numpy as np

from srs_lightning.errors import require_within
from srs_lightning.files import seed_from
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.reward import CandidateScorer, Reward, WholeTexts, Writing
from srs_lightning.rewards.sums import WeightedReward


class NoisyReward(WeightedReward):
    """r + N(0, std²). The noise is seeded by the prompt and the response, so batching cannot change it.

    Args:
        reward: The clean reward.
        std: The noise's standard deviation.
        seed: Picks the noise.
    """

    def __init__(self, reward: Reward, std: float = 1.0, seed: int = 0) -> None:
        require_within(0, std=std)
        super().__init__([reward, _Noise(seed)], [1.0, std])


class _Noise(Reward):
    name = "N(0, 1)"

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def compute(self, prompts: list[Prompt], responses: list[str]) -> list[float]:
        return [
            np.random.default_rng(seed_from("noise", self.seed, prompt.id, response)).standard_normal()
            for prompt, response in zip(prompts, responses, strict=True)
        ]

    def candidate_scorer(self, batch: Writing) -> CandidateScorer:
        return WholeTexts(self, batch)
