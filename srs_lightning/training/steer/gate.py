"""A rank-one matrix w uᵀ that lifts each token y by E_y · w, except right after a token that it lifts a lot.

Under sampling, a constant lift runs away: once the policy has said "love", it is likelier to say it again, and the lift
does the rest. The gate u · h is a ridge regression on states, which is 1 in most of them and falls after such a token.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.generation import respond
from srs_lightning.decoding.steer import Steer
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.experiment import Experiment

_CLOSES_FROM, _CLOSING = 1.5, 0.5  # in standard deviations of the sampled tokens' values, and the fall for each further
_RIDGE = 0.02  # as a share of each feature's variance
_PROMPTS = 32


class Said(NamedTuple):
    """Tokens of responses, and the hidden state at each."""

    states: Tensor
    tokens: Tensor


def said_by(run: Experiment, guide: Steer, prompts: Sequence[Prompt]) -> Said:
    params = replace(run.decoding.plan(run.max_new_tokens), keep_states=True)
    results = respond(run.policy, prompts[:_PROMPTS], guide, params, run.batcher, run.seed)
    states = torch.cat([each.states for each in results if each.states is not None])
    return Said(states, torch.tensor([token for each in results for token in each.token_ids]))


def fit_gate(values: Tensor, sampled: Said, steered: Said | None, device: torch.device) -> Tensor:
    """u. Only `steered` responses show the states in which it must close, so without them it stays open."""
    usual, squares, products = values[sampled.tokens], [], []
    for said in (sampled,) if steered is None else (sampled, steered):
        excess = ((values[said.tokens] - usual.mean()) / (usual.std() + 1e-12) - _CLOSES_FROM).clamp(min=0)
        states = said.states.to(device, torch.float64)
        wanted = (1 - _CLOSING * excess * (steered is not None)).to(states)
        squares.append(states.T @ states / len(states))
        products.append(wanted @ states / len(states))
    ridge = _RIDGE * len(squares) * sampled.states.to(states).var(0) + 1e-9
    return torch.linalg.solve(torch.stack(squares).sum(0) + ridge.diag(), torch.stack(products).sum(0)).float().cpu()
