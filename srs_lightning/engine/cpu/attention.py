"""ctypes bindings for attention.c: tree attention that reads only the slots which a token may see."""

from ctypes import Structure, byref, c_float, c_int64, c_void_p
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.attention import PREFIX, AttentionOptions, ForwardBatch, KVBuffers, TreeAttention
from srs_lightning.engine.cpu.compiling import compiled
from srs_lightning.engine.prepacking import has_fast_matmul

MULTIPLE = 32  # the kernels need the widths of a head and of an MLP to be multiples of this
_PADDING = np.zeros(16, np.int64)  # a vector of 16 lanes may read so far past the end of the paths


class Layout(Structure):
    """Mirrors attention.c's `Layout`: the slots of each token's sequence, in order, and its RoPE if any."""

    _fields_ = (
        *((name, c_int64) for name in ("rows", "slots")),
        *((name, c_void_p) for name in ("bounds", "row", "position", "path", "paths", "cos", "sin")),
    )

    def __init__(self, store: KVBuffers, batch: ForwardBatch, *cos_and_sin: Tensor) -> None:
        _, position, row, slot, _ = batch.packed.numpy().T  # (tokens,) each
        owners = batch.slots.numpy()[0]  # (rows, KV length)
        owner = owners[row - batch.first_row, slot]
        ends_row = np.append(row[1:] != row[:-1], True)
        # A path lists the slots of one sequence. Neighbouring tokens of a branch share the path of the last of them.
        ends_path = ends_row | np.append(owner[1:] != owner[:-1], True)
        row_owners, lengths = owners[row[ends_path] - batch.first_row], position[ends_path] + 1
        is_on_path = (row_owners == PREFIX) | (row_owners == owner[ends_path, None])  # (paths, KV length)
        is_on_path &= np.arange(owners.shape[1]) <= slot[ends_path, None]
        paths = np.append(np.flatnonzero(is_on_path) % owners.shape[1], _PADDING)
        path_starts = (lengths.cumsum() - lengths)[ends_path.cumsum() - ends_path]  # (tokens,)
        row_bounds = np.append(0, np.flatnonzero(ends_row) + 1)
        indices = row_bounds, row, position, path_starts, paths
        # C holds only the addresses, so the arrays must live as long as this object does.
        self._arrays = [np.ascontiguousarray(array, np.int64) for array in indices]
        self._arrays += [part.float().contiguous().numpy() for part in cos_and_sin]
        super().__init__(ends_row.sum(), store.slots, *(array.ctypes.data for array in self._arrays))


class Heads(Structure):
    """Mirrors attention.c's `Heads`: one layer's attention settings."""

    _fields_ = (
        *((name, c_int64) for name in ("heads", "shared", "window")),
        *((name, c_void_p) for name in ("query_gain", "key_gain")),
        *((name, c_float) for name in ("scale", "epsilon")),
    )


class CpuAttention(TreeAttention):
    """Attends in C where that can do it."""

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, options: AttentionOptions) -> Tensor:
        _, heads, head_dim = query.shape
        dtypes = {part.dtype for part in (query, key, value, *self.store.blocks)}
        is_plain = options.softcap is None and key.shape == value.shape and len(dtypes) == 1
        library = decoder_kernels(query.dtype, head_dim) if is_plain and has_fast_matmul(query) else None
        if library is None:
            return super().__call__(query, key, value, options)
        qkv, attended = torch.cat([query, key, value], 1).contiguous(), query.new_empty(query.shape)
        addresses = (c_void_p(tensor.data_ptr()) for tensor in (qkv, *self.next_keys_and_values(), attended))
        settings = Heads(heads, key.shape[1], options.window or 0, scale=options.scale)
        library.attend(byref(self._layout), byref(settings), *addresses, torch.get_num_threads())
        return attended

    @cached_property
    def _layout(self) -> Layout:
        return Layout(self.store, self.batch)


def decoder_kernels(dtype: torch.dtype, head_dim: int) -> Any:
    """decoder.c with attention.c, compiled for this dtype and width of a head. None where that cannot be done."""
    options = [f"-DSIZE={head_dim}", *["-DBFLOAT16"] * (dtype == torch.bfloat16)]
    return None if head_dim % MULTIPLE else compiled("decoder.c", *options)
