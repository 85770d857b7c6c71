"""ctypes bindings for matmul.c, which beats oneDNN on few tokens and at least matches it on many."""

import math
from ctypes import c_int, c_int64, c_void_p, cast
from typing import Any

import torch
from torch import Tensor

from srs_lightning.engine.cpu.compiling import compiled

_LANES = {"AVX2": 8, "AVX512": 16}  # float32 numbers in a vector


def can_multiply(weight: Tensor) -> bool:
    """Whether to use a kernel of ours. On a CPU with AMX, oneDNN is faster in bfloat16."""
    if weight.dtype == torch.bfloat16:
        has_instructions = torch.cpu._is_avx512_bf16_supported() and not torch.cpu._is_amx_tile_supported()
        fits = has_instructions and _lanes() == _LANES["AVX512"] and weight.shape[1] % 2 == 0
    else:
        fits = weight.dtype == torch.float32
    return fits and 0 < 2 * _lanes() <= len(weight) and _library(weight.dtype) is not None


class Matmul:
    """A copy of a layer for which `can_multiply` holds. It is called on CPU tensors of the layer's dtype."""

    def __init__(self, weight: Tensor, bias: Tensor | None) -> None:
        self._outputs, self._inputs = weight.shape
        library = _library(weight.dtype)
        if weight.dtype == torch.bfloat16:
            self._panels = _panels(weight.unflatten(1, (-1, 2)), (2 * _lanes(),), (0, 2, 1, 3), weight.dtype)
        elif _fits_bfloat16(weight) and (halved := _library(weight.dtype, "-DHALVED")):
            self._panels, library = _panels(weight, (2, _lanes()), (0, 3, 2, 1), torch.bfloat16), halved
        else:
            self._panels = _panels(weight, (2, _lanes()), (0, 3, 1, 2), weight.dtype)
        self._kernel = library.matmul
        self._kernel.argtypes = [*[c_void_p] * 4, *[c_int64] * 3, c_int]
        self._bias = (weight.new_zeros(len(weight)) if bias is None else bias).float().contiguous()

    @property
    def fields(self) -> tuple[Any, ...]:
        """The fields of decoder.c's `Linear`. They are valid for as long as this object lives."""
        return cast(self._kernel, c_void_p), self._panels.data_ptr(), self._bias.data_ptr(), self._inputs, self._outputs

    def __call__(self, inputs: Tensor) -> Tensor:
        *leading, width = inputs.shape
        if width != self._inputs or not inputs.is_cpu:  # the kernel would read whatever lies there
            raise ValueError(f"expected {self._inputs} inputs on the CPU, not {width} on {inputs.device}")
        inputs, outputs = inputs.contiguous(), inputs.new_empty(*leading, self._outputs)
        addresses = inputs.data_ptr(), self._panels.data_ptr(), self._bias.data_ptr(), outputs.data_ptr()
        self._kernel(*addresses, inputs.numel() // width, width, self._outputs, torch.get_num_threads())
        return outputs


def _lanes() -> int:
    return _LANES.get(torch.backends.cpu.get_cpu_capability(), 0)


def _library(dtype: torch.dtype, *options: str) -> Any:
    return compiled("matmul.c", f"-DLANES={_lanes()}", *["-DBFLOAT16"] * (dtype == torch.bfloat16), *options)


def _panels(weight: Tensor, shape: tuple[int, ...], order: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """The weight in the layout that matmul.c reads: panels of neighbouring rows, split by `shape` and permuted.

    The last panel ends at the last row, and may overlap the one before it.
    """
    size = math.prod(shape)
    whole = (len(weight) - 1) // size
    parts = [
        rows.unflatten(0, (len(rows) // size, *shape)).permute(order)
        for rows in (weight[: whole * size], weight[-size:])
    ]
    panels = weight.new_empty(whole + 1, *parts[1].shape[1:], dtype=dtype)
    panels[:whole], panels[whole:] = parts
    return panels


def _fits_bfloat16(weight: Tensor) -> bool:
    """Whether the low half of every float32 is zero, as in a model that was saved in bfloat16."""
    return all(torch.equal(rows.bfloat16().float(), rows) for rows in weight.split(256))
