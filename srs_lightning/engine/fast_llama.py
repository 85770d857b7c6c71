"""A fast forward pass for Llama, Mistral, Qwen2 and Qwen3, with fused QKV and in-place RoPE and residuals.

With few tokens in a step, kernel launches and dispatch take most of the time, on a CPU and a GPU alike. Only a model
that is exactly as transformers builds it runs here: one with hooks, adapters or quantised layers runs its own code.
"""

from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor, nn

from srs_lightning.engine.attention import ForwardBatch

_FAMILIES = ("Llama", "Mistral", "Qwen2", "Qwen3")
_PARTS = ("DecoderLayer", "Attention", "MLP", "RMSNorm")

Project = Callable[[Tensor], Tensor]
AddAndNorm = Callable[[Tensor, Tensor | None], Tensor]  # adds to the residual in place, and gives its RMSNorm
Attend = Callable[[Tensor, ForwardBatch, Any], Tensor]  # from the concatenated queries, keys and values, and the RoPE


class Kernels(Protocol):
    """The parts that a layer is made of: `TorchKernels` on any device, or `CpuKernels` in C."""

    def begin(self, batch: ForwardBatch, tokens: Tensor) -> tuple[Tensor, Any]:
        """A residual stream that may be added to in place, and the RoPE that `attention` takes."""

    def linear(self, *layers: nn.Linear) -> Project:
        """The layers' concatenated outputs."""

    def norm(self, module: Any) -> AddAndNorm: ...

    def attention(self, module: Any, window: int | None, index: int) -> Attend: ...

    def swiglu(self, mlp: Any) -> Project: ...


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
        kernels: Made for this decoder.
    """

    def __init__(self, decoder: Any, windows: list[int | None], kernels: Kernels) -> None:
        self._kernels, self._norm = kernels, kernels.norm(decoder.norm)
        self._layers = [_Layer(layer, windows[index], index, kernels) for index, layer in enumerate(decoder.layers)]

    def __call__(self, batch: ForwardBatch, tokens: Tensor) -> Tensor:
        (residual, rope), update = self._kernels.begin(batch, tokens), None
        for layer in self._layers:
            attended = layer.attend(layer.qkv(layer.input_norm(residual, update)), batch, rope)
            if layer is self._layers[-1]:  # no later layer reads the other tokens
                wanted = batch.wanted(residual.device)
                residual, attended = residual[wanted], attended[wanted]
            update = layer.down(layer.swiglu(layer.mlp_norm(residual, layer.out(attended))))
        return self._norm(residual, update)


class _Layer:
    def __init__(self, layer: Any, window: int | None, index: int, kernels: Kernels) -> None:
        attention = layer.self_attn
        self.input_norm = kernels.norm(layer.input_layernorm)
        self.qkv = kernels.linear(attention.q_proj, attention.k_proj, attention.v_proj)
        self.attend, self.out = kernels.attention(attention, window, index), kernels.linear(attention.o_proj)
        self.mlp_norm = kernels.norm(layer.post_attention_layernorm)
        self.swiglu, self.down = kernels.swiglu(layer.mlp), kernels.linear(layer.mlp.down_proj)
