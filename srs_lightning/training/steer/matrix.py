"""The matrix A, in closed form: a ridge regression of each token's advantage on (E_y − expected E) · A h.

The design's second moment is taken as the Kronecker product of the tokens' and the states'. Whitening both sides then
leaves one division for each entry of A. Up to the ridge, this is a natural policy gradient in the output layer.
"""

import torch
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.heads.steer import Moments
from srs_lightning.rollouts.steps import Steps
from srs_lightning.training.steer.sums import Sums

_RIDGE = 0.25  # times the entries of A for each response
_TRUST = 1.25  # the ridge falls as this power of a direction's variance among the states
_HOLD_DOWN = 0.2  # the penalty on moving the whole vocabulary against the likely tokens, which samples never show
_PREAMBLE_WEIGHT = 10  # how much more a change counts in the preamble than elsewhere
_DAMPING = 0.1
_TOKENS_A_BLOCK = 8192


class Solver:
    """Takes every batch through `add`, is fitted, and then turns any policy gradient into a matrix.

    Args:
        output: The policy's output layer.
        device: Where the sums are kept and solved.
    """

    def __init__(self, output: Tensor, device: torch.device) -> None:
        self._output, self._sums = output, Sums(device)
        total = torch.stack([block.float().sum(0) for block in output.split(_TOKENS_A_BLOCK)]).sum(0)
        self._centre = total / len(output)

    def add(self, steps: Steps) -> None:
        chosen, expected = steps.embeddings(self._output)
        for name, rows in (
            ("states", steps.before),
            ("preamble", steps.before[steps.in_preamble]),
            ("choices", chosen - expected),
            ("expected", expected - self._centre.to(expected)),
        ):
            self._sums.add(name, rows.T @ rows)
            self._sums.add(("count", name), rows.new_tensor(len(rows)))
        self._sums.add("responses", chosen.new_tensor(len(steps.lengths)))

    def fit(self, ranks: Ranks) -> None:
        sums = self._sums
        sums.all_reduce(ranks)
        self._states, self._preamble, choices, expected = (
            sums.pop(name) / sums.pop(("count", name)) for name in ("states", "preamble", "choices", "expected")
        )
        self.moments = Moments(self._states.float().cpu(), choices.float().cpu())
        variances, right = _whitening(self._states)
        _, left = _whitening(choices)
        lift, rotation = torch.linalg.eigh(left.T @ (self._vocabulary_spread() + expected) @ left)
        trust = variances**_TRUST / (variances**_TRUST).mean()
        ridge = (_RIDGE * choices.numel() / sums["responses"]).clamp(min=2) / trust
        self._left, self._right = (left @ rotation).float(), right.float()
        self._divisor = (1 + ridge + _HOLD_DOWN * lift.clamp(min=0)[:, None]).float()

    def solve(self, gradient: Tensor) -> Tensor:
        """A, in no particular scale, from the sum over steps of advantage · (E_y − expected E) hᵀ."""
        return self._left @ (self._left.T @ gradient @ self._right / self._divisor) @ self._right.T

    def unwhiten(self, step: Tensor) -> Tensor:
        """The change of A that costs ½ |step|² in the regression's objective, which is in nats a token."""
        return self._left @ (step / self._divisor.sqrt()) @ self._right.T

    def natural_gradient(self, gradient: Tensor, states: Tensor) -> Tensor:
        """As `solve` with hardly any ridge, for a gradient that has no noise. It was summed on these other states."""
        left, right = self.moments.tokens.to(self._states), (self._states + self._moment(states)) / 2
        eye = torch.eye(len(left)).to(left)
        left, right = left + _DAMPING * left.diagonal().mean() * eye, right + _DAMPING * right.diagonal().median() * eye
        return torch.linalg.solve(right, torch.linalg.solve(left, gradient.to(left)), left=False).to(gradient)

    def sparing_preambles(self, matrix: Tensor) -> Tensor:
        return self._sparing(matrix, _PREAMBLE_WEIGHT * self._preamble)

    def sparing(self, matrix: Tensor, states: Tensor, weight: float) -> Tensor:
        """The matrix that acts most like this one on the sampled states, while it leaves these others alone.

        It is a weighted least squares, in which they count together `weight` times as much as all the sampled ones.
        """
        return self._sparing(matrix, weight * self._moment(states))

    def _sparing(self, matrix: Tensor, moment: Tensor) -> Tensor:
        total = self._states + moment
        ridge = 1e-6 * total.diagonal().mean() * torch.eye(len(total)).to(total)
        return matrix @ torch.linalg.solve(total + ridge, self._states).T.to(matrix)

    def _moment(self, states: Tensor) -> Tensor:
        states = states.to(self._states)
        return states.T @ states / len(states)

    def _vocabulary_spread(self) -> Tensor:
        sums = Sums(self._sums.device)
        for block in self._output.split(_TOKENS_A_BLOCK):
            rows = block.float() - self._centre
            sums.add("spread", (rows.T @ rows).to(sums.device))
        return sums["spread"] / len(self._output)


def _whitening(moment: Tensor) -> tuple[Tensor, Tensor]:
    """The variances along its axes, and a matrix W for which Wᵀ · moment · W is the identity."""
    variances, axes = torch.linalg.eigh(moment)
    variances = variances.clamp(min=0) + 1e-4 * variances.mean() + 1e-12
    return variances, axes / variances.sqrt()
