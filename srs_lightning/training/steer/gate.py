"""A rank-one matrix w uᵀ that lifts each token y by E_y · w, except right after a token that it lifts a lot.

Under sampling, a constant lift runs away: once the policy has said "love", it is likelier to say it again, and the lift
does the rest. The gate u · h is a ridge regression on states, which is 1 in most of them and falls after such a token.
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

_CLOSES_FROM, _CLOSING = 1.5, 0.5  # in standard deviations of the sampled tokens' values, and the fall for each further
_RIDGE = 0.02  # as a share of each feature's variance


class Said(NamedTuple):
    """Tokens of responses, and the hidden state at each."""

    states: Tensor
    tokens: Tensor


def open_gate(states: Tensor, device: torch.device) -> Tensor:
    """The u that is about 1 in all of these states."""
    return _regressed([(states, torch.ones(len(states)))], device)


def fit_gate(values: Tensor, sampled: Said, steered: Said, device: torch.device) -> Tensor:
    """u. Only the `steered` responses show the states in which it must close."""
    usual = values[sampled.tokens]

    def wanted(said: Said) -> Tensor:
        excess = (values[said.tokens] - usual.mean()) / (usual.std() + 1e-12) - _CLOSES_FROM
        return 1 - _CLOSING * excess.clamp(min=0)

    return _regressed([(said.states, wanted(said)) for said in (sampled, steered)], device)


def _regressed(sets: Sequence[tuple[Tensor, Tensor]], device: torch.device) -> Tensor:
    """Each set of states and targets counts alike. The first one's variances scale the ridge."""
    sets = [(states.to(device, torch.float64), wanted.to(device, torch.float64)) for states, wanted in sets]
    squares = torch.stack([states.T @ states / len(states) for states, _ in sets]).mean(0)
    products = torch.stack([wanted @ states / len(states) for states, wanted in sets]).mean(0)
    ridge = _RIDGE * sets[0][0].var(0) + 1e-9
    return torch.linalg.solve(squares + ridge.diag(), products).float().cpu()
