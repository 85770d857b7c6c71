"""A linear critic: a ridge regression of each response's reward on the running sum of its tokens' features.

    V_t = V_{t−1} + w · x_t

So w · x_t is the value that token t added. This is the additive Q's form, solved in closed form.
"""

import torch
from torch import Tensor

from srs_lightning.rollouts.steps import Steps, centred

_PENALTIES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)  # as shares of a feature's mean variance
_STAGES = 16  # the running sums are taken at this many lengths


def critic_terms(steps: Steps, features: Tensor, rewards: Tensor) -> tuple[Tensor, Tensor]:
    """These steps' terms of XᵀX and Xᵀy. `rewards` has a column for each critic to fit."""
    longest = torch.cat([part.max().expand(len(part)) for part in steps.lengths.split(steps.sizes)])
    shares = torch.arange(1, _STAGES + 1, device=features.device) / _STAGES
    reached = (longest[:, None] * shares).ceil().long().minimum(steps.lengths[:, None])
    rows = (steps.lengths.cumsum(0) - steps.lengths)[:, None] + reached - 1
    sums = centred(steps.running_sums(features)[rows], steps.sizes)
    return sums.flatten(0, 1).T @ sums.flatten(0, 1), sums.sum(1).T @ rewards


def fit_critics(squares: Tensor, products: Tensor) -> Tensor:
    """From each fold's sums of `critic_terms`, weights of shape (critics, features, folds).

    A fold's weights have not seen that fold. Each critic has the penalty under which the folds predict each other best.
    """
    penalties = torch.tensor(_PENALTIES).to(squares)[:, None, None]
    solutions, errors = [], []
    for own_squares, own_products in zip(squares, products, strict=True):
        variances, axes = torch.linalg.eigh(squares.sum(0) - own_squares)
        shrunk = variances.clamp(min=0) + penalties * variances.mean() + 1e-9
        solutions.append(((products.sum(0) - own_products).T @ axes / shrunk) @ axes.T)
        errors.append(((solutions[-1] @ own_squares - 2 * own_products.T) * solutions[-1]).sum(-1))
    best = torch.stack(errors).sum(0).argmin(0)
    return torch.stack(solutions, -1)[best, torch.arange(len(best), device=best.device)]
