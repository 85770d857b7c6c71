"""TD(λ) targets."""

import torch
from torch import Tensor


def discounted_returns(rewards: Tensor, lengths: Tensor, discount: float) -> Tensor:
    """G_t = r_t + discount · G_{t+1}. `rewards` has an entry for each token, response after response."""
    if not len(lengths):
        return rewards
    steps = torch.arange(int(lengths.max()), device=rewards.device)
    has_token = steps < lengths[:, None]  # (responses, steps)
    discounts = (discount ** (steps[:, None] - steps).clamp(min=0)).tril().to(rewards.dtype)  # (steps, steps)
    padded = rewards.new_zeros(has_token.shape).masked_scatter(has_token, rewards)
    return (padded @ discounts)[has_token]


def next_values(values: Tensor, lengths: Tensor, rewards: Tensor) -> Tensor:
    """What follows each token: the next token's value, or the reward at a response's end.

    `values` has one entry for each token, response after response.
    """
    return values.roll(-1).index_put((lengths.cumsum(0) - 1,), rewards.to(values.dtype))


def td_targets(values: Tensor, lengths: Tensor, rewards: Tensor, td_lambda: float) -> Tensor:
    """G_t = (1 − λ) Q_{t+1} + λ G_{t+1}, which is Q_t plus the later one-step errors, each discounted by λ."""
    following = next_values(values, lengths, rewards)
    return following if td_lambda == 0 else values + discounted_returns(following - values, lengths, td_lambda)
