"""SRS's optimal threshold m*, an expectile of a group's rewards, in closed form."""

import torch
from torch import Tensor

from srs_lightning.errors import SRSError
from srs_lightning.shaping.groups import Numbers, as_groups


def threshold(rewards: Numbers, k: float | Tensor, weights: Numbers | None = None) -> Tensor:
    """The root of F(m) = Σ pᵢ wᵢ (rᵢ − m), where wᵢ is k for rᵢ ≥ m and 1 below.

    Args:
        rewards: Groups of shape (..., M).
        k: At least 1, and may be infinite: a number, or one for each group.
        weights: The probabilities p, in any scale. Equal by default.

    Returns:
        One threshold for each group, of shape (...).
    """
    rewards, probs = as_groups(rewards, weights)
    k = torch.as_tensor(k, dtype=rewards.dtype, device=rewards.device)
    if not (k >= 1).all():
        raise SRSError(f"k must be at least 1, but is {k.min().item()}")
    return solve_threshold(rewards, probs, 1 / k[..., None])[..., 0]


def solve_threshold(rewards: Tensor, probs: Tensor, inverse_k: Tensor) -> Tensor:
    """m* of groups from `as_groups`, of shape (..., 1). It takes 1/k, which cannot overflow as k can.

    m* is the largest of the M means that weigh the j best rewards k times as much as the rest.
    """
    ranked, order = rewards.sort(-1, descending=True)
    best = ranked[..., :1]  # (..., 1)
    probs = probs.gather(-1, order)
    mass = probs.cumsum(-1)  # (..., M): entry j is over the j best rewards
    moment = (probs * (ranked - best)).cumsum(-1)  # centred on the best, so that a large offset costs no precision
    # Moving a share 1/k of the way to the totals adds the other rewards with a weight of 1/k.
    mass = torch.lerp(mass, mass[..., -1:], inverse_k)
    moment = torch.lerp(moment, moment[..., -1:], inverse_k)
    return best + (moment / mass).masked_fill(mass == 0, -torch.inf).amax(-1, keepdim=True)
