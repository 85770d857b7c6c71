"""ctypes bindings for attention.c: tree attention that reads only the slots which a token may see."""

from ctypes import Structure, byref, c_float, c_int64, c_void_p
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.attention import PREFIX, ForwardBatch, KVBuffers, TreeAttention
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

    def __init__(self, store: KVBuffers, batch: ForwardBatch, *cos_and_sin: Tensor) -> None:
        (_, position, row, slot, _), owners = batch.packed.numpy().T, batch.slots.numpy()[0]
        owner = owners[row - batch.first_row, slot]
        ends_row = np.append(row[1:] != row[:-1], True)
        ends_path = ends_row | np.append(owner[1:] != owner[:-1], True)  # neighbours on one branch share a path
        held, lengths = owners[row[ends_path] - batch.first_row], position[ends_path] + 1
        on_path = (held == PREFIX) | (held == owner[ends_path, None])
        on_path &= np.arange(held.shape[1]) <= slot[ends_path, None]
        path = (lengths.cumsum() - lengths)[ends_path.cumsum() - ends_path]
        paths = np.append(np.flatnonzero(on_path) % held.shape[1], _PADDING)
        indices = np.append(0, np.flatnonzero(ends_row) + 1), row, position, path, paths
        self._alive = [np.ascontiguousarray(array, np.int64) for array in indices]
        self._alive += [part.float().contiguous().numpy() for part in cos_and_sin]
        super().__init__(ends_row.sum(), store.slots, *(array.ctypes.data for array in self._alive))


class Heads(Structure):
    """Mirrors attention.c's `Heads`: one layer's attention settings."""

    _fields_ = (
        *((name, c_int64) for name in ("heads", "shared", "window")),
        *((name, c_void_p) for name in ("query_gain", "key_gain")),
        *((name, c_float) for name in ("scale", "epsilon")),
    )


class CpuAttention(TreeAttention):
    """Attends in C where that can do it."""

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
        dtypes = {part.dtype for part in (query, key, value, *self.store.blocks)}
        is_plain = cap is None and key.shape == value.shape and len(dtypes) == 1
        library = decoder_kernels(query.dtype, size) if is_plain and has_fast_matmul(query) else None
        if library is None:
            return super().__call__(query, key, value, scale, window, cap, eager)
        keys, values = self._addresses[2 * self.layers_run : 2 * self.layers_run + 2]
        self.layers_run += 1
        qkv, attended = torch.cat([query, key, value], 1).contiguous(), query.new_empty(query.shape)
        addresses = map(c_void_p, (qkv.data_ptr(), keys, values, attended.data_ptr()))
        settings = Heads(heads, key.shape[1], window or 0, scale=scale)
        library.attend(byref(self._layout), byref(settings), *addresses, torch.get_num_threads())
        return attended

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.store, self.batch)

    @cached_property
    def _addresses(self) -> list[int]:
        return addresses_in(self.store)


def addresses_in(store: KVBuffers) -> list[int]:
    """Where each layer's keys and then its values begin."""
    starts = [(block.data_ptr(), block.stride(0) * block.itemsize) for block in store.blocks]
    return [starts[block][0] + index * starts[block][1] for block, index in store.places]


def decoder_kernels(dtype: torch.dtype, head_size: int) -> Any:
    """decoder.c with attention.c, compiled for this dtype and width of a head. None where that cannot be done."""
    options = [f"-DSIZE={head_size}", *["-DBFLOAT16"] * (dtype == torch.bfloat16)]
    return None if head_size % MULTIPLE else compiled("decoder.c", *options)
