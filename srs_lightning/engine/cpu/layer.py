"""ctypes bindings for layer.c: RMSNorm, RoPE with tree attention, and SwiGLU."""

from ctypes import POINTER, Structure, c_float, c_int, c_int64, c_void_p
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.attention import ForwardBatch
from srs_lightning.engine.cpu.compiling import compiled

MULTIPLE = 32  # head_dim and the MLP's width must be multiples of this


class Layout(Structure):
    """Mirrors layer.c's `ForwardBatch`: where the batch's tokens go in the KV cache, and their RoPE if any."""

    _fields_ = (
        *((name, c_int64) for name in ("tokens", "rows", "slots")),
        *((name, c_void_p) for name in ("row", "slot", "bounds", "owners", "positions", "cos", "sin")),
    )

    def __init__(self, batch: ForwardBatch, *cos_and_sin: Tensor) -> None:
        row, slot = batch.cells
        bounds = np.flatnonzero(np.diff(row, prepend=-1, append=-1))
        indices = [np.ascontiguousarray(array, np.int64) for array in (row, slot, bounds, *batch.slot_table[1:])]
        self._alive = indices + [part.float().contiguous().numpy() for part in cos_and_sin]
        super().__init__(len(row), len(bounds) - 1, batch.store.slots, *(each.ctypes.data for each in self._alive))


class Heads(Structure):
    """Mirrors layer.c's `Heads`: one layer's attention settings."""

    _fields_ = (
        *((name, c_int64) for name in ("heads", "shared", "window")),
        *((name, c_void_p) for name in ("query_gain", "key_gain")),
        *((name, c_float) for name in ("scale", "epsilon")),
    )


def layer_kernels(dtype: torch.dtype, head_size: int) -> Any:
    """layer.c, compiled for this dtype and head size, or None where it cannot be built."""
    kernels = compiled("layer.c", f"-DSIZE={head_size}", *(["-DBFLOAT16"] if dtype == torch.bfloat16 else []))
    if kernels is not None:
        kernels.add_and_norm.argtypes = [*[c_void_p] * 4, c_int64, c_int64, c_float, c_int]
        kernels.gate.argtypes = [c_void_p, c_void_p, c_int64, c_int64, c_int]
        kernels.attend.argtypes = [POINTER(Layout), POINTER(Heads), *[c_void_p] * 4, c_int]
    return kernels
