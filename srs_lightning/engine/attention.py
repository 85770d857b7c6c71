"""Attention for packed tokens over a branching cache, plugged in through transformers' attention interface.

The model sees one row of new tokens with explicit positions, so its matmuls never touch padding. Only here are
the tokens laid out by cache row, where each attends to its stem and to its own branch.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface

STEM = -1  # the owner of a slot that every branch of its row may see
ALIGNMENT = 16  # CUDA's attention kernels copy a mask whose width is not a multiple of this

_IMPLEMENTATION = "srs_branching"


class CannotBranchError(Exception):
    """The model attends in a way that the branching cache does not reproduce."""


class KeyValues:
    """Preallocated keys and values: for each layer, two tensors of (rows, heads, slots, width)."""

    def __init__(self) -> None:
        self.layers: list[tuple[Tensor, Tensor]] = []
        self.rows = self.slots = 0

    def layer(self, index: int, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """The buffers of a layer, made on first use with the device and shape of its own keys and values."""
        if index == len(self.layers):
            self.layers.append((self._blank(key), self._blank(value)))
        return self.layers[index]

    def resize(self, rows: int, slots: int) -> None:
        self.rows, self.slots = rows, slots
        for index, old in enumerate(self.layers):
            self.layers[index] = (self._blank(old[0]), self._blank(old[1]))
            for before, after in zip(old, self.layers[index], strict=True):
                after[:, :, : before.shape[2]] = before[:rows]

    def copy_rows(self, sources: list[int], targets: list[int]) -> None:
        for buffer in self._buffers():
            for source, target in zip(sources, targets, strict=True):
                buffer[target] = buffer[source]

    def copy_slots(self, moves: list[tuple[int, int, int]]) -> None:
        """Each move is (row, source slot, target slot)."""
        on_device: dict[torch.device, Tensor] = {}
        for buffer in self._buffers():
            if buffer.device not in on_device:
                on_device[buffer.device] = torch.tensor(moves, device=buffer.device).T
            rows, sources, targets = on_device[buffer.device]
            buffer[rows, :, targets] = buffer[rows, :, sources]

    def _buffers(self) -> Iterator[Tensor]:
        return (buffer for layer in self.layers for buffer in layer)

    def _blank(self, like: Tensor) -> Tensor:
        # Zeros, not empty: a masked slot still enters the product, and 0 × NaN is NaN.
        return like.new_zeros(self.rows, like.shape[1], self.slots, like.shape[3])


class Pass:
    """One forward pass, which fills the slots from `starts[i]` to `ends[i]` of each row in a run of cache rows."""

    def __init__(
        self,
        store: KeyValues,
        rows: slice,
        starts: np.ndarray,
        ends: np.ndarray,
        owners: np.ndarray,
        positions: np.ndarray,
    ) -> None:
        self.store, self.rows = store, rows
        self.width = int((ends - starts).max())
        self.reach = -(-int(ends.max()) // ALIGNMENT) * ALIGNMENT
        grid = starts[:, None] + np.arange(self.width)
        real = grid < ends[:, None]
        self.row_of, self.slot_of = real.nonzero()[0], grid[real]
        self.is_dense = bool(real.all())
        self._arrays = {
            "row": self.row_of,
            "slot": self.slot_of,
            "cell": np.flatnonzero(real),
            "grid": np.where(real, grid, 0),
            "owners": owners[rows, : self.reach],
            "positions": positions[rows, : self.reach],
        }
        self._on_device: dict[torch.device, dict[str, Tensor]] = {}
        self._masks: dict[tuple, Tensor] = {}
        self.windows: list[int | None] = []  # of the layers that have run

    def attend(
        self,
        query: Tensor,
        key: Tensor,
        value: Tensor,
        scale: float,
        window: int | None,
        cap: float | None,
        eager: bool,
    ) -> Tensor:
        """From (1, heads, tokens, width) to (1, tokens, heads, width), as transformers' attention functions do."""
        index = self._indices(query.device)
        keys, values = (b[self.rows, :, : self.reach] for b in self.store.layer(len(self.windows), key, value))
        self.windows.append(window)
        keys[index["row"], :, index["slot"]] = key[0].transpose(0, 1)
        values[index["row"], :, index["slot"]] = value[0].transpose(0, 1)

        rows, heads, shared_heads = keys.shape[0], query.shape[1], keys.shape[1]
        query = query[0].transpose(0, 1)
        if not self.is_dense:
            query = query.new_zeros(rows * self.width, *query.shape[1:]).index_copy_(0, index["cell"], query)
        # Heads that share a key become more queries of that key, so the cache is read once and never repeated.
        query = query.reshape(rows, self.width, shared_heads, -1, query.shape[-1]).transpose(1, 2).flatten(2, 3)
        mask = self._mask(window, heads // shared_heads, query)
        if eager or cap is not None:
            logits = query @ keys.mT * scale
            logits = logits if cap is None else torch.tanh(logits / cap) * cap
            output = torch.softmax(logits + mask, -1, dtype=torch.float32).to(values.dtype) @ values
        else:
            output = scaled_dot_product_attention(query, keys, values, mask, scale=scale)
        output = output.unflatten(2, (self.width, -1)).transpose(1, 2).reshape(rows * self.width, heads, -1)
        return (output if self.is_dense else output[index["cell"]])[None]

    def _indices(self, device: torch.device) -> dict[str, Tensor]:
        if device not in self._on_device:
            self._on_device[device] = {name: torch.tensor(array, device=device) for name, array in self._arrays.items()}
        return self._on_device[device]

    def _mask(self, window: int | None, repeats: int, like: Tensor) -> Tensor:
        """Additive, since a boolean mask is silently wrong where it is added to the logits."""
        key = (window, repeats, like.device, like.dtype)
        if key not in self._masks:
            index = self._indices(like.device)
            grid, owners, positions = index["grid"], index["owners"], index["positions"]
            visible = (owners == STEM)[:, None] | (owners[:, None] == owners.gather(1, grid)[..., None])
            visible &= torch.arange(self.reach, device=like.device) <= grid[..., None]
            if window is not None:
                visible &= positions[:, None] > positions.gather(1, grid)[..., None] - window
            mask = like.new_zeros(visible.shape).masked_fill_(~visible, torch.finfo(like.dtype).min)
            self._masks[key] = mask.repeat_interleave(repeats, 1)[:, None]
        return self._masks[key]


_running: ContextVar[tuple[Pass, bool]] = ContextVar("running")


@contextmanager
def attending(config: Any, current: Pass) -> Iterator[None]:
    """In this block, the model that `config` belongs to attends through `current`."""
    own = config._attn_implementation
    token = _running.set((current, own == "eager"))
    config._attn_implementation = _IMPLEMENTATION
    try:
        yield
    finally:
        config._attn_implementation = own
        _running.reset(token)


def _branching_attention(
    module: torch.nn.Module,
    query: Tensor,
    key: Tensor,
    value: Tensor,
    attention_mask: Tensor | None,
    scaling: float | None = None,
    sliding_window: int | None = None,
    softcap: float | None = None,
    **rest: Any,
) -> tuple[Tensor, None]:
    if attention_mask is not None or rest.get("s_aux") is not None or rest.get("position_bias") is not None:
        raise CannotBranchError("its attention takes a bias, sinks or a mask of its own")
    if not getattr(module, "is_causal", True):
        raise CannotBranchError("its attention is not causal")
    current, eager = _running.get()
    scale = query.shape[-1] ** -0.5 if scaling is None else scaling
    return current.attend(query, key, value, scale, sliding_window, softcap, eager), None


AttentionInterface.register(_IMPLEMENTATION, _branching_attention)
