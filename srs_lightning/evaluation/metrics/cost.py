"""What decoding costs: tokens through the models, and time."""

import time
from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import numpy as np

from srs_lightning.models.policy import Policy
from srs_lightning.rewards.classifier import models_in
from srs_lightning.rewards.reward import Reward

Result = TypeVar("Result")


class Cost(NamedTuple):
    """For one prompt or one response. A reward that is no RewardModel takes time, but counts no tokens."""

    policy_tokens: float = 0.0
    reward_tokens: float = 0.0
    seconds: float = 0.0

    def describe(self, base: "Cost") -> dict[str, float]:
        """With multiples of base's cost. Base runs no reward model, so all tokens are set against its policy's."""
        relative = {
            "relative_policy_tokens": self.policy_tokens / base.policy_tokens,
            "relative_reward_tokens": self.reward_tokens / base.policy_tokens,
            "relative_seconds": self.seconds / base.seconds,
        }
        return self._asdict() | relative


def mean_cost(costs: Sequence[Sequence[float]]) -> Cost:
    """Nothing for a rank that has no prompt of a batch."""
    return Cost(*np.mean(costs, axis=0).tolist()) if costs else Cost()


def metered(
    work: Callable[[], list[Result]], policy: Policy | None, reward: Reward | None
) -> list[tuple[Result, Cost]]:
    """Each result of a batch, with an equal share of what the batch cost. Loading the models is not counted."""
    readers = list({id(model): model for model in models_in(reward)}.values()) if reward else []
    _ = policy and policy.projection, [(reader.model, reader.backbone) for reader in readers]

    def reading() -> np.ndarray:
        tokens = sum(reader.tokens_run for reader in readers)
        return np.array([policy.tokens_run if policy else 0, tokens, time.perf_counter()])

    before = reading()
    results = work()  # plain Python values, so a GPU has finished by now
    share = Cost(*((reading() - before) / len(results)).tolist())
    return [(result, share) for result in results]
