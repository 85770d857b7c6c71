"""Tree attention over the branching KV cache, registered with transformers' `AttentionInterface`.

The model gets all new tokens packed into one sequence with explicit position ids, so its matmuls never touch padding.
Attention unpacks them by cache row, and masks them so that each sees its row's prefix and its own branch.
"""

from collections.abc import Callable, Iterator
from contextvars import ContextVar
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface

from srs_lightning.engine.prepacking import PrepackedLinears, has_fast_matmul
from srs_lightning.engine.transfers import upload, upload_all

PREFIX = -1  # a slot's owner is the key of its branch, or this for the prefix, which every branch attends to
ALIGNMENT = 16  # CUDA's attention kernels copy a mask whose width is not a multiple of this

_IMPLEMENTATION = "srs_branching"
_MIN_KV_LENGTH = 128  # the smallest shape bucket on an accelerator


class CannotBranchError(Exception):
    """The model attends in a way that the branching KV cache does not reproduce."""


class KVBuffers:
    """The KV cache's memory: for each layer, preallocated keys and values of (rows, KV heads, slots, head_dim)."""

    def __init__(self) -> None:
        self.layers: list[tuple[Tensor, Tensor]] = []
        self.rows = self.slots = 0
        self.is_masked = True  # whether attention reads every slot, and masks those that it may not see

    def layer(self, index: int, key: Tensor, value: Tensor) -> tuple[Tensor, Tensor]:
        """A layer's buffers. They are allocated on first use, with the device, dtype and heads of `key` and `value`."""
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

    def broadcast_prefix(self, source: int, length: int) -> None:
        """Copy the first `length` slots of the row `source` to every row."""
        for buffer in self._buffers():
            buffer[:, :, :length] = buffer[source, :, :length].clone()

    def copy_slots(self, moves: list[tuple[int, int, int]]) -> None:
        """Each move is (row, source slot, target slot)."""
        on_device: dict[torch.device, Tensor] = {}
        for buffer in self._buffers():
            if buffer.device not in on_device:
                on_device[buffer.device] = upload(moves, buffer.device).T
            rows, sources, targets = on_device[buffer.device]
            buffer[rows, :, targets] = buffer[rows, :, sources]

    def _buffers(self) -> Iterator[Tensor]:
        return (buffer for layer in self.layers for buffer in layer)

    def _blank(self, like: Tensor) -> Tensor:
        make = like.new_zeros if self.is_masked else like.new_empty  # 0 × NaN is NaN
        return make(self.rows, like.shape[1], self.slots, like.shape[-1])


