"""Running transformers' own modeling code over the branching KV cache, through its `AttentionInterface`."""

from collections.abc import Callable
from contextlib import AbstractContextManager
from contextvars import ContextVar
from typing import Any

import torch
from torch import Tensor
from transformers import AttentionInterface

from srs_lightning.engine.attention import AttentionLayer, AttentionOptions, ForwardBatch, KVBuffers, TreeAttention
from srs_lightning.engine.launching import input_device, upload

_IMPLEMENTATION = "srs_branching"

_current: ContextVar[tuple[Callable[..., Tensor], bool]] = ContextVar("attention")
"""The attention of the forward pass that is under way, and whether the model was loaded with eager attention."""


class CannotBranchError(Exception):
    """The model attends in a way that the branching KV cache does not reproduce."""


def transformers_layers(
    decoder: Any,
    running: Callable[[], AbstractContextManager],
    attention: type[TreeAttention],
    store: KVBuffers,
    batch: ForwardBatch,
    tokens: Tensor,
) -> Tensor:
    """The last hidden states at the batch's `wanted` tokens. The model runs in the context that `running` makes."""
    with running():
        hidden = _forward(decoder, attention(store, batch), tokens, batch.positions)
    return hidden[upload(batch.wanted, hidden.device)]


@torch.inference_mode()
def attention_layers(decoder: Any) -> list[AttentionLayer]:
    """The model's attention layers, as a forward pass calls them. Raises CannotBranchError."""
    layers = []

    def record(query: Tensor, key: Tensor, value: Tensor, options: AttentionOptions) -> Tensor:
        dtype = torch.promote_types(key.dtype, decoder.dtype)
        keys, values = (part.new_empty(0, *part.shape[1:], dtype=dtype) for part in (key, value))
        layers.append(AttentionLayer(keys, values, options))
        return value.new_zeros(*query.shape[:2], value.shape[2])

    tokens = torch.arange(2, device=input_device(decoder))
    _forward(decoder, record, tokens, tokens)
    return layers


def _forward(decoder: Any, attention: Callable[..., Tensor], tokens: Tensor, positions: Tensor) -> Tensor:
    implementation = decoder.config._attn_implementation
    before = _current.set((attention, implementation == "eager"))
    decoder.config._attn_implementation = _IMPLEMENTATION
    try:
        return decoder(input_ids=tokens[None], position_ids=positions[None], use_cache=False).last_hidden_state[0]
    finally:
        decoder.config._attn_implementation = implementation
        _current.reset(before)


def _branching_attention(
    module: torch.nn.Module,
    query: Tensor,  # (1, heads, tokens, head_dim)
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    scaling: float | None = None,
    sliding_window: int | None = None,
    softcap: float | None = None,
    **rest: Any,
) -> tuple[Tensor, None]:
    if attention_mask is not None or rest.get("s_aux") is not None or rest.get("position_bias") is not None:
        raise CannotBranchError("its attention takes a bias, sinks or a mask of its own")
    if not getattr(module, "is_causal", True):
        raise CannotBranchError("its attention is not causal")
    attention, is_eager = _current.get()
    scale = query.shape[-1] ** -0.5 if scaling is None else scaling
    options = AttentionOptions(scale, sliding_window, softcap, query.shape[1] // key.shape[1], is_eager)
    query, key, value = (part[0].transpose(0, 1) for part in (query, key, value))
    return attention(query, key, value, options)[None], None


AttentionInterface.register(_IMPLEMENTATION, _branching_attention)
