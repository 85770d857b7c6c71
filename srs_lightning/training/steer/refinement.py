"""Refining A for a large budget, where the regression's quadratic model of the KL no longer holds.

A token's probability grows as e^δ with its shift δ. So a strong head writes a rewarded word where it makes no sense,
and repeats it. This finds the nearest matrix, in the regression's own metric, under two penalties:

    fluency:  log(1 + Σ_y p(y) · (e^δ − 1 − δ − δ²/2)), over the tokens that are lifted
    loops:    δ², for a lifted token that the response has just used
"""

from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.heads.steer import output_weight
from srs_lightning.models.policy import Policy
from srs_lightning.rollouts.steps import Steps
from srs_lightning.training.steer.matrix import Solver

_FLUENCY_WEIGHT, _LOOP_WEIGHT = 4.0, 0.4
_LIKELIEST, _STATES, _STATES_A_PROJECTION = 1024, 6144, 128
_RECENT_TOKENS, _LIFTED, _REPEATS_A_CHUNK = 6, 1.5, 768
_ITERATIONS = 14

Penalty = Callable[[Tensor], Tensor]


class Refinement(NamedTuple):
    """What refining needs of a round.

    Attributes:
        states: Some of its hidden states, on the solver's device.
        read: Gives some of its chunks.
        guards: The run's. `fluency` and `loops` switch on their penalties.
    """

    policy: Policy
    solver: Solver
    states: Tensor
    read: Callable[[], Iterable[Steps]]
    guards: Collection[str]

    def __call__(self, matrix: Tensor) -> Tensor:
        """`matrix` is at the scale that it will be used at. The result is on the CPU."""
        matrix, states = matrix.to(self.states.device), self.states[:: -(-len(self.states) // _STATES)]
        gain = self._logit_scale(states[:_STATES_A_PROJECTION], matrix)
        makers = {
            "fluency": lambda: self._overshoot(states, matrix, gain),
            "loops": lambda: self._repeats(matrix, gain),
        }
        if not (penalties := [make() for guard, make in makers.items() if guard in self.guards]):
            return matrix.cpu()
        with torch.enable_grad():
            step = torch.zeros_like(matrix, requires_grad=True)
            optimizer = torch.optim.LBFGS([step], max_iter=_ITERATIONS, line_search_fn="strong_wolfe")

            def loss() -> Tensor:
                optimizer.zero_grad()
                moved = matrix + self.solver.unwhiten(step) / gain
                total = sum((penalty(moved) for penalty in penalties), step.square().sum() / 2)
                total.backward()
                return total

            optimizer.step(loss)
        return (matrix + self.solver.unwhiten(step.detach()) / gain).cpu()

    def _logits(self, states: Tensor) -> Tensor:
        return self.policy.logits(states.to(output_weight(self.policy))).to(states.device)

    def _rows(self, tokens: Tensor) -> Tensor:
        output = output_weight(self.policy)
        return output[tokens.to(output.device)].to(self.states)

    def _logit_scale(self, states: Tensor, matrix: Tensor) -> float:
        """1, but for models such as Cohere's, which scale their logits."""
        shifts, base = states @ matrix.T, self._logits(states)
        tokens = base.argmax(-1)
        actual, plain = (self._logits(states + shifts) - base)[:, tokens], shifts @ self._rows(tokens).T
        return max((actual.norm() / plain.norm().clamp(min=1e-12)).item(), 1e-3)

    def _overshoot(self, states: Tensor, matrix: Tensor, gain: float) -> Penalty:
        steered = (states + states @ matrix.T)[::4].split(_STATES_A_PROJECTION)
        mass = torch.stack([self._logits(part).softmax(-1).sum(0) for part in steered]).sum(0)
        tokens = mass.topk(min(_LIKELIEST, len(mass))).indices
        log_probs, expected = [], []
        for part in states.split(_STATES_A_PROJECTION):
            log_probs.append((whole := self._logits(part).log_softmax(-1))[:, tokens])
            top, likely = whole.topk(min(32, len(mass)))
            expected.append(torch.einsum("sk,skd->sd", top.softmax(-1), self._rows(likely)))
        base, centres, rows = torch.cat(log_probs), torch.cat(expected), self._rows(tokens)
        chances = base.exp()

        def penalty(moved: Tensor) -> Tensor:
            shifts = gain * states @ moved.T
            lift = (shifts @ rows.T - (shifts * centres).sum(-1, keepdim=True)).relu()
            excess = (base + lift).clamp(max=30).exp() - chances * (1 + lift + lift.square() / 2)
            return _FLUENCY_WEIGHT * excess.sum(-1).clamp(min=0).log1p().mean()

        return penalty

    def _repeats(self, matrix: Tensor, gain: float) -> Penalty:
        """Only the repeats that `matrix` clearly lifts are kept, and at most so many of a chunk."""
        found, tokens = [], 0
        for steps in self.read():
            chosen, expected = (each.to(matrix) for each in steps.embeddings(output_weight(self.policy)))
            states, places = steps.before.to(matrix), steps.running_sums(torch.ones(len(steps.tokens))).to(matrix)
            shifts, tokens = gain * states @ matrix.T, tokens + len(states)
            backs = range(1, _RECENT_TOKENS + 1)
            lifts = [(shifts * (chosen.roll(back, 0) - expected)).sum(-1) * (places > back) for back in backs]
            pairs = (torch.stack(lifts) > _LIFTED).nonzero()
            stride = max(1, -(-len(pairs) // _REPEATS_A_CHUNK))
            back, at = pairs[::stride].T
            found.append((states[at], gain * stride**0.5 * (chosen[at - back - 1] - expected[at])))
        before, repeated = map(torch.cat, zip(*found, strict=True))
        return lambda moved: _LOOP_WEIGHT * ((before @ moved.T) * repeated).sum(-1).relu().square().sum() / tokens