class ForwardBatch:
    """The inputs and indices of one forward pass, which fills slots `starts[i]:ends[i]` of consecutive cache rows.

    Args:
        store: The KV cache's buffers.
        first_row: The first of those rows.
        starts: Each row's first new slot.
        ends: The slot after each row's last new one.
        slot_table: The token, the owner and the position in every slot of the cache: (3, rows, slots).
        wanted: The indices of the packed tokens whose hidden states are returned.
        device: Where the model's input goes.
    """

    def __init__(
        self,
        store: KVBuffers,
        first_row: int,
        starts: np.ndarray,
        ends: np.ndarray,
        slot_table: np.ndarray,
        wanted: np.ndarray,
        device: torch.device,
    ) -> None:
        self.store, self.slot_table = store, slot_table
        count, self.width, self.kv_length = len(starts), int((ends - starts).max()), int(ends.max())
        if device.type == "cpu":
            self.kv_length = -(-self.kv_length // ALIGNMENT) * ALIGNMENT
        else:  # cuDNN builds a plan for each new shape, so shapes are rounded up to a few buckets
            count, self.width = min(_bucket(count), store.rows - first_row), _bucket(self.width)
            self.kv_length = min(max(_bucket(self.kv_length), _MIN_KV_LENGTH), store.slots)
            starts, ends = (np.pad(bounds, (0, count - len(bounds))) for bounds in (starts, ends))
        self.rows = slice(first_row, first_row + count)
        grid = starts[:, None] + np.arange(self.width)
        real = grid < ends[:, None]
        self.cells = row, slot = first_row + real.nonzero()[0], grid[real]  # where each packed token goes in the cache
        self.is_dense = bool(real.all())
        self._arrays = {
            "row": row,
            "slot": slot,
            "cell": np.flatnonzero(real),
            "grid": np.where(real, grid, 0),
            "inputs": slot_table[::2, row, slot],
            "wanted": wanted,
            "owners": slot_table[1, self.rows, : self.kv_length],
            "positions": slot_table[2, self.rows, : self.kv_length],
        }
        self._on_device: dict[torch.device, dict[str, Tensor]] = {}
        self._masks: dict[tuple, Tensor] = {}
        self.windows: list[int | None] = []  # the sliding window of each layer that has run
        self.tokens, self.positions = self._indices(device)["inputs"]

    def wanted(self, device: torch.device) -> Tensor:
        return self._indices(device)["wanted"]

    def next_layer(self, key: Tensor, value: Tensor, window: int | None) -> tuple[Tensor, Tensor]:
        """The buffers of the layer whose turn it is."""
        self.windows.append(window)
        return self.store.layer(len(self.windows) - 1, key, value)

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
        """Write the next layer's keys and values to the cache, and attend. Tensors are (tokens, heads, head_dim)."""
        index = self._indices(query.device)
        keys, values = self.next_layer(key, value, window)
        cells = (index["row"], index["slot"])
        keys.transpose(1, 2).index_put_(cells, key)
        values.transpose(1, 2).index_put_(cells, value)
        keys, values = self._attended_part(keys), self._attended_part(values)

        (rows, kv_heads, *_), (_, heads, size) = keys.shape, query.shape
        if not self.is_dense:
            query = query.new_zeros(rows * self.width, heads, size).index_copy_(0, index["cell"], query)
        # Grouped-query attention without `repeat_kv`: a KV head's query heads are folded into the query length.
        if self.width > 1:
            query = query.reshape(rows, self.width, kv_heads, -1).transpose(1, 2)
        query = query.reshape(rows, kv_heads, -1, size)
        mask = self._mask(window, heads // kv_heads, query)
        # Explicit matmuls round the logits to bfloat16, as eager attention does, so they must be worth it.
        is_large = rows * self.width >= 8 and heads * size >= 256
        matmul_is_faster = is_large and query.dtype == torch.bfloat16 and has_fast_matmul(query)
        if eager or cap is not None or matmul_is_faster:
            if query.is_cpu:  # otherwise the matmul makes a slower, transposing copy
                keys = keys.contiguous()
            logits = (query * scale) @ keys.mT
            logits = logits if cap is None else torch.tanh(logits / cap) * cap
            output = logits.add_(mask).softmax(-1) @ values
        else:
            output = scaled_dot_product_attention(query, keys, values, mask, scale=scale)
        if self.width > 1:
            output = output.reshape(rows, kv_heads, self.width, -1).transpose(1, 2)
        output = output.reshape(rows * self.width, heads, -1)
        return output if self.is_dense else output.index_select(0, index["cell"])

    def _attended_part(self, buffer: Tensor) -> Tensor:
        """`buffer[self.rows, :, : self.kv_length]`, in one operation."""
        shape = (self.rows.stop - self.rows.start, buffer.shape[1], self.kv_length, buffer.shape[3])
        return buffer.as_strided(shape, buffer.stride(), self.rows.start * buffer.stride(0))

    def _indices(self, device: torch.device) -> dict[str, Tensor]:
        if device not in self._on_device:
            self._on_device[device] = upload_all(self._arrays, device)
        return self._on_device[device]

    def _mask(self, window: int | None, repeats: int, like: Tensor) -> Tensor:
        """The tree mask. It is additive, since eager attention would silently add a boolean one to the logits."""
        key = (window, repeats, like.device, like.dtype)
        if key not in self._masks:
            index = self._indices(like.device)
            grid, owners, positions = index["grid"], index["owners"], index["positions"]
            visible = (owners == PREFIX)[:, None] | (owners[:, None] == owners.gather(1, grid)[..., None])
            visible &= torch.arange(self.kv_length, device=like.device) <= grid[..., None]
            if window is not None:
                visible &= positions[:, None] > positions.gather(1, grid)[..., None] - window
            mask = like.new_zeros(visible.shape).masked_fill_(~visible, torch.finfo(like.dtype).min)
            self._masks[key] = mask[:, None, :, None].expand(-1, -1, -1, repeats, -1).flatten(2, 3).contiguous()
        return self._masks[key]


def _bucket(size: int) -> int:
    """The next power of two, or from 64 on, the next of 96, 128, 192, 256 and so on."""
    power = 1 << (size - 1).bit_length()
    return power * 3 // 4 if 64 < size <= power * 3 // 4 else power


_attend: ContextVar[Callable[..., Tensor]] = ContextVar("attend")


class TransformersLayers:
    """Runs a ForwardBatch through transformers' own modeling code, with the batch's attention or another."""

    def __init__(
        self,
        decoder: Any,
        packed: PrepackedLinears,
        attention: Callable[[ForwardBatch], Callable[..., Tensor]] | None = None,
    ) -> None:
        self._decoder, self._packed, self._attention = decoder, packed, attention

    def __call__(self, batch: ForwardBatch, tokens: Tensor) -> Tensor:
        config = self._decoder.config
        own = config._attn_implementation
        token = _attend.set(partial(self._attention(batch) if self._attention else batch.attend, eager=own == "eager"))
        config._attn_implementation = _IMPLEMENTATION
        try:
            with self._packed.in_use():
                output = self._decoder(input_ids=tokens[None], position_ids=batch.positions[None], use_cache=False)
        finally:
            config._attn_implementation = own
            _attend.reset(token)
        hidden = output.last_hidden_state[0]
        return hidden[batch.wanted(hidden.device)]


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
    scale = query.shape[-1] ** -0.5 if scaling is None else scaling
    query, key, value = (part[0].transpose(0, 1) for part in (query, key, value))
    return _attend.get()(query, key, value, scale, sliding_window, softcap)[None], None


AttentionInterface.register(_IMPLEMENTATION, _branching_attention)
