"""The forward pass of Llama, Mistral, Qwen2 and Qwen3 as tensor code alone, so that a whole step can be one graph.

It also takes fewer operations than their own code, which counts where a step runs eagerly.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.nn.functional import linear, rms_norm, silu

from srs_lightning.engine.attention import AttentionLayer, ForwardBatch, KVBuffers, TreeAttention
from srs_lightning.engine.prepacking import Prepacked, worth_packing


class FastLlamaLayers:
    """Runs a ForwardBatch through a decoder for which `is_stock_llama` holds.

    Args:
        decoder: The model without its head.
        layers: Its attention layers, as they were called when the model ran its own code.
        may_pack: Whether a CPU may use packed weights, which `torch.compile` cannot see into.
    """

    def __init__(self, decoder: Any, layers: list[AttentionLayer], may_pack: bool = True) -> None:
        fuse = Prepacked if may_pack and worth_packing(decoder) else _concatenated
        self._decoder, self._norm = decoder, _rms_norm(decoder.norm)
        self._layers = [_Layer(own, layer.window, fuse) for own, layer in zip(decoder.layers, layers, strict=True)]

    def __call__(self, store: KVBuffers, batch: ForwardBatch, tokens: Tensor, before_last_mlp: bool = False) -> Tensor:
        attention = TreeAttention(store, batch)
        residual = self._decoder.embed_tokens(tokens).clone()  # a hook may have kept the original
        cos, sin = (part[0, :, None] for part in self._decoder.rotary_emb(residual, batch.positions[None]))
        first, second = sin.chunk(2, -1)
        sin, eager = torch.cat([-first, second], -1), self._decoder.config._attn_implementation == "eager"
        *others, last = self._layers
        for layer in others:
            residual.add_(layer.out(layer.attend(residual, attention, cos, sin, eager)))
            residual.add_(layer.mlp(residual))
        attended = last.attend(residual, attention, cos, sin, eager)
        residual = residual[batch.wanted].add_(last.out(attended[batch.wanted]))  # no later layer reads other tokens
        return residual if before_last_mlp else self._norm(residual.add_(last.mlp(residual)))


class _Layer:
    def __init__(self, layer: Any, window: int | None, fuse: Callable[..., Callable[[Tensor], Tensor]]) -> None:
        own, mlp = layer.self_attn, layer.mlp
        self._input_norm, self._mlp_norm = _rms_norm(layer.input_layernorm), _rms_norm(layer.post_attention_layernorm)
        self._head_norms = [_rms_norm(getattr(own, name)) for name in ("q_norm", "k_norm") if hasattr(own, name)]
        self._qkv, self.out = fuse(own.q_proj, own.k_proj, own.v_proj), fuse(own.o_proj)
        self._gate, self._up, self._down = fuse(mlp.gate_proj), fuse(mlp.up_proj), fuse(mlp.down_proj)
        self._heads = [part.out_features // own.head_dim for part in (own.q_proj, own.k_proj, own.v_proj)]
        self._head_size, self._scale, self._window = own.head_dim, own.scaling, window

    def attend(self, residual: Tensor, attention: TreeAttention, cos: Tensor, sin: Tensor, eager: bool) -> Tensor:
        qkv = self._qkv(self._input_norm(residual)).view(-1, sum(self._heads), self._head_size)
        query, key, value = qkv.split_with_sizes(self._heads, 1)
        for part, norm in zip((query, key), self._head_norms, strict=False):
            part.copy_(norm(part))
        rotated = qkv[:, : -self._heads[-1]]  # queries and keys together
        swapped = rotated.roll(self._head_size // 2, -1)
        rotated.mul_(cos).add_(swapped.mul_(sin))
        return attention(query, key, value, self._scale, self._window, None, eager).flatten(1)

    def mlp(self, residual: Tensor) -> Tensor:
        normed = self._mlp_norm(residual)
        return self._down(silu(self._gate(normed), inplace=True).mul_(self._up(normed)))


def _concatenated(*layers: nn.Linear) -> Callable[[Tensor], Tensor]:
    parts = [partial(linear, weight=layer.weight, bias=layer.bias) for layer in layers]  # no copy of the weights
    return parts[0] if len(parts) == 1 else lambda inputs: torch.cat([part(inputs) for part in parts], -1)


def _rms_norm(module: Any) -> Callable[[Tensor], Tensor]:
    weight, epsilon = module.weight.detach(), module.variance_epsilon
    if weight.dtype != torch.float32 or not weight.is_cpu:  # transformers rounds before the weight, so we do too
        return lambda states: rms_norm(states, weight.shape, None, epsilon).mul_(weight)
    # On a CPU, torch decomposes rms_norm into ten operations.
    gain, floor = weight * math.sqrt(len(weight)), weight.new_tensor(math.sqrt(len(weight) * epsilon))
    return lambda states: (states / vector_norm(states, dim=-1, keepdim=True).hypot_(floor)).mul_(gain)
