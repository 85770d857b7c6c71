"""The ways in which these methods are usually run, written for greedy decoding and as well as each allows.

Each projects to the vocabulary only where it must, and none pads. The decoders yield one token a step, so that
a benchmark can time the steps apart from the prefill.
"""

import copy
from collections.abc import Iterator
from inspect import signature
from typing import Any

import torch
from torch import Tensor

from srs_lightning import Policy, RewardModel


def _feed(model: Any, tokens: Any, cache: Any = None, use_cache: bool = True) -> tuple[Tensor, Any]:
    """The last hidden state of each row, and the cache."""
    name = _cache_argument(model)
    output = model.base_model(torch.as_tensor(tokens, device=model.device), use_cache=use_cache, **{name: cache})
    return output.last_hidden_state[:, -1], output[name] if use_cache else None


def _cache_argument(model: Any) -> str:
    """transformers has renamed it."""
    return "cache" if "cache" in signature(model.base_model.forward).parameters else "past_key_values"


def _candidates(policy: Policy, hidden: Tensor, count: int) -> tuple[Tensor, Tensor]:
    return policy.model.lm_head(hidden)[0].float().log_softmax(-1).topk(count)


def _copied(cache: Any, count: int) -> Any:
    copies = copy.copy(cache)
    copies.layers = [copy.copy(layer) for layer in cache.layers]
    copies.batch_repeat_interleave(count)
    return copies


def args_recomputing(
    policy: Policy, reward: RewardModel, context: list[int], closing: list[int], strength: float, count: int
) -> Iterator[int]:
    """The reward model reads all M whole sequences at every step. The policy keeps its cache."""
    hidden, cache = _feed(policy.model, [context])
    while True:
        log_probs, tokens = _candidates(policy, hidden, count)
        branches = [([] if token in policy.detokenizer.end_tokens else [token]) + closing for token in tokens.tolist()]
        rewards = _rewards(reward, [context + branch for branch in branches], None)[0]
        winner = int(tokens[(log_probs + strength * rewards).argmax()])
        yield winner
        context = [*context, winner]
        hidden, cache = _feed(policy.model, [[winner]], cache)


def args_copying(
    policy: Policy, reward: RewardModel, context: list[int], closing: list[int], strength: float, count: int
) -> Iterator[int]:
    """The reward model's cache is copied M times, and the winner's copy is kept."""
    hidden, cache = _feed(policy.model, [context])
    _, reward_cache = _feed(reward.model, [context])
    while True:
        log_probs, tokens = _candidates(policy, hidden, count)
        branches = [([] if token in policy.detokenizer.end_tokens else [token]) + closing for token in tokens.tolist()]
        rewards, reward_cache = _rewards(reward, branches, _copied(reward_cache, count))
        choice = (log_probs + strength * rewards).argmax()
        yield int(tokens[choice])
        reward_cache.batch_select_indices(choice[None])
        reward_cache.crop(-len(closing))
        hidden, cache = _feed(policy.model, [[int(tokens[choice])]], cache)


def _rewards(reward: RewardModel, rows: list[list[int]], cache: Any) -> tuple[Tensor, Any]:
    """An end token's row is one shorter. Its filler comes last, where a causal model cannot see it."""
    width, device = max(map(len, rows)), reward.model.device
    tokens = torch.tensor([row + [0] * (width - len(row)) for row in rows], device=device)
    output = reward.model.base_model(tokens, use_cache=cache is not None, **{_cache_argument(reward.model): cache})
    last = output.last_hidden_state[range(len(rows)), [len(row) - 1 for row in rows]]
    return reward.model.score(last)[:, 0].float(), cache


def cd_copying(policy: Policy, q: torch.nn.Module, context: list[int], strength: float, count: int) -> Iterator[int]:
    """The policy's cache is copied M times for the candidates, and the winner takes a further plain step."""
    hidden, cache = _feed(policy.model, [context])
    while True:
        log_probs, tokens = _candidates(policy, hidden, count)
        states, _ = _feed(policy.model, tokens[:, None], _copied(cache, count))
        winner = int(tokens[(log_probs + strength * q(states.float()).flatten()).argmax()])
        yield winner
        hidden, cache = _feed(policy.model, [[winner]], cache)
