"""ctypes bindings for our matmuls, which beat oneDNN on few tokens and at least match it on many.

matmul.c is for bfloat16 under AVX-512 BF16, and matmul_avx2.c for float32 on a CPU whose widest vectors are AVX2's.
"""

from ctypes import c_int, c_int64, c_void_p
from functools import cache
from typing import Any

import torch
from torch import Tensor

from srs_lightning.engine.cpu.compiling import compiled

_PANELS = {torch.bfloat16: 64, torch.float32: 16}


@cache
def _kernel(source: str, *options: str) -> Any:
    if (library := compiled(source, *options)) is None:
        return None
    library.matmul.argtypes = [*[c_void_p] * 4, *[c_int64] * 3, c_int]
    return library.matmul


def can_multiply(weight: Tensor) -> bool:
    """Whether to use a kernel of ours. On a CPU with AMX, oneDNN is faster."""
    if weight.dtype == torch.float32:
        return torch.backends.cpu.get_cpu_capability() == "AVX2" and _kernel("matmul_avx2.c") is not None
    return (
        weight.dtype == torch.bfloat16
        and weight.shape[1] % 2 == 0
        and torch.cpu._is_avx512_bf16_supported()
        and not torch.cpu._is_amx_tile_supported()
        and _kernel("matmul.c") is not None
    )


class Matmul:
    """A copy of a layer for which `can_multiply` holds. It is called on CPU tensors of the layer's dtype."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self._outputs, self._inputs = weight.shape
        panel = _PANELS[weight.dtype]
        spare = -self._outputs % panel
        rows = torch.nn.functional.pad(weight, (0, 0, 0, spare)) if spare else weight.contiguous()
        if weight.dtype == torch.bfloat16:
            self._kernel, panels = _kernel("matmul.c"), rows.view(-1, panel, self._inputs // 2, 2).transpose(1, 2)
        elif _fits_bfloat16(rows) and (halved := _kernel("matmul_avx2.c", "-DHALVED")):
            self._kernel, panels = halved, rows.bfloat16().view(-1, 2, panel // 2, self._inputs).permute(0, 3, 2, 1)
        else:
            self._kernel, panels = _kernel("matmul_avx2.c"), rows.view(-1, panel, self._inputs).transpose(1, 2)
        self._panels = panels.contiguous()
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
        self._kernel(*addresses, inputs.numel() // width, width, padded, torch.get_num_threads())
        return outputs if padded == self._outputs else outputs[..., : self._outputs].contiguous()


def _fits_bfloat16(weight: Tensor) -> bool:
    """Whether the low half of every float32 is zero, as in a model that was saved in bfloat16."""
    return not weight.view(torch.int16)[:, ::2].any()
