"""Discounted returns, for Q's TD targets and for Steer's credit assignment."""

import torch
from torch import Tensor


def discounted_returns(rewards: Tensor, lengths: Tensor, discount: float) -> Tensor:
    """G_t = r_t + discount · G_{t+1}. `rewards` has an entry for each token, response after response."""
    if not len(lengths):
        return rewards
    steps = torch.arange(int(lengths.max()), device=rewards.device)
    real = steps < lengths[:, None]
    discounts = (discount ** (steps[:, None] - steps).clamp(min=0)).tril().to(rewards.dtype)
    return (rewards.new_zeros(real.shape).masked_scatter(real, rewards) @ discounts)[real]
