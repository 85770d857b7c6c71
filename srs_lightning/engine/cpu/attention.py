"""ctypes bindings for attention.c: tree attention that reads only the slots which a token may see."""

from ctypes import Structure, byref, c_float, c_int64, c_void_p
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.attention import PREFIX, ForwardBatch
from srs_lightning.engine.cpu.compiling import compiled
from srs_lightning.engine.prepacking import has_fast_matmul

MULTIPLE = 32  # of a head's width, and of an MLP's
_PADDING = np.zeros(16, np.int64)  # the lanes of the widest vector


class Layout(Structure):
    """Mirrors attention.c's `Layout`: the slots of each token's sequence, in order, and its RoPE if any."""

    _fields_ = (
        *((name, c_int64) for name in ("rows", "slots")),
        *((name, c_void_p) for name in ("bounds", "row", "position", "path", "paths", "cos", "sin")),
    )

    def __init__(self, batch: ForwardBatch, *cos_and_sin: Tensor) -> None:
        (row, slot), (_, owners, positions) = batch.cells, batch.slot_table
        owner, position = owners[row, slot], positions[row, slot]
        ends_row = np.append(row[1:] != row[:-1], True)
        ends_path = ends_row | np.append(owner[1:] != owner[:-1], True)  # neighbours on one branch share a path
        held, lengths = owners[row[ends_path], : batch.kv_length], position[ends_path] + 1
        on_path = (held == PREFIX) | (held == owner[ends_path, None])
        on_path &= np.arange(held.shape[1]) <= slot[ends_path, None]
        path = (lengths.cumsum() - lengths)[ends_path.cumsum() - ends_path]
        paths = np.append(np.flatnonzero(on_path) % held.shape[1], _PADDING)
        indices = np.append(0, np.flatnonzero(ends_row) + 1), row, position, path, paths
        self._alive = [np.ascontiguousarray(array, np.int64) for array in indices]
        self._alive += [part.float().contiguous().numpy() for part in cos_and_sin]
        super().__init__(ends_row.sum(), batch.store.slots, *(array.ctypes.data for array in self._alive))


class Heads(Structure):
    """Mirrors attention.c's `Heads`: one layer's attention settings."""

    _fields_ = (
        *((name, c_int64) for name in ("heads", "shared", "window")),
        *((name, c_void_p) for name in ("query_gain", "key_gain")),
        *((name, c_float) for name in ("scale", "epsilon")),
    )


class CpuAttention:
    """`ForwardBatch.attend` for one batch, in C where that can do it."""

    def __init__(self, batch: ForwardBatch) -> None:
        self._batch = batch

    def __call__(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        scale: float,
        window: int | None,
        cap: float | None,
        eager: bool,
    ) -> Tensor:
        _, heads, size = query.shape
        is_plain = cap is None and key.shape == value.shape and query.dtype == key.dtype == value.dtype
        library = decoder_kernels(query.dtype, size) if is_plain and has_fast_matmul(query) else None
        if library is None:
            return self._batch.attend(query, key, value, scale, window, cap, eager)
        keys, values = self._batch.next_layer(key, value, window)
        qkv, attended = torch.cat([query, key, value], 1).contiguous(), query.new_empty(query.shape)
        addresses = (c_void_p(tensor.data_ptr()) for tensor in (qkv, keys, values, attended))
        settings = Heads(heads, key.shape[1], window or 0, scale=scale)
        library.attend(byref(self._layout), byref(settings), *addresses, torch.get_num_threads())
        return attended

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self._batch)


def decoder_kernels(dtype: torch.dtype, head_size: int) -> Any:
    """decoder.c with attention.c, compiled for this dtype and width of a head. None where that cannot be done."""
    options = [f"-DSIZE={head_size}", *["-DBFLOAT16"] * (dtype == torch.bfloat16)]
    return None if head_size % MULTIPLE else compiled("decoder.c", *options)
