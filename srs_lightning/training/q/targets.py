"""TD(λ) targets."""

import torch
from torch import Tensor


def next_values(values: Tensor, lengths: Tensor, rewards: Tensor) -> Tensor:
    """What follows each token: the next token's value, or the reward at a response's end.

    `values` has one entry for each token, response after response.
    """
    return values.roll(-1).index_put((lengths.cumsum(0) - 1,), rewards.to(values.dtype))


def td_targets(values: Tensor, lengths: Tensor, rewards: Tensor, td_lambda: float) -> Tensor:
    """G_t = (1 − λ) Q_{t+1} + λ G_{t+1}, which is Q_t plus the later one-step errors, each discounted by λ."""
    following = next_values(values, lengths, rewards)
    return following if td_lambda == 0 else values + discounted_sums(following - values, lengths, td_lambda)


def discounted_sums(values: Tensor, lengths: Tensor, discount: float) -> Tensor:
    """At each token, its value plus the later ones of its response, discounted once for each step."""
    if not len(lengths):
        return values
    steps = torch.arange(int(lengths.max()), device=values.device)
    real = steps < lengths[:, None]
    discounts = (discount ** (steps[:, None] - steps).clamp(min=0)).tril().to(values.dtype)
    return (values.new_zeros(real.shape).masked_scatter(real, values) @ discounts)[real]
