"""Faster linear layers on a CPU.

The default matmul rearranges its weights on every call, which takes most of a decoding step's time when there
are few tokens. oneDNN can keep them rearranged. That costs a second copy, so only small models get one.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

_MOST_BYTES = 4 << 30
_FEWEST_WEIGHTS = 1 << 14  # below this, calling oneDNN costs more than it saves


class PackedLinears:
    """Packed copies of a frozen module's linear layers. The module is left as it is outside `in_use`."""

    def __init__(self, module: nn.Module) -> None:
        layers = [layer for layer in module.modules() if _is_worth_packing(layer)]
        fits = sum(layer.weight.nbytes for layer in layers) <= _MOST_BYTES  # type: ignore[misc]
        is_supported = torch.backends.mkldnn.is_available() and torch.backends.cpu.get_cpu_capability().startswith(
            "AVX"
        )
        self._forwards = {layer: _packed_forward(layer) for layer in layers} if fits and is_supported else {}
        if self._forwards:
            # Once glibc has freed a block this large, it keeps smaller ones for reuse. Until then it hands each
            # layer's activations back to the system, and the next layer faults them in again.
            torch.empty(31 << 20, dtype=torch.uint8)

    def __contains__(self, layer: nn.Module) -> bool:
        return layer in self._forwards

    @contextmanager
    def in_use(self) -> Iterator[None]:
        for layer, forward in self._forwards.items():
            vars(layer)["forward"] = forward
        try:
            yield
        finally:
            for layer in self._forwards:
                del vars(layer)["forward"]


def _is_worth_packing(layer: nn.Module) -> bool:
    return (
        type(layer) is nn.Linear
        and "forward" not in vars(layer)  # accelerate's hooks live there
        and layer.weight.is_cpu
        and _has_kernels(layer.weight.dtype)
        and layer.weight.numel() >= _FEWEST_WEIGHTS
    )


def _has_kernels(dtype: torch.dtype) -> bool:
    if dtype == torch.bfloat16:
        return torch.backends.mkldnn.is_available() and torch.ops.mkldnn._is_mkldnn_bf16_supported()
    return dtype == torch.float32


def _packed_forward(layer: Any) -> Callable[[Tensor], Tensor]:
    return partial(_linear, torch.ops.mkldnn._reorder_linear_weight(layer.weight, 256), layer.bias)


def _linear(weight: Tensor, bias: Tensor | None, inputs: Tensor) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise.default(inputs, weight, bias, "none", [], "")
