"""A Steer head's low-rank form, also for a head that does not hold the moments of its fit."""

import torch

from srs_lightning.decoding.generation import sample_groups
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.engine.batching import Batcher
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.heads.lora import LowRank, moments_of
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import as_prompts

_TOPICS = (
    "cooking rice",
    "saving money",
    "a bad cold",
    "the Roman empire",
    "sorting a list",
    "a quarrel with a friend",
)
_REQUESTS = ("Tell me about {}.", "I need advice on {}. What should I do?", "Write a short story about {}.")
_SAMPLES, _NEW_TOKENS = 4, 48


def low_rank(policy: Policy, head: SteerHead, rank: int | None = None) -> LowRank:
    require_positive(rank=rank)
    if head.moments is not None:
        return LowRank.of(head.matrix, head.moments, "the responses that it was fitted on", rank)
    prompts = as_prompts([request.format(topic) for topic in _TOPICS for request in _REQUESTS])
    params = SamplingParams(_NEW_TOKENS, Sampling(), keep_states=True)
    responses = [
        each for group in sample_groups(policy, prompts, _SAMPLES, params, Batcher(32, 8192), 0) for each in group
    ]
    # A response keeps the state after each token, which is the one before the next.
    states = torch.cat([each.states[:-1] for each in responses if each.states is not None])
    if not len(states):
        raise SRSError("the policy ends every response at once, so no rank can be chosen: export the whole model")
    tokens = torch.tensor([token for each in responses for token in each.token_ids[1:]])
    source = f"{len(tokens):,} tokens that the base wrote for {len(prompts)} general requests, and not on the fit's own"
    return LowRank.of(head.matrix, moments_of(policy, states, tokens), source, rank)
