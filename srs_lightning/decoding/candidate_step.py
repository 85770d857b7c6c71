"""The device's half of an ARGS or CD step, as tensor code alone.

All that the host needs comes back as the columns of one float32 tensor, which holds any token id exactly.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from srs_lightning.decoding.sampling import best_token, top_tokens
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.decoding.token_sampler import kl_and_log_ratio
from srs_lightning.engine.launching import Later, computed


def step_from_values(
    values: Later, tokens: Tensor, chooser: Callable, advance: Any, proposer: Any
) -> tuple[Tensor, Tensor | None]:
    """ARGS: value the candidates, choose, and run the policy on the winner, unless `advance` is None."""
    choice, outcome = chooser(computed(values))
    if advance is None:
        return outcome, None
    hidden = advance(_chosen(tokens, choice))  # (rows, width)
    return torch.cat([outcome, proposer(hidden)], 1), hidden


def step_from_states(
    states: Later, indices: Tensor, values: Any, chooser: Callable, proposer: Any
) -> tuple[Tensor, Tensor]:
    """CD: run the policy on all candidates, value their states, choose, and keep the winner's state."""
    candidate_states = computed(states)  # (candidates, width)
    choice, outcome = chooser(values(candidate_states))
    hidden = candidate_states[_chosen(indices, choice)]  # (rows, width)
    return outcome if proposer is None else torch.cat([outcome, proposer(hidden)], 1), hidden


def choose(
    params: SamplingParams, log_probs: Tensor, strength: Tensor, noise: Tensor | None, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's choice, and these columns: that choice, its KL and log-ratio, and the M raw and M shaped values."""
    raw, shaped = values.unbind(-1)  # (rows, M)
    # The first candidate's value is subtracted, since a large common offset would round away the log-probabilities.
    scores = log_probs + strength * (shaped - shaped[:, :1])
    choice = params.choose(scores, noise)
    columns = [choice.float()] * 3  # the host ignores the last two unless it measures the KL
    if params.measure_kl:  # from the base policy over the same candidates
        columns[1:] = kl_and_log_ratio(params.sampling, scores, log_probs.log_softmax(-1), choice)
    return choice, torch.cat([torch.stack(columns, 1), raw, shaped], 1)


def propose(logits_of: Callable[[Tensor], Tensor], count: int, uniforms: Later | None, hidden: Tensor) -> Tensor:
    """These columns: the policy's likeliest token, M candidates with the likeliest first, and their log-probabilities.

    With `uniforms`, of (rows, vocabulary), the candidates are a sample without replacement.
    """
    logits = logits_of(hidden)  # (rows, vocabulary)
    if uniforms is None:
        tokens = top_tokens(logits, count)
    else:
        exponentials = -(-computed(uniforms)).log1p()
        drawn = top_tokens(logits - exponentials.log(), count)  # the best after Gumbel noise
        tokens = drawn.gather(-1, top_tokens(logits.gather(-1, drawn), count))
    log_probs = logits.log_softmax(-1).gather(-1, tokens)
    return torch.cat([best_token(logits)[:, None].float(), tokens.float(), log_probs], 1)


def _chosen(values: Tensor, choice: Tensor) -> Tensor:
    return values.gather(-1, choice[:, None])[:, 0]
