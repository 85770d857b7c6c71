"""The states that a head is distilled on, each with its likeliest tokens and what its response has said so far."""

import logging
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.generation import respond
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.steer import Steer
from srs_lightning.heads.steer import output_weight
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.steps import Steps, likeliest

log = logging.getLogger(__name__)

_CANDIDATES, _STATES_A_CHUNK = 16, 4096
_TEMPERATURE = 1.5  # a strong head reaches tokens that were seldom sampled, so they count for more than their chances
_LONG_PROMPTS, _TIMES_AS_LONG, _LONGEST = 32, 5, 256


class Examples(NamedTuple):
    """A row for each state.

    Attributes:
        states: The hidden states.
        candidates: The likeliest next tokens.
        chances: Their probabilities, flattened.
        positions: How many tokens the response has so far.
        is_used: Whether it has the candidate among them.
        is_repeat: Whether the candidate would repeat one of its trigrams.
    """

    states: Tensor
    candidates: Tensor
    chances: Tensor
    positions: Tensor
    is_used: Tensor
    is_repeat: Tensor

    @classmethod
    def of(cls, tokens: Tensor, states: Tensor, candidates: Tensor, chances: Tensor) -> "Examples":
        """One response's. It may have no states for its first tokens."""
        candidates, chances = candidates[:, :_CANDIDATES], chances[:, :_CANDIDATES] ** (1 / _TEMPERATURE)
        places = torch.arange(len(tokens))
        positions = places[len(tokens) - len(states) :]
        said = (candidates[..., None] == tokens) & (places < positions[:, None, None])
        follows_alike = (tokens.roll(1)[positions, None] == tokens.roll(1)) & (places >= 2)
        follows_alike &= tokens.roll(2)[positions, None] == tokens.roll(2)
        marks = said.any(-1), (said & follows_alike[:, None]).any(-1)
        return cls(states, candidates, chances / chances.sum(-1, keepdim=True), positions, *marks)

    @classmethod
    def joined(cls, parts: Iterable["Examples"]) -> "Examples":
        return cls(*map(torch.cat, zip(*parts, strict=True)))


def sampled_examples(chunks: Iterable[Steps]) -> Examples:
    parts = []
    for steps in chunks:
        columns = steps.tokens, steps.before, steps.likely, steps.chances
        whole = Examples.joined(map(Examples.of, *(column.split(steps.lengths.tolist()) for column in columns)))
        kept = torch.randperm(len(steps.tokens), generator=torch.Generator().manual_seed(0))[:_STATES_A_CHUNK]
        parts.append(Examples(*(column[kept] for column in whole)))
    return Examples.joined(parts)


def long_examples(run: Experiment, guide: Steer, prompts: Sequence[Prompt]) -> Examples | None:
    """From the guide's own responses, which may run far past the fitted length. None if hardly any do."""
    fitted, policy = run.max_new_tokens, run.policy
    params = replace(run.decoding.plan(min(_TIMES_AS_LONG * fitted, _LONGEST)), keep_states=True)
    if params.max_new_tokens <= fitted:
        return None
    log.info("Reading longer responses, so that a strong head does not loop in them")
    prompts = [prompt for prompt in prompts if policy.fits(prompt, params.max_new_tokens)][:_LONG_PROMPTS]
    parts = []
    for result in respond(policy, prompts, guide, params, run.batcher, run.seed):
        if result.states is not None and len(result.token_ids) > fitted:
            states = result.states[:-1]
            choices = likeliest(policy.logits, states.to(output_weight(policy)), Sampling())
            parts.append(Examples.of(torch.tensor(result.token_ids), states.float(), *choices))
    late = sum(int((part.positions >= fitted).sum()) for part in parts)
    return Examples.joined(parts) if late >= params.max_new_tokens else None
