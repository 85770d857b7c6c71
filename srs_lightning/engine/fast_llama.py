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

from srs_lightning.engine.attention import (
    AttentionLayer,
    AttentionOptions,
    ForwardBatch,
    KVBuffers,
    LayerCache,
    TreeAttention,
    attend,
)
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
        pairs = zip(decoder.layers, layers, strict=True)
        self._layers = [_Layer(module, layer.options, fuse) for module, layer in pairs]

    def __call__(self, store: KVBuffers, batch: ForwardBatch, tokens: Tensor, before_last_mlp: bool = False) -> Tensor:
        attention = TreeAttention(store, batch)
        residual = self._decoder.embed_tokens(tokens)  # (tokens, width)
        cos, sin = (part[0, :, None] for part in self._decoder.rotary_emb(residual, batch.positions[None]))
        first_half, second_half = sin.chunk(2, -1)
        sin = torch.cat([-first_half, second_half], -1)  # with the sign of `rotate_half`: (tokens, 1, head_dim)
        *others, last = self._layers
        for layer in others:
            residual = _run_layer(layer, attention.next_layer(layer.options), residual, cos, sin)
        attended = last.attend(attention.next_layer(last.options), residual, cos, sin)
        residual = residual[batch.wanted].add_(last.out(attended[batch.wanted]))  # no later layer reads other tokens
        return residual if before_last_mlp else self._norm(residual.add_(last.mlp(residual)))


class _Layer(nn.Module):
    """It is a Module so that `torch.compile` can tell that two layers differ only in their weights."""

    def __init__(self, layer: Any, options: AttentionOptions, fuse: Callable[..., Callable[[Tensor], Tensor]]) -> None:
        super().__init__()
        attention, mlp = layer.self_attn, layer.mlp
        qkv = attention.q_proj, attention.k_proj, attention.v_proj
        self._input_norm, self._mlp_norm = _rms_norm(layer.input_layernorm), _rms_norm(layer.post_attention_layernorm)
        self._qk_norms = [_rms_norm(norm) for name, norm in attention.named_children() if name in ("q_norm", "k_norm")]
        self._qkv, self.out = fuse(*qkv), fuse(attention.o_proj)
        self._gate, self._up, self._down = fuse(mlp.gate_proj), fuse(mlp.up_proj), fuse(mlp.down_proj)
        self._heads = [projection.out_features // attention.head_dim for projection in qkv]
        self._head_dim, self.options = attention.head_dim, options

    def attend(self, cache: LayerCache, residual: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
        qkv = self._qkv(self._input_norm(residual)).view(-1, sum(self._heads), self._head_dim)
        query, key, value = qkv.split_with_sizes(self._heads, 1)  # views of (tokens, heads, head_dim)
        for part, norm in zip((query, key), self._qk_norms, strict=False):
            part.copy_(norm(part))
        query_and_key = qkv[:, : -self._heads[-1]]
        swapped = query_and_key.roll(self._head_dim // 2, -1)
        query_and_key.mul_(cos).add_(swapped.mul_(sin))  # RoPE
        return attend(cache, query, key, value, self.options).flatten(1)

    def mlp(self, residual: Tensor) -> Tensor:
        normed = self._mlp_norm(residual)
        return self._down(silu(self._gate(normed), inplace=True).mul_(self._up(normed)))


@torch.compiler.nested_compile_region  # a step's graph calls one compiled layer many times, which compiles far sooner
def _run_layer(layer: _Layer, cache: LayerCache, residual: Tensor, cos: Tensor, sin: Tensor) -> Tensor:
    residual = residual + layer.out(layer.attend(cache, residual, cos, sin))
    return residual.add_(layer.mlp(residual))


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
