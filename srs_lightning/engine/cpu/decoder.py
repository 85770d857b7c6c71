"""The whole forward pass of a stock Llama-like model or GPT-2 in C, with a residual stream in float32."""

from ctypes import addressof, c_void_p
from itertools import chain, groupby
from typing import Any, NamedTuple

import torch
from torch import Tensor

from srs_lightning.engine.attention import AttentionLayer, ForwardBatch, KVBuffers
from srs_lightning.engine.cpu.attention import MULTIPLE, Heads, Layout, decoder_kernels
from srs_lightning.engine.cpu.steps import Pass, Sequential, Step, add_and_norm, attention, by_width, linear
from srs_lightning.engine.prepacking import Prepacked, worth_packing
from srs_lightning.engine.stock import is_stock_gpt2, is_stock_llama


def can_run_in_c(decoder: Any) -> bool:
    if is_stock_llama(decoder):
        sizes = [(layer.self_attn.head_dim, layer.mlp.up_proj.out_features) for layer in decoder.layers]
    elif is_stock_gpt2(decoder):
        sizes = [(block.attn.head_dim, block.mlp.c_fc.nf) for block in decoder.h]
    else:
        return False
    return (
        bool(worth_packing(decoder))
        and all(head == sizes[0][0] and mlp % MULTIPLE == 0 for head, mlp in sizes)
        and decoder_kernels(decoder.dtype, sizes[0][0]) is not None
    )


class CpuDecoder:
    """Runs a ForwardBatch through a decoder for which `can_run_in_c` holds.

    Args:
        decoder: The model without its head.
        attention_layers: Its attention layers, as they were called when the model ran its own code.
    """

    def __init__(self, decoder: Any, attention_layers: list[AttentionLayer]) -> None:
        windows = [layer.options.window for layer in attention_layers]
        self._decoder, self._dtype, self._is_gpt2 = decoder, decoder.dtype, is_stock_gpt2(decoder)
        layers, last_norm = _gpt2_steps(decoder) if self._is_gpt2 else _llama_steps(decoder, windows)
        last = layers[-1].attention
        head_dim = last.width // last.settings.heads
        steps = [*chain(*layers), last_norm]
        steps.insert(steps.index(last) + 1, by_width("keep_wanted", last.width))  # no later layer reads other tokens
        kernels = decoder_kernels(self._dtype, head_dim)
        self._whole = _grouped(kernels, steps)
        self._to_last_mlp = _grouped(kernels, steps[: steps.index(layers[-1].mlp_norm) + 1])

    def __call__(self, store: KVBuffers, batch: ForwardBatch, tokens: Tensor, before_last_mlp: bool = False) -> Tensor:
        states, rope = self._decoder.get_input_embeddings()(tokens).to(self._dtype).contiguous(), ()
        residual, wanted = torch.zeros_like(states, dtype=torch.float32), batch.wanted
        if self._is_gpt2:
            residual += self._decoder.wpe(batch.positions)
        else:
            rope = self._decoder.rotary_emb(residual, batch.positions[None])
        layout = Layout(store, batch, *rope)
        wanted_residual = residual.new_empty(len(wanted), residual.shape[1])
        cache = (c_void_p * len(store.views))(*map(Tensor.data_ptr, store.views))
        addresses = addressof(layout), residual.data_ptr(), addressof(cache), wanted.data_ptr()
        sizes = len(tokens), *wanted_residual.shape, torch.get_num_threads()
        state = Pass(*addresses, wanted_residual.data_ptr(), *sizes)
        for part in self._to_last_mlp if before_last_mlp else self._whole:
            states = part(states, state) if isinstance(part, Sequential) else part(states)
        if before_last_mlp:
            return wanted_residual.to(self._dtype)
        return states.clone()  # a view would keep the steps' buffers


def _grouped(kernels: Any, steps: list[Any]) -> list[Any]:
    """Each run of steps that C can do becomes one call."""
    parts: list[Any] = []
    for in_c, group in groupby(steps, lambda step: isinstance(step, Step)):
        part = list(group)
        parts += [Sequential(kernels, part)] if in_c else part
    return parts


class _Layer(NamedTuple):
    """A layer's steps, in order."""

    input_norm: Step
    qkv: Step | Prepacked
    attention: Step
    out: Step | Prepacked
    mlp_norm: Step
    up: Step | Prepacked
    activation: Step
    down: Step | Prepacked


def _llama_steps(decoder: Any, windows: list[int | None]) -> tuple[list[_Layer], Step]:
    def norm(module: Any) -> Step:
        return add_and_norm(module.weight, None, module.variance_epsilon)

    def steps(layer: Any, window: int | None) -> _Layer:
        attn, mlp, gains = layer.self_attn, layer.mlp, []
        counts = (part.out_features // attn.head_dim for part in (attn.q_proj, attn.k_proj))
        heads = Heads(*counts, window or 0, scale=attn.scaling)
        if hasattr(attn, "q_norm"):
            gains, heads.epsilon = [attn.q_norm.weight, attn.k_norm.weight], attn.q_norm.variance_epsilon
        return _Layer(
            norm(layer.input_layernorm),
            linear(attn.q_proj, attn.k_proj, attn.v_proj),
            attention(heads, attn.head_dim, gains),
            linear(attn.o_proj),
            norm(layer.post_attention_layernorm),
            linear(mlp.gate_proj, mlp.up_proj),
            by_width("swiglu", mlp.up_proj.out_features),
            linear(mlp.down_proj),
        )

    return [steps(layer, window) for layer, window in zip(decoder.layers, windows, strict=True)], norm(decoder.norm)


def _gpt2_steps(decoder: Any) -> tuple[list[_Layer], Step]:
    def norm(module: Any) -> Step:
        return add_and_norm(module.weight, module.bias, module.eps)

    def steps(block: Any) -> _Layer:
        attn, mlp = block.attn, block.mlp
        return _Layer(
            norm(block.ln_1),
            linear(attn.c_attn),
            attention(Heads(attn.num_heads, attn.num_heads, scale=attn.scaling), attn.head_dim),
            linear(attn.c_proj),
            norm(block.ln_2),
            linear(mlp.c_fc),
            by_width("gelu", mlp.c_fc.nf),
            linear(mlp.c_proj),
        )

    return list(map(steps, decoder.h)), norm(decoder.ln_f)
