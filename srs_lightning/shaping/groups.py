"""Checking groups of rewards and their weights."""

from collections.abc import Sequence

import torch
from torch import Tensor

from srs_lightning.errors import SRSError

Numbers = Tensor | Sequence


def as_groups(rewards: Numbers, weights: Numbers | None) -> tuple[Tensor, Tensor]:
    """Rewards of shape (..., M) in fp32 or wider, and weights of that shape that sum to 1 in each group."""
    rewards = torch.as_tensor(rewards)
    rewards = rewards.to(torch.promote_types(rewards.dtype, torch.float32))
    if rewards.ndim == 0 or rewards.shape[-1] == 0:
        raise SRSError(f"rewards need the shape (..., M) with M at least 1, but have {tuple(rewards.shape)}")
    if not rewards.isfinite().all():
        raise SRSError("a reward is NaN or infinite")
    if weights is None:
        return rewards, torch.full_like(rewards, 1 / rewards.shape[-1])
    weights = torch.as_tensor(weights, dtype=rewards.dtype, device=rewards.device)
    try:
        weights = weights.expand_as(rewards)
    except RuntimeError:
        raise SRSError(f"weights of shape {tuple(weights.shape)} do not fit rewards {tuple(rewards.shape)}") from None
    probs = weights / weights.sum(-1, keepdim=True)
    if not ((weights >= 0) & probs.isfinite()).all():
        raise SRSError("weights must be finite, at least 0, and not all 0 in a group")
    return rewards, probs
