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
    if td_lambda == 0 or not len(lengths):
        return following
    steps = torch.arange(int(lengths.max()), device=values.device)
    real = steps < lengths[:, None]
    errors = values.new_zeros(real.shape).masked_scatter(real, following - values)
    discounts = (td_lambda ** (steps[:, None] - steps).clamp(min=0)).tril().to(values.dtype)
    return values + (errors @ discounts)[real]
