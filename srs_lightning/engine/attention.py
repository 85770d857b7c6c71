"""Tree attention over the branching KV cache, registered with transformers' `AttentionInterface`.

The model gets all new tokens packed into one sequence with explicit position ids, so its matmuls never touch padding.
Attention unpacks them by cache row, and masks them so that each sees its row's prefix and its own branch.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention
from transformers import AttentionInterface

from srs_lightning.engine.launching import Launcher
from srs_lightning.engine.prepacking import PrepackedLinears, has_fast_matmul
from srs_lightning.engine.transfers import upload

PREFIX = -1  # a slot's owner is the key of its branch, or this for the prefix, which every branch attends to
ALIGNMENT = 16  # CUDA's attention kernels copy a mask whose width is not a multiple of this

_IMPLEMENTATION = "srs_branching"


class CannotBranchError(Exception):
    """The model attends in a way that the branching KV cache does not reproduce."""


class AttentionLayer(NamedTuple):
    """What a layer keeps in the KV cache, as empty tensors of (0, KV heads, head_dim), and its sliding window."""

    key: Tensor
    value: Tensor
    window: int | None


class KVBuffers:
    """The KV cache's memory. All keys and values of one shape and device are one tensor, so one copy moves them all.

    Args:
        layers: The model's attention layers.
        is_masked: Whether attention reads every slot, and masks those that it may not see.

    Attributes:
        blocks: Tensors of (keys and values of the layers, rows, KV heads, slots, head_dim). Most models have one.
        places: For each layer's keys and then its values: the block, and the index in it.
    """

    def __init__(self, layers: Sequence[AttentionLayer], is_masked: bool = True) -> None:
        kinds = [(part.device, part.dtype, *part.shape[1:]) for layer in layers for part in (layer.key, layer.value)]
        counts: Counter[Any] = Counter(kinds)
        self.blocks = [
            torch.empty(count, 0, heads, 0, size, device=device, dtype=dtype)
            for (device, dtype, heads, size), count in counts.items()
        ]
        self.places = [(list(counts).index(kind), kinds[:index].count(kind)) for index, kind in enumerate(kinds)]
        self.rows, self.slots, self.is_masked = 0, 0, is_masked

    def resize(self, rows: int, slots: int) -> None:
        for index, old in enumerate(self.blocks):
            make = old.new_zeros if self.is_masked else old.new_empty  # 0 × NaN is NaN
            self.blocks[index] = make(len(old), rows, old.shape[2], slots, old.shape[4])
            if self.slots:
                self.blocks[index][:, :, :, : self.slots] = old[:, :rows]
        self.rows, self.slots = rows, slots

    def copy_row(self, source: int, target: int, length: int) -> None:
        """Copy the first `length` slots."""
        for block in self.blocks:
            block[:, target, :, :length] = block[:, source, :, :length]

    def copy_slots(self, moves: Tensor) -> None:
        """Each of the (moves, 3) is a row, a source slot and a target slot."""
        for block in self.blocks:
            rows, sources, targets = upload(moves, block.device).unbind(1)
            block[:, rows, :, targets] = block[:, rows, :, sources]


class ForwardBatch(NamedTuple):
    """The indices of one forward pass. They are NumPy arrays until a Launcher makes tensors of them.

    A Launcher may pad `packed`, `wanted` and `moves` by repeating their last rows. That only writes a slot twice.

    Attributes:
        packed: For each new token: its id, its position, its row and slot in the cache, and its cell in `grid`.
        grid: The new tokens laid out by row, (2, rows, width): each cell's slot, and its index in `packed`.
        slots: The owner and the position in each slot that is attended to: (2, rows, KV length).
        wanted: The indices of the packed tokens whose hidden states are returned.
        moves: The slots that are copied before the pass, as `KVBuffers.copy_slots` takes them.
        first_row: The cache row with which `grid` and `slots` begin.
        is_dense: Whether `packed` fills the grid, in order.
    """

    packed: Any
    grid: Any
    slots: Any
    wanted: Any
    moves: Any
    first_row: int
    is_dense: bool

    @classmethod
    def of(
        cls,
        slot_table: np.ndarray,  # (3, rows, slots): the token, the owner and the position in every slot
        first_row: int,
        starts: np.ndarray,
        ends: np.ndarray,
        wanted: np.ndarray,
        moves: np.ndarray | None,
        launcher: Launcher,
    ) -> "ForwardBatch":
        """The pass that fills slots `starts[i]:ends[i]` of the row `first_row + i`."""
        rows = min(launcher.bucket(len(starts)), slot_table.shape[1] - first_row)
        width, length = launcher.bucket(int((ends - starts).max())), slots_for(int(ends.max()), launcher, parts=4)
        row, column = (np.arange(width) < (ends - starts)[:, None]).nonzero()
        slot, grid = starts[row] + column, np.zeros((2, rows, width), np.int64)
        grid[:, row, column] = slot, np.arange(len(row))
        tokens, positions = slot_table[::2, first_row + row, slot]
        packed = np.stack([tokens, positions, first_row + row, slot, row * width + column], 1)
        is_dense = len(row) == launcher.bucket(len(row)) == rows * width and not launcher.compiles
        slots = slot_table[1:, first_row : first_row + rows, :length]
        return cls(packed, grid, slots, wanted, moves, first_row, is_dense)

    @property
    def positions(self) -> Tensor:
        return self.packed[:, 1]


def slots_for(length: int, launcher: Launcher, parts: int = 16) -> int:
    """So many slots, rounded up to a size that attention runs at."""
    return launcher.bucket(max(length, 128), parts) if launcher.pads else -(-length // ALIGNMENT) * ALIGNMENT


class TreeAttention:
    """Attention in one forward pass. Each call is the next layer's."""

    def __init__(self, store: KVBuffers, batch: ForwardBatch) -> None:
        self.store, self.batch, self.layers_run = store, batch, 0
        (_, self._rows, self._width), length = batch.grid.shape, batch.slots.shape[2]
        rows = slice(batch.first_row, batch.first_row + self._rows)
        self._attended = [block[:, rows, :, :length] for block in store.blocks]
        self._numbers = [torch.arange(len(block), device=block.device).split(1) for block in store.blocks]
        self._indices: dict[torch.device, tuple[Tensor, ...]] = {}
        self._masks: dict[tuple, Tensor] = {}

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
        """Write the layer's keys and values to the cache, and attend. Tensors are (tokens, heads, head_dim)."""
        row, slot, cell, source = self._indices_on(query.device)
        keys, values = (self._write(2 * self.layers_run + at, part, row, slot) for at, part in enumerate((key, value)))
        self.layers_run += 1
        rows, width, kv_heads, (_, heads, size) = self._rows, self._width, keys.shape[1], query.shape
        query = _as(query if self.batch.is_dense else query.index_select(0, source), keys.dtype)
        # Grouped-query attention without `repeat_kv`: a KV head's query heads are folded into the query length.
        if width > 1:
            query = query.reshape(rows, width, kv_heads, -1).transpose(1, 2)
        query = query.reshape(rows, kv_heads, -1, size)
        mask = self._mask(window, heads // kv_heads, query)
        # Explicit matmuls round the logits to bfloat16, as eager attention does, so they must be worth it.
        may_matmul = query.dtype == torch.bfloat16 and not torch.compiler.is_compiling() and has_fast_matmul(query)
        matmul_is_faster = may_matmul and rows * width >= 8 and heads * size >= 256
        if eager or cap is not None or matmul_is_faster:
            if query.is_cpu:  # otherwise the matmul makes a slower, transposing copy
                keys = keys.contiguous()
            logits = (query * scale) @ keys.mT
            logits = logits if cap is None else torch.tanh(logits / cap) * cap
            output = logits.add_(mask).softmax(-1) @ values
        else:
            output = scaled_dot_product_attention(query, keys, values, mask, scale=scale)
        if width > 1:
            output = output.reshape(rows, kv_heads, width, -1).transpose(1, 2)
        output = _as(output.reshape(rows * width, heads, -1), value.dtype)
        return output if self.batch.is_dense else output.index_select(0, cell)

    def _write(self, place: int, new: Tensor, row: Tensor, slot: Tensor) -> Tensor:
        """Returns the layer's keys or values, as far as they are attended to: (rows, KV heads, KV length, head_dim)."""
        which, index = self.store.places[place]
        block = self.store.blocks[which]
        # An integer index would write through a view, for which Inductor copies the whole cache.
        block[self._numbers[which][index], row, :, slot] = _as(new, block.dtype)
        return self._attended[which][index]

    def _indices_on(self, device: torch.device) -> tuple[Tensor, ...]:
        if device not in self._indices:
            _, _, row, slot, cell = upload(self.batch.packed, device).unbind(1)
            self._indices[device] = row, slot, cell, upload(self.batch.grid[1].flatten(), device)
        return self._indices[device]

    def _mask(self, window: int | None, repeats: int, like: Tensor) -> Tensor:
        """The tree mask. It is additive, since eager attention would silently add a boolean one to the logits."""
        key = (window, repeats, like.device, like.dtype)
        if key not in self._masks:
            grid, (owners, positions) = upload(self.batch.grid[0], like.device), upload(self.batch.slots, like.device)
            visible = (owners == PREFIX)[:, None] | (owners[:, None] == owners.gather(1, grid)[..., None])
            visible &= torch.arange(owners.shape[1], device=like.device) <= grid[..., None]
            if window is not None:
                visible &= positions[:, None] > positions.gather(1, grid)[..., None] - window
            mask = like.new_zeros(visible.shape).masked_fill_(~visible, torch.finfo(like.dtype).min)
            self._masks[key] = mask[:, None, :, None].expand(-1, -1, -1, repeats, -1).flatten(2, 3).contiguous()
        return self._masks[key]


def _as(tensor: Tensor, dtype: torch.dtype) -> Tensor:
    """Under autocast, a layer may compute in a narrower type than the cache holds."""
    return tensor if tensor.dtype == dtype else tensor.to(dtype)


_attend: ContextVar[Callable[..., Tensor]] = ContextVar("attend")


class TransformersLayers:
    """Runs a ForwardBatch through transformers' own modeling code, with tree attention of the given kind."""

    def __init__(self, decoder: Any, packed: PrepackedLinears, attention: type[TreeAttention] = TreeAttention) -> None:
        self._decoder, self._packed, self._attention = decoder, packed, attention

    def __call__(self, store: KVBuffers, batch: ForwardBatch, tokens: Tensor) -> Tensor:
        with _attending(self._decoder, self._attention(store, batch)), self._packed.in_use():
            output = self._decoder(input_ids=tokens[None], position_ids=batch.positions[None], use_cache=False)
        hidden = output.last_hidden_state[0]
        return hidden[upload(batch.wanted, hidden.device)]


@torch.inference_mode()
def attention_layers(decoder: Any) -> list[AttentionLayer]:
    """The model's attention layers, as a forward pass calls them. Raises CannotBranchError."""
    layers = []

    def note(query: Tensor, key: Tensor, value: Tensor, scale: float, window: int | None, *_: Any, **__: Any) -> Tensor:
        dtype = torch.promote_types(key.dtype, decoder.dtype)
        keys, values = (part.new_empty(0, *part.shape[1:], dtype=dtype) for part in (key, value))
        layers.append(AttentionLayer(keys, values, window))
        return value.new_zeros(*query.shape[:2], value.shape[2])

    tokens = torch.arange(2, device=decoder.get_input_embeddings().weight.device)[None]
    with _attending(decoder, note):
        decoder(input_ids=tokens, position_ids=tokens, use_cache=False)
    return layers


@contextmanager
def _attending(decoder: Any, attend: Callable[..., Tensor]) -> Iterator[None]:
    own = decoder.config._attn_implementation
    token = _attend.set(partial(attend, eager=own == "eager"))
    decoder.config._attn_implementation = _IMPLEMENTATION
    try:
        yield
    finally:
        decoder.config._attn_implementation = own
        _attend.reset(token)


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
