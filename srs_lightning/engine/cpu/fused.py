"""The fast Llama forward on a CPU: four prepacked matmuls a layer, with fused C kernels between them."""

from typing import Any

import torch
from torch import Tensor

from srs_lightning.engine.attention import ForwardBatch
from srs_lightning.engine.cpu.layer import MULTIPLE, Heads, Layout, layer_kernels
from srs_lightning.engine.prepacking import Prepacked, worth_packing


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


class FusedLayers:
    """As `FastLlamaLayers`, for a decoder for which `can_fuse` holds. The residual stream stays in float32."""

    def __init__(self, decoder: Any, windows: list[int | None]) -> None:
        self._decoder = decoder
        self._layers = [_Layer(layer, window) for layer, window in zip(decoder.layers, windows, strict=False)]
        self._norm = _Norm(decoder.norm, self._layers[0].kernels)

    def __call__(self, batch: ForwardBatch, tokens: Tensor) -> Tensor:
        residual = self._decoder.embed_tokens(tokens).to(torch.float32, copy=True)
        layout = Layout(batch, *self._decoder.rotary_emb(residual, batch.positions[None]))
        update = None
        for index, layer in enumerate(self._layers):
            attended = layer.attend(layer.before(residual, update), batch, layout, index)
            if layer is self._layers[-1]:  # no later layer reads the other tokens
                wanted = batch.wanted(residual.device)
                residual, attended = residual[wanted], attended[wanted]
            update = layer.mlp(layer.between(residual, layer.out(attended)))
        return self._norm(residual, update)


class _Norm:
    def __init__(self, module: Any, kernels: Any) -> None:
        self._gain, self._epsilon = module.weight.detach().contiguous(), module.variance_epsilon
        self._kernel = kernels.add_and_norm

    def __call__(self, residual: Tensor, update: Tensor | None) -> Tensor:
        """Add to the residual in place, and return its RMSNorm."""
        normed = self._gain.new_empty(shape := residual.shape)
        addresses = residual.data_ptr(), None if update is None else update.data_ptr(), self._gain.data_ptr()
        self._kernel(*addresses, normed.data_ptr(), *shape, self._epsilon, torch.get_num_threads())
        return normed


class _Layer:
    def __init__(self, layer: Any, window: int | None) -> None:
        attention, mlp = layer.self_attn, layer.mlp
        size, weight = attention.head_dim, attention.o_proj.weight
        self.kernels = layer_kernels(weight.dtype, size)
        self.before = _Norm(layer.input_layernorm, self.kernels)
        self.between = _Norm(layer.post_attention_layernorm, self.kernels)
        self._qkv, self.out = (
            Prepacked(attention.q_proj, attention.k_proj, attention.v_proj),
            Prepacked(attention.o_proj),
        )
        self._gate_and_up, self._down = Prepacked(mlp.gate_proj, mlp.up_proj), Prepacked(mlp.down_proj)
        heads, shared = (part.out_features // size for part in (attention.q_proj, attention.k_proj))
        self._attended, self._gated = heads * size, mlp.up_proj.out_features
        self._like_keys = weight.new_empty(0, shared, size)
        self._heads = Heads(heads, shared, window or 0, scale=attention.scaling)
        if hasattr(attention, "q_norm"):
            self._gains = [norm.weight.detach().contiguous() for norm in (attention.q_norm, attention.k_norm)]
            self._heads.query_gain, self._heads.key_gain = (gain.data_ptr() for gain in self._gains)
            self._heads.epsilon = attention.q_norm.variance_epsilon

    def attend(self, normed: Tensor, batch: ForwardBatch, layout: Layout, index: int) -> Tensor:
        qkv, attended = self._qkv(normed), normed.new_empty(layout.tokens, self._attended)
        keys, values = batch.store.layer(index, self._like_keys, self._like_keys)
        addresses = qkv.data_ptr(), keys.data_ptr(), values.data_ptr(), attended.data_ptr()
        self.kernels.attend(layout, self._heads, *addresses, torch.get_num_threads())
        return attended

    def mlp(self, normed: Tensor) -> Tensor:
        both, gated = self._gate_and_up(normed), normed.new_empty(len(normed), self._gated)
        self.kernels.gate(both.data_ptr(), gated.data_ptr(), *gated.shape, torch.get_num_threads())
        return self._down(gated)
