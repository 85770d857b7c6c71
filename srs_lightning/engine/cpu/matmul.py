"""ctypes bindings for matmul.c, a bfloat16 matmul that beats oneDNN on few tokens and matches it on many."""

from ctypes import c_int, c_int64, c_void_p
from functools import cache
from typing import Any

import torch
from torch import Tensor

from srs_lightning.engine.cpu.compiling import compiled

_PANEL = 64


@cache
def _kernel() -> Any:
    if (library := compiled("matmul.c")) is None:
        return None
    library.matmul.argtypes = [*[c_void_p] * 4, *[c_int64] * 3, c_int]
    return library.matmul


def can_multiply(weight: Tensor) -> bool:
    """Whether to use the kernel. It needs AVX-512 BF16, and on a CPU with AMX oneDNN is faster."""
    return (
        weight.dtype == torch.bfloat16
        and weight.shape[1] % 2 == 0
        and torch.cpu._is_avx512_bf16_supported()
        and not torch.cpu._is_amx_tile_supported()
        and _kernel() is not None
    )


class Matmul:
    """A copy of a layer for which `can_multiply` holds. It is called on bfloat16 tensors on the CPU."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self._outputs, self._inputs = weight.shape
        spare = -self._outputs % _PANEL
        panels = torch.nn.functional.pad(weight, (0, 0, 0, spare)).view(-1, _PANEL, self._inputs // 2, 2)
        self._panels = panels.transpose(1, 2).contiguous()
        self._bias = weight.new_zeros(self._outputs + spare, dtype=torch.float32)
        if bias is not None:
            self._bias[: self._outputs] = bias

    def __call__(self, inputs: Tensor) -> Tensor:
        *leading, width = inputs.shape
        if width != self._inputs or not inputs.is_cpu:  # the kernel would read whatever lies there
            raise ValueError(f"expected {self._inputs} inputs on the CPU, not {width} on {inputs.device}")
        inputs, padded = inputs.contiguous(), self._bias.shape[0]
        outputs = inputs.new_empty(*leading, padded)
        addresses = inputs.data_ptr(), self._panels.data_ptr(), self._bias.data_ptr(), outputs.data_ptr()
        _kernel()(*addresses, inputs.numel() // width, width, padded, torch.get_num_threads())
        return outputs if padded == self._outputs else outputs[..., : self._outputs].contiguous()
