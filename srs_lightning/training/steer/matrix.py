"""The matrix A, in closed form: a ridge regression of each token's advantage on (E_y − expected E) · A h.

The design's second moment is taken as the Kronecker product of the tokens' and the states'. Whitening both sides then
leaves one division for each entry of A. Up to the ridge, this is a natural policy gradient in the output layer.
"""

from functools import cached_property

import torch
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.heads.steer import Moments, float_blocks
from srs_lightning.rollouts.steps import Steps
from srs_lightning.training.steer.sums import Sums
from srs_lightning.training.steer.token_values import mean_row

_RIDGE = 0.25  # times the entries of A for each response
_TRUST = 1.25  # the ridge falls as this power of a direction's variance among the states
_HOLD_DOWN = 0.2  # the penalty on moving the whole vocabulary against the likely tokens, which samples never show
_PREAMBLE_WEIGHT = 10  # how much more a change counts in the preamble than elsewhere
_EXACT_RIDGE, _EXACT_HOLD_DOWN = 0.003, 0.3  # the shares of both that a target with no noise needs


class Solver:
    """Takes every batch through `add`, is fitted, and then turns any policy gradient into a matrix.

    Args:
        output: The policy's output layer.
        device: Where the sums are kept and solved.
    """

    def __init__(self, output: Tensor, device: torch.device) -> None:
        self._output, self.device, self._sums = output, device, Sums(device)
        self.centre = mean_row(output)

    def add(self, steps: Steps) -> None:
        chosen, expected = steps.embeddings(self._output)
        for name, rows in (
            ("states", steps.before),
            ("preamble", steps.before[steps.in_preamble]),
            ("choices", chosen - expected),
            ("expected", expected - self.centre.to(expected)),
        ):
            self._sums.add(name, rows.T @ rows)
            self._sums.add(("count", name), rows.new_tensor(len(rows)))
        self._sums.add("responses", chosen.new_tensor(len(steps.lengths)))

    def fit(self, ranks: Ranks) -> None:
        sums = self._sums
        sums.all_reduce(ranks)
        self._states, self._preamble, self._choices, self._expected = (
            sums.pop(name) / sums.pop(("count", name)) for name in ("states", "preamble", "choices", "expected")
        )
        self.moments = Moments(self._states.float().cpu(), self._choices.float().cpu())

    def solve(self, gradient: Tensor) -> Tensor:
        """A, in no particular scale, from the sum over steps of advantage · (E_y − expected E) hᵀ."""
        left, right, ridge, hold_down = self._factors
        return left @ (left.T @ gradient @ right / (1 + ridge + hold_down)) @ right.T

    def basis(self, directions: int) -> tuple[Tensor, Tensor, Tensor]:
        """For a target with no noise: the whitenings of tokens and of the states' main directions, and the penalty."""
        left, right, ridge, hold_down = self._factors
        return left, right[:, -directions:], _EXACT_RIDGE * ridge[-directions:] + _EXACT_HOLD_DOWN * hold_down

    def sparing_preambles(self, matrix: Tensor) -> Tensor:
        return self._sparing(matrix, _PREAMBLE_WEIGHT * self._preamble)

    def sparing(self, matrix: Tensor, states: Tensor) -> Tensor:
        """These states count together as much as all the sampled ones."""
        states = states.to(self._states)
        return self._sparing(matrix, states.T @ states / max(len(states), 1))

    def _sparing(self, matrix: Tensor, moment: Tensor) -> Tensor:
        """By least squares, the matrix that acts most like this one while it leaves states of that moment alone."""
        total = self._states + moment
        ridge = 1e-6 * total.diagonal().mean() * torch.eye(len(total)).to(total)
        return matrix @ torch.linalg.solve(total + ridge, self._states).T.to(matrix)

    @cached_property
    def _factors(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The whitenings of tokens and of states, and the penalty on each direction of the states and of the tokens."""
        (variances, right), (_, left) = _whitening(self._states), _whitening(self._choices)
        lift, rotation = torch.linalg.eigh(left.T @ (self._vocabulary_spread() + self._expected) @ left)
        trust = variances**_TRUST / (variances**_TRUST).mean()
        ridge = (_RIDGE * self._choices.numel() / self._sums["responses"]).clamp(min=2) / trust
        return (left @ rotation).float(), right.float(), ridge.float(), _HOLD_DOWN * lift.clamp(min=0)[:, None].float()

    def _vocabulary_spread(self) -> Tensor:
        sums = Sums(self.device)
        for block in float_blocks(self._output):
            rows = block - self.centre
            sums.add("spread", (rows.T @ rows).to(sums.device))
        return sums["spread"] / len(self._output)


def _whitening(moment: Tensor) -> tuple[Tensor, Tensor]:
    """The variances along its axes, and a matrix W for which Wᵀ · moment · W is the identity."""
    variances, axes = torch.linalg.eigh(moment)
    variances = variances.clamp(min=0) + 1e-4 * variances.mean() + 1e-12
    return variances, axes / variances.sqrt()
