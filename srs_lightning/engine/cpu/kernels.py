"""Fused kernels on a CPU: the fast Llama forward's, between its four prepacked matmuls, and any model's attention."""

from typing import Any

import torch
from torch import Tensor, nn

from srs_lightning.engine.attention import ForwardBatch
from srs_lightning.engine.cpu.layer import MULTIPLE, Heads, Layout, layer_kernels
from srs_lightning.engine.fast_llama import AddAndNorm, Attend, Project
from srs_lightning.engine.prepacking import Prepacked, has_fast_matmul, worth_packing


def can_fuse(decoder: Any) -> bool:
    """Whether layer.c can run this decoder, for which `supports_fast_llama` must already hold."""
    sizes = {layer.self_attn.head_dim for layer in decoder.layers}
    widths = {layer.mlp.up_proj.out_features for layer in decoder.layers}
    return (
        bool(worth_packing(decoder))
        and len(sizes) == 1
        and not any(width % MULTIPLE for width in sizes | widths)
        and layer_kernels(decoder.dtype, *sizes) is not None
    )


def fused_attend(
    batch: ForwardBatch,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    scale: float,
    window: int | None,
    cap: float | None,
    eager: bool,
) -> Tensor:
    """`ForwardBatch.attend`, in C where that can do it. It reads only the slots that a token may see."""
    _, heads, size = query.shape
    is_plain = cap is None and key.shape == value.shape and query.dtype == key.dtype == value.dtype
    library = layer_kernels(query.dtype, size) if is_plain and has_fast_matmul(query) and not size % MULTIPLE else None
    if library is None:
        return batch.attend(query, key, value, scale, window, cap, eager)
    keys, values = batch.next_layer(key, value, window)
    qkv, attended = torch.cat([query, key, value], 1).contiguous(), query.new_empty(query.shape)
    settings = Heads(heads, key.shape[1], window or 0, scale=scale)
    library.attend(
        Layout(batch), settings, *map(Tensor.data_ptr, (qkv, keys, values, attended)), torch.get_num_threads()
    )
    return attended


class CpuKernels:
    """For a decoder for which `can_fuse` holds. The residual stream stays in float32."""

    def __init__(self, decoder: Any) -> None:
        self._decoder, self._library = decoder, layer_kernels(decoder.dtype, decoder.layers[0].self_attn.head_dim)
        self._head_gains: list[Tensor] = []  # C holds their addresses

    def begin(self, batch: ForwardBatch, tokens: Tensor) -> tuple[Tensor, Any]:
        residual = self._decoder.embed_tokens(tokens).to(torch.float32, copy=True)
        return residual, Layout(batch, *self._decoder.rotary_emb(residual, batch.positions[None]))

    def linear(self, *layers: nn.Linear) -> Project:
        return Prepacked(*layers)

    def norm(self, module: Any) -> AddAndNorm:
        gain, epsilon, kernel = module.weight.detach().contiguous(), module.variance_epsilon, self._library.add_and_norm

        def add_and_norm(residual: Tensor, update: Tensor | None) -> Tensor:
            normed = gain.new_empty(shape := residual.shape)
            addresses = residual.data_ptr(), None if update is None else update.data_ptr(), gain.data_ptr()
            kernel(*addresses, normed.data_ptr(), *shape, epsilon, torch.get_num_threads())
            return normed

        return add_and_norm

    def attention(self, module: Any, window: int | None, index: int) -> Attend:
        size, kernel = module.head_dim, self._library.attend
        heads, kv_heads = (part.out_features // size for part in (module.q_proj, module.k_proj))
        like_keys = module.o_proj.weight.new_empty(0, kv_heads, size)
        settings = Heads(heads, kv_heads, window or 0, scale=module.scaling)
        if hasattr(module, "q_norm"):
            gains = [norm.weight.detach().contiguous() for norm in (module.q_norm, module.k_norm)]
            self._head_gains += gains
            settings.query_gain, settings.key_gain = (gain.data_ptr() for gain in gains)
            settings.epsilon = module.q_norm.variance_epsilon

        def attend(qkv: Tensor, batch: ForwardBatch, layout: Layout) -> Tensor:
            attended = qkv.new_empty(layout.tokens, heads * size)
            keys, values = batch.store.layer(index, like_keys, like_keys)
            addresses = qkv.data_ptr(), keys.data_ptr(), values.data_ptr(), attended.data_ptr()
            kernel(layout, settings, *addresses, torch.get_num_threads())
            return attended

        return attend

    def swiglu(self, mlp: Any) -> Project:
        gate_and_up, width, kernel = Prepacked(mlp.gate_proj, mlp.up_proj), mlp.up_proj.out_features, self._library.gate

        def swiglu(normed: Tensor) -> Tensor:
            both, gated = gate_and_up(normed), normed.new_empty(len(normed), width)
            kernel(both.data_ptr(), gated.data_ptr(), *gated.shape, torch.get_num_threads())
            return gated

        return swiglu
