"""Continuing responses on trial, as branches of the policy's own KV cache."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from srs_lightning.decoding.sequences import DecodeContext, SequenceState
from srs_lightning.engine.tree import Tree


@dataclass
class Continuation:
    """One way in which a response might go on.

    Attributes:
        token_ids: The new tokens alone.
        text: The whole response so far, with those tokens.
        finished: Whether the response would end there by itself.
    """

    token_ids: list[int] = field(default_factory=list)
    text: str = ""
    finished: bool = False


def look_ahead(
    context: DecodeContext,
    sequences: Sequence[SequenceState],
    hidden: Tensor,  # (sequences, width)
    samples: int,
    tokens: int,
    first_tokens: list[int] | None,  # (sequences × samples)
) -> list[list[Continuation]]:
    """Each sequence's continuations. The hidden states along them are left in its `states_ahead`."""
    groups = [[Continuation() for _ in range(samples)] for _ in sequences]
    growing = [
        (sequence, key, continuation)
        for sequence, group in zip(sequences, groups, strict=True)
        for key, continuation in enumerate(group)
    ]
    for sequence in sequences:
        sequence.states_ahead = {}
    hidden = hidden.repeat_interleave(samples, 0)  # (growing, width)
    for step in range(tokens):
        streams = [sequence.stream for sequence, _, _ in growing]
        if step == 0 and first_tokens is not None:
            drawn = first_tokens
        else:
            drawn = context.params.draw(context.policy.logits(hidden), streams).tolist()
        unfinished = []
        for (sequence, key, continuation), token in zip(growing, drawn, strict=True):
            continuation.token_ids.append(token)
            response = sequence.result.token_ids + continuation.token_ids
            continuation.finished = context.has_ended(response)
            if continuation.finished or step + 1 == tokens or len(response) == context.params.max_new_tokens:
                continuation.text = context.text(response)
            else:
                unfinished.append((sequence, key, continuation))
        if not (growing := unfinished):
            break
        trees = {sequence.row: Tree(context.tokens_of(sequence), {}) for sequence, _, _ in growing}
        for sequence, key, continuation in growing:
            trees[sequence.row].branches[key] = continuation.token_ids
        hidden = context.runner.read(trees)
        for (sequence, _, continuation), state in zip(growing, hidden, strict=True):
            sequence.states_ahead[(*sequence.result.token_ids, *continuation.token_ids)] = state
    return groups


def read_after_looking_ahead(context: DecodeContext, sequences: Sequence[SequenceState]) -> Tensor:
    """The hidden state at each sequence's last token, which runs only if no continuation ran it: (sequences, width).

    A look-ahead makes the response a part of its row's prefix. It stays there, or the row would have to run it again.
    """
    states, trees = [], {}
    for sequence in sequences:
        states.append(sequence.states_ahead.get(tuple(sequence.result.token_ids)))
        if states[-1] is None:
            tokens = context.tokens_of(sequence)
            trees[sequence.row] = Tree(tokens[:-1], {0: tokens[-1:]})
    fresh = iter(context.runner.read(trees) if trees else ())
    return torch.stack([next(fresh) if state is None else state for state in states])
