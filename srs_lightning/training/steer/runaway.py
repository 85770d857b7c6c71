"""Responses under a strong, constant lift of the probed words: whether it wins, and what the gate must stop.

A gradient holds only near its text, so its table needs a check. Plain samples are a poor one, since few of them say a
word that matters. A lifted response is full of such words.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.generation import respond
from srs_lightning.decoding.steer import Unmerged
from srs_lightning.heads.steer import SteerConfig, SteerHead, output_weight
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.rounds import Rounds
from srs_lightning.rollouts.steps import Chunk
from srs_lightning.training.steer.gate import Said, open_gate
from srs_lightning.training.steer.stored_states import StoredStates

log = logging.getLogger(__name__)

_BUDGET = 1.0  # nats a token, which is more than any head spends
_STATES = 128  # the budget need only be met roughly
_PROMPTS = 32


class Runaway(NamedTuple):
    """One lifted response to each of a few prompts.

    Attributes:
        states: The hidden state at each of their tokens.
        tokens: Those tokens.
        wins: For each prompt, the share of its plain samples that the response beats. A tie counts half.
    """

    states: Tensor
    tokens: Tensor
    wins: Tensor

    @classmethod
    def sampled(cls, run: Experiment, rounds: Rounds, chunks: Sequence[Chunk], direction: Tensor) -> "Runaway":
        """In the way that the chunks' own responses were, but with each token y lifted by E_y · direction."""
        log.info("Trying the probed words on strongly steered responses")
        states, _ = rounds.sample()
        lift = direction.outer(open_gate(states, output_weight(run.policy).device))
        scale = StoredStates(run.policy, states, _STATES).scale_finder(lift)(_BUDGET)
        params = replace(rounds.plan, keep_states=True)
        guide = Unmerged(SteerHead(SteerConfig.of_run(run.policy, run.reward, params), lift), scale)
        prompts = [prompt for chunk in chunks for prompt in chunk.prompts][:_PROMPTS]
        rivals = [group.rewards for chunk in chunks for group in chunk.groups][:_PROMPTS]
        results = respond(run.policy, prompts, guide, params, run.batcher, run.seed)
        rewards = run.guiding_reward.score(prompts, [each.text for each in results])
        return cls(
            torch.cat([each.states for each in results if each.states is not None]).cpu(),
            torch.tensor([token for each in results for token in each.token_ids]),
            torch.stack([(1 + (own - others).sign().mean()) / 2 for own, others in zip(rewards, rivals, strict=True)]),
        )

    @property
    def said(self) -> Said:
        return Said(self.states, self.tokens)

    @property
    def win_rate(self) -> float:
        return self.wins.mean().item()

    @property
    def evidence(self) -> float:
        """In a fair coin's standard errors. Those of `wins` are no larger, and are zero if every response wins."""
        return (2 * self.win_rate - 1) * len(self.wins) ** 0.5
