"""A fast forward pass for Llama, Mistral, Qwen2 and Qwen3, with fused QKV and in-place RoPE and residuals.

With few tokens in a step, kernel launches and dispatch take most of the time, on a CPU and a GPU alike. Only a model
that is exactly as transformers builds it runs here: one with hooks, adapters or quantised layers runs its own code.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.linalg import vector_norm
from torch.nn.functional import linear, rms_norm, silu

from srs_lightning.engine.attention import ForwardBatch
from srs_lightning.engine.prepacking import Prepacked, worth_packing

_FAMILIES = ("Llama", "Mistral", "Qwen2", "Qwen3")
_PARTS = ("DecoderLayer", "Attention", "MLP", "RMSNorm")


def supports_fast_llama(decoder: Any) -> bool:
    family, source = type(decoder).__name__.removesuffix("Model"), type(decoder).__module__
    if family not in _FAMILIES or not source.startswith("transformers.") or decoder.config.hidden_act != "silu":
        return False
    stock = {(source, family + part) for part in _PARTS}
    parts = [part for layer in decoder.layers for name, part in layer.named_modules() if name != "mlp.act_fn"]
    return (
        all(type(part) is nn.Linear or (type(part).__module__, type(part).__name__) in stock for part in parts)
        and not any(map(_is_hooked, [decoder, decoder.norm, *decoder.layers.modules()]))
        and {type(weight) for weight in decoder.parameters()} == {nn.Parameter}
        and len({(weight.device, weight.dtype) for weight in decoder.parameters()}) == 1
    )


def _is_hooked(module: nn.Module) -> bool:
    """Whether calling the module does more than its class's `forward`."""
    everywhere = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
    return bool(everywhere or module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))


class FastLlamaLayers:
    """Runs a ForwardBatch through a decoder for which `supports_fast_llama` holds.

    Args:
        decoder: The model without its head.
        windows: The sliding window that each layer declared when the model ran its own code.
    """

    def __init__(self, decoder: Any, windows: list[int | None]) -> None:
        self._decoder = decoder
        join = Prepacked if worth_packing(decoder) else _concatenated
        self._layers = [_Layer(layer, window, join) for layer, window in zip(decoder.layers, windows, strict=False)]

    def __call__(self, batch: ForwardBatch, tokens: Tensor) -> Tensor:
        hidden = self._decoder.embed_tokens(tokens).clone()  # it is added to in place, and a hook may have kept it
        cos, sin = (part[0, :, None] for part in self._decoder.rotary_emb(hidden, batch.positions[None]))
        first, second = sin.chunk(2, -1)
        sin = torch.cat([-first, second], -1)
        eager = self._decoder.config._attn_implementation == "eager"
        for layer in self._layers:
            attended = layer.attend(hidden, cos, sin, batch, eager)
            if layer is self._layers[-1]:  # no later layer reads the other tokens
                wanted = batch.wanted(hidden.device)
                hidden, attended = hidden[wanted], attended[wanted]
            layer.add_to(hidden, attended)
        return self._decoder.norm(hidden)


class _Layer:
    def __init__(self, layer: Any, window: int | None, join: Callable[..., Callable[[Tensor], Tensor]]) -> None:
        attention, mlp = layer.self_attn, layer.mlp
        self._window, self._scale, self._width = window, attention.scaling, attention.head_dim
        self._heads = [part.out_features // self._width for part in (attention.q_proj, attention.k_proj)]
        self._before, self._between = _norm(layer.input_layernorm), _norm(layer.post_attention_layernorm)
        self._head_norms = [
            _norm(getattr(attention, name)) for name in ("q_norm", "k_norm") if hasattr(attention, name)
        ]
        self._qkv, self._out = join(attention.q_proj, attention.k_proj, attention.v_proj), join(attention.o_proj)
        self._gate, self._up, self._down = join(mlp.gate_proj), join(mlp.up_proj), join(mlp.down_proj)

    def attend(self, hidden: Tensor, cos: Tensor, sin: Tensor, batch: ForwardBatch, eager: bool) -> Tensor:
        heads, kv_heads = self._heads
        qkv = self._qkv(self._before(hidden)).view(-1, heads + 2 * kv_heads, self._width)
        query, key, value = qkv.split_with_sizes([heads, kv_heads, kv_heads], 1)
        for part, norm in zip((query, key), self._head_norms, strict=False):
            part.copy_(norm(part))
        rotated = qkv[:, : heads + kv_heads]  # RoPE, on queries and keys together
        swapped = rotated.roll(self._width // 2, -1)
        rotated.mul_(cos).add_(swapped.mul_(sin))
        return batch.attend(query, key, value, self._scale, self._window, None, eager).flatten(1)

    def add_to(self, hidden: Tensor, attended: Tensor) -> None:
        normed = self._between(hidden.add_(self._out(attended)))
        hidden.add_(self._down(silu(self._gate(normed), inplace=True).mul_(self._up(normed))))


def _norm(module: Any) -> Callable[[Tensor], Tensor]:
    weight, epsilon = module.weight.detach(), module.variance_epsilon
    if weight.dtype != torch.float32 or not weight.is_cpu:  # transformers rounds before the weight, so we do too
        return lambda states: rms_norm(states, weight.shape, None, epsilon).mul_(weight)
    # On a CPU, torch decomposes rms_norm into ten operations.
    gain, floor = weight * math.sqrt(len(weight)), weight.new_tensor(math.sqrt(len(weight) * epsilon))
    return lambda states: (states / vector_norm(states, dim=-1, keepdim=True).hypot_(floor)).mul_(gain)


def _concatenated(*layers: nn.Linear) -> Callable[[Tensor], Tensor]:
    """The layers' concatenated outputs, as from `Prepacked` but with no copy of the weights."""
    parts = [partial(linear, weight=layer.weight, bias=layer.bias) for layer in layers]
    return parts[0] if len(parts) == 1 else lambda inputs: torch.cat([part(inputs) for part in parts], -1)
