"""The matrix A, in closed form: a ridge regression of each choice's advantage on (E_y − expected E) · A h.

The design's second moment is taken as the product of the tokens' and the states'. Whitening both sides then leaves
one division for each entry of A. Up to the ridge, this is a natural policy gradient in the output layer.
"""

import torch
from torch import Tensor

from srs_lightning.training.steer.steps import Steps

_UNEXPLAINED_SHARE = 0.1  # of the reward that the critic misses, each token of the response gets this much
_REPEAT_PENALTY = 0.5  # in standard deviations of the reward
_HOLD_DOWN = 0.2
_RIDGE = 0.25  # times the entries of A for each response
_TRUST = 1.25  # the ridge falls as this power of a direction's variance among the states
_TOKENS_A_BLOCK = 8192


class MatrixSums:
    """What fitting needs of the steps, in float64. `output` is the policy's output layer."""

    def __init__(self, output: Tensor) -> None:
        self._output, width = output, output.shape[1]
        self._centre = torch.stack([block.float().sum(0) for block in output.split(_TOKENS_A_BLOCK)]).sum(0) / len(
            output
        )
        names = ("states", "choices", "expected", "advantages", "repeats")
        self.tensors = {name: torch.zeros(width, width, dtype=torch.float64) for name in names}
        self.tensors["counts"] = torch.zeros(3, dtype=torch.float64)

    def add(self, steps: Steps, credits: Tensor) -> None:
        """`credits` are the critic's, one for each token."""
        chosen, expected = steps.embeddings(self._output)
        choices, expected = chosen - expected, expected - self._centre.to(expected)
        explained = steps.centred(steps.running_sums(credits)[steps.lengths.cumsum(0) - 1])
        advantages = credits + _UNEXPLAINED_SHARE * (steps.rewards - explained).repeat_interleave(steps.lengths)
        repeated = _repeats(steps)
        for name, left, right in (
            ("states", steps.before, steps.before),
            ("choices", choices, choices),
            ("expected", expected, expected),
            ("advantages", choices * advantages[:, None], steps.before),
            ("repeats", choices[repeated], steps.before[repeated]),
        ):
            self.tensors[name] += (left.T @ right).cpu()
        self.tensors["counts"] += torch.tensor([len(choices), len(steps.lengths), steps.rewards.square().sum().item()])

    def fit(self) -> Tensor:
        """A, in no particular scale."""
        steps, responses, squared_rewards = self.tensors["counts"].tolist()
        means = {name: tensor / steps for name, tensor in self.tensors.items()}
        variances, right = _whitening(means["states"])
        _, left = _whitening(means["choices"])
        # How far a direction moves the whole vocabulary against the likely tokens. Samples never show that.
        lift, rotation = torch.linalg.eigh(left.T @ (self._vocabulary_spread() + means["expected"]) @ left)
        lift, left = lift.clamp(min=0)[:, None], left @ rotation
        target = means["advantages"] - _REPEAT_PENALTY * (squared_rewards / responses) ** 0.5 * means["repeats"]
        trust = variances**_TRUST / (variances**_TRUST).mean()
        ridge = max(_RIDGE * target.numel() / responses, 2) / trust
        return (left @ (left.T @ target @ right / (1 + ridge + _HOLD_DOWN * lift)) @ right.T).float()

    def _vocabulary_spread(self) -> Tensor:
        total = torch.zeros_like(self.tensors["states"])
        for block in self._output.split(_TOKENS_A_BLOCK):
            centred = block.float() - self._centre
            total += (centred.T @ centred).cpu()
        return total / len(self._output)


def _whitening(moment: Tensor) -> tuple[Tensor, Tensor]:
    """The variances along its axes, and a matrix W for which Wᵀ · moment · W is the identity."""
    variances, axes = torch.linalg.eigh(moment)
    variances = variances.clamp(min=0) + 1e-4 * variances.mean() + 1e-12
    return variances, axes / variances.sqrt()


def _repeats(steps: Steps) -> Tensor:
    """Whether each token completes a pair that its response already has. Greedy guidance turns those into loops."""
    marks = []
    for response in steps.tokens.cpu().split(steps.lengths.tolist()):
        tokens, first_at = response.tolist(), dict[tuple, int]()
        marks += [
            first_at.setdefault(pair, at) != at for at, pair in enumerate(zip([None, *tokens], tokens, strict=False))
        ]
    return torch.tensor(marks, device=steps.tokens.device)
