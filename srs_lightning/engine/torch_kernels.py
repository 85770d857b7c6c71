"""The fast Llama forward's RMSNorm, RoPE, attention and SwiGLU in torch, for any device."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.nn.functional import linear, rms_norm, silu

from srs_lightning.engine.attention import ForwardBatch
from srs_lightning.engine.fast_llama import AddAndNorm, Attend, Project
from srs_lightning.engine.prepacking import Prepacked, worth_packing


class TorchKernels:
    def __init__(self, decoder: Any) -> None:
        self._decoder, self._packs = decoder, worth_packing(decoder)

    def begin(self, batch: ForwardBatch, tokens: Tensor) -> tuple[Tensor, Any]:
        residual = self._decoder.embed_tokens(tokens).clone()  # a hook may have kept the original
        cos, sin = (part[0, :, None] for part in self._decoder.rotary_emb(residual, batch.positions[None]))
        first, second = sin.chunk(2, -1)
        return residual, (cos, torch.cat([-first, second], -1), self._decoder.config._attn_implementation == "eager")

    def linear(self, *layers: nn.Linear) -> Project:
        if self._packs:
            return Prepacked(*layers)
        parts = [partial(linear, weight=layer.weight, bias=layer.bias) for layer in layers]  # no copy of the weights
        return parts[0] if len(parts) == 1 else lambda inputs: torch.cat([part(inputs) for part in parts], -1)

    def norm(self, module: Any) -> AddAndNorm:
        norm = _rms_norm(module)
        return lambda residual, update: norm(residual if update is None else residual.add_(update))

    def attention(self, module: Any, window: int | None, index: int) -> Attend:
        width, scale = module.head_dim, module.scaling
        heads, kv_heads = (part.out_features // width for part in (module.q_proj, module.k_proj))
        head_norms = [_rms_norm(getattr(module, name)) for name in ("q_norm", "k_norm") if hasattr(module, name)]

        def attend(qkv: Tensor, batch: ForwardBatch, rope: Any) -> Tensor:
            (cos, sin, eager), qkv = rope, qkv.view(-1, heads + 2 * kv_heads, width)
            query, key, value = qkv.split_with_sizes([heads, kv_heads, kv_heads], 1)
            for part, norm in zip((query, key), head_norms, strict=False):
                part.copy_(norm(part))
            rotated = qkv[:, : heads + kv_heads]  # queries and keys together
            swapped = rotated.roll(width // 2, -1)
            rotated.mul_(cos).add_(swapped.mul_(sin))
            return batch.attend(query, key, value, scale, window, None, eager).flatten(1)

        return attend

    def swiglu(self, mlp: Any) -> Project:
        gate, up = self.linear(mlp.gate_proj), self.linear(mlp.up_proj)
        return lambda normed: silu(gate(normed), inplace=True).mul_(up(normed))


def _rms_norm(module: Any) -> Project:
    weight, epsilon = module.weight.detach(), module.variance_epsilon
    if weight.dtype != torch.float32 or not weight.is_cpu:  # transformers rounds before the weight, so we do too
        return lambda states: rms_norm(states, weight.shape, None, epsilon).mul_(weight)
    # On a CPU, torch decomposes rms_norm into ten operations.
    gain, floor = weight * math.sqrt(len(weight)), weight.new_tensor(math.sqrt(len(weight) * epsilon))
    return lambda states: (states / vector_norm(states, dim=-1, keepdim=True).hypot_(floor)).mul_(gain)
