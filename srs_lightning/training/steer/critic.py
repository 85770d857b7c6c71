"""The critic: a ridge regression of a response's reward on the running sum of its hidden states.

It needs only sums of products, which add up over chunks and ranks, and no learning rate.
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from srs_lightning.heads.standard import Standard
from srs_lightning.training.steer.steps import FOLDS, Steps

_PENALTIES = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0)  # as shares of a feature's mean variance
_LENGTHS = 16  # the running sums are taken at this many lengths


class Critic(NamedTuple):
    """For each fold, a regression that has not seen it. A token's value is `weights` · its standardised state.

    `expected` gives the value that was to be expected from the state before.
    """

    standard: Standard
    weights: Tensor
    expected: Tensor

    def values(self, steps: Steps, fold: int) -> Tensor:
        return self.standard(steps.after) @ self.weights[fold].to(steps.after)

    def advantages(self, steps: Steps, fold: int) -> Tensor:
        """What each choice of token added to the value."""
        return self.values(steps, fold) - _with_one(self.standard(steps.before)) @ self.expected[fold].to(steps.after)


class CriticSums:
    """What fitting needs of the steps, in float64."""

    def __init__(self, standard: Standard) -> None:
        width, self._standard = len(standard.mean), standard
        self.tensors = {
            "squares": torch.zeros(FOLDS, width, width, dtype=torch.float64),
            "products": torch.zeros(FOLDS, width, dtype=torch.float64),
            "before": torch.zeros(width + 1, width + 1, dtype=torch.float64),
            "transitions": torch.zeros(width + 1, width, dtype=torch.float64),
        }

    def add(self, steps: Steps, fold: int) -> None:
        before, after = _with_one(self._standard(steps.before)), self._standard(steps.after)
        longest = torch.cat([part.max().expand(len(part)) for part in steps.lengths.split(steps.sizes)])
        shares = torch.arange(1, _LENGTHS + 1, device=after.device) / _LENGTHS
        reached = (longest[:, None] * shares).ceil().long().minimum(steps.lengths[:, None])
        sums = steps.centred(
            steps.running_sums(after)[(steps.lengths.cumsum(0) - steps.lengths)[:, None] + reached - 1]
        )
        self.tensors["squares"][fold] += (sums.flatten(0, 1).T @ sums.flatten(0, 1)).cpu()
        self.tensors["products"][fold] += (steps.rewards @ sums.sum(1)).cpu()
        self.tensors["before"] += (before.T @ before).cpu()
        self.tensors["transitions"] += (before.T @ after).cpu()

    def fit(self) -> Critic:
        """With the penalty under which the folds predict each other best."""
        squares, products, before = (self.tensors[name] for name in ("squares", "products", "before"))
        penalties = torch.tensor(_PENALTIES, dtype=torch.float64)[:, None]
        solutions, errors = [], torch.zeros(len(_PENALTIES), dtype=torch.float64)
        for own_squares, own_products in zip(squares, products, strict=True):
            variances, axes = torch.linalg.eigh(squares.sum(0) - own_squares)
            shrunk = variances.clamp(min=0) + penalties * variances.mean() + 1e-9
            solutions.append(((products.sum(0) - own_products) @ axes / shrunk) @ axes.T)
            errors += ((solutions[-1] @ own_squares - 2 * own_products) * solutions[-1]).sum(-1)
        weights = torch.stack(solutions)[:, errors.argmin()]
        ridge = 1e-3 * before[-1, -1] * torch.eye(len(before), dtype=torch.float64)
        expected = torch.linalg.solve(before + ridge, self.tensors["transitions"] @ weights.T).T
        return Critic(self._standard, weights.float(), expected.float())


def _with_one(states: Tensor) -> Tensor:
    return pad(states, (0, 1), value=1.0)
