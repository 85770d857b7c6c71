"""Tree attention over the branching KV cache: each token attends to its row's prefix and to its own branch.

The model gets the new tokens of all rows packed into one sequence, so its matmuls never touch padding. Attention lays
them out in a grid with a line for each row of the cache, and packs its output again.
"""

from collections import Counter
from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import scaled_dot_product_attention

from srs_lightning.engine.launching import upload
from srs_lightning.engine.prepacking import has_fast_matmul

PREFIX = -1  # A slot holds one token's keys and values. Its owner is the key of a branch, or this for the prefix.


class AttentionOptions(NamedTuple):
    """How a layer attends. `group_size` query heads share each KV head, and `is_eager` rules out SDPA."""

    scale: float
    window: int | None
    softcap: float | None
    group_size: int
    is_eager: bool


class AttentionLayer(NamedTuple):
    """What a layer keeps in the KV cache, as empty tensors of (0, KV heads, head_dim), and how it attends."""

    key: Tensor
    value: Tensor
    options: AttentionOptions


class KVBuffers:
    """The KV cache's memory. All keys and values of one shape and device are one tensor, so one copy moves them all.

    Args:
        layers: The model's attention layers.
        is_masked: Whether attention reads every slot and masks those that it may not see, so that none may hold NaN.

    Attributes:
        blocks: Tensors of (keys and values of the layers, rows, KV heads, slots, head_dim). Most models have one.
        views: Each layer's keys and then its values, as parts of the blocks: (rows, KV heads, slots, head_dim).
    """

    def __init__(self, layers: Sequence[AttentionLayer], is_masked: bool = True) -> None:
        parts = [part for layer in layers for part in (layer.key, layer.value)]
        self._kinds: list[Any] = [(part.device, part.dtype, *part.shape[1:]) for part in parts]
        self.blocks = [
            torch.empty(count, 0, heads, 0, head_dim, device=device, dtype=dtype)
            for (device, dtype, heads, head_dim), count in Counter(self._kinds).items()
        ]
        self.views: list[Tensor] = []
        self.slots, self.is_masked = 0, is_masked

    def resize(self, rows: int, slots: int) -> None:
        for index, old in enumerate(self.blocks):
            allocate = old.new_zeros if self.is_masked else old.new_empty
            self.blocks[index] = allocate(len(old), rows, old.shape[2], slots, old.shape[4])
            if self.slots:
                self.blocks[index][:, :, :, : self.slots] = old[:, :rows]
        parts = dict(zip(Counter(self._kinds), map(iter, self.blocks), strict=True))
        self.views, self.slots = [next(parts[kind]) for kind in self._kinds], slots

    def prepare_for_compiling(self) -> None:
        """Hide that the views are parts of one tensor, or each write to one would make the compiler copy them all."""
        self.views = list(map(torch.from_dlpack, self.views))
        for view in self.views:
            torch._dynamo.maybe_mark_dynamic(view, [0, 2])

    def copy_row(self, source: int, target: int, length: int) -> None:
        """Copy the first `length` slots."""
        for block in self.blocks:
            block[:, target, :, :length] = block[:, source, :, :length]

    def copy_slots(self, moves: Any) -> None:
        """`moves` is (3, moves): the rows, the source slots and the target slots."""
        for block in self.blocks:
            rows, sources, targets = upload(moves, block.device).unbind()
            block[:, rows, :, targets] = block[:, rows, :, sources]


class ForwardBatch(NamedTuple):
    """The indices of one forward pass. They are NumPy arrays until a Launcher makes tensors of them.

    A Launcher may pad `packed` and `wanted` by repeating their last rows. That only writes a slot twice.

    Attributes:
        packed: Each new token's id, position, row and slot in the cache, and cell in the grid: (tokens, 5).
        grid: The slot of each cell's token, and that token's index in `packed`: (2, rows, width).
        slots: The owner and the position of each slot that is attended to: (2, rows, KV length).
        wanted: The indices in `packed` of the tokens whose hidden states are returned.
        first_row: The row of the cache with which `grid` and `slots` begin.
        is_dense: Whether `packed` fills the grid, in order.
    """

    packed: Any
    grid: Any
    slots: Any
    wanted: Any
    first_row: int
    is_dense: bool

    @property
    def positions(self) -> Tensor:
        return self.packed[:, 1]


class LayerCache(NamedTuple):
    """One layer's part of the KV cache, and how a forward pass writes and reads it."""

    keys: Tensor  # (cache rows, KV heads, slots, head_dim)
    values: Tensor
    mask: Tensor  # (rows, 1, width × group size, KV length)
    places: Tensor  # (3, tokens): each packed token's row, slot and cell
    tokens: Tensor  # (rows, width): each cell's index among the packed tokens
    first_row: int
    is_dense: bool


class TreeAttention:
    """Attention in one forward pass. Each call is the next layer's."""

    def __init__(self, store: KVBuffers, batch: ForwardBatch) -> None:
        self.store, self.batch, self._layers_run = store, batch, 0
        self._indices: dict[tuple, tuple[Tensor, Tensor, Tensor]] = {}  # layers of one kind share them

    def __call__(self, query: Tensor, key: Tensor, value: Tensor, options: AttentionOptions) -> Tensor:
        return attend(self.next_layer(options), query, key, value, options)

    def next_keys_and_values(self) -> list[Tensor]:
        self._layers_run += 1
        return self.store.views[2 * self._layers_run - 2 : 2 * self._layers_run]

    def next_layer(self, options: AttentionOptions) -> LayerCache:
        keys, values = self.next_keys_and_values()
        batch, kind = self.batch, (options.window, options.group_size, keys.device, keys.dtype)
        if kind not in self._indices:
            packed, grid, slots = (upload(part, keys.device) for part in (batch.packed, batch.grid, batch.slots))
            mask = _tree_mask(grid[0], slots[0], slots[1], options, keys.dtype)
            self._indices[kind] = mask, torch.stack(packed.unbind(1)[2:]), grid[1]
        return LayerCache(keys, values, *self._indices[kind], batch.first_row, batch.is_dense)


def attend(cache: LayerCache, query: Tensor, key: Tensor, value: Tensor, options: AttentionOptions) -> Tensor:
    """Write a layer's keys and values to the cache, and attend. Inputs and output are (tokens, heads, head_dim)."""
    row, slot, cell = cache.places.unbind()
    cache.keys[row, :, slot] = key.to(cache.keys.dtype)  # under autocast, a layer computes in a narrower type
    cache.values[row, :, slot] = value.to(cache.values.dtype)
    (rows, width), length = cache.tokens.shape, cache.mask.shape[-1]
    keys = cache.keys[cache.first_row : cache.first_row + rows, :, :length]
    values = cache.values[cache.first_row : cache.first_row + rows, :, :length]

    # Grouped-query attention without `repeat_kv`: a KV head's query heads are folded into the query length.
    (_, heads, head_dim), kv_heads = query.shape, key.shape[1]
    query = query if cache.is_dense else query.index_select(0, cache.tokens.flatten())
    query = query.to(keys.dtype).reshape(rows, width, kv_heads, options.group_size * head_dim).transpose(1, 2)
    query = query.reshape(rows, kv_heads, width * options.group_size, head_dim)

    # On a CPU two matmuls beat SDPA in bfloat16. They round the logits, so they run only where the gain is large.
    may_round = query.dtype == torch.bfloat16 and not torch.compiler.is_compiling() and has_fast_matmul(query)
    matmuls_are_faster = may_round and rows * width >= 8 and heads * head_dim >= 256
    if options.is_eager or options.softcap is not None or matmuls_are_faster:
        keys = keys.contiguous() if keys.is_cpu else keys  # or the matmul makes a slower, transposing copy
        logits = (query * options.scale) @ keys.mT
        if options.softcap is not None:
            logits = torch.tanh(logits / options.softcap) * options.softcap
        output = logits.add_(cache.mask).softmax(-1) @ values
    else:
        output = scaled_dot_product_attention(query, keys, values, cache.mask, scale=options.scale)

    output = output.reshape(rows, kv_heads, width, options.group_size * value.shape[2]).transpose(1, 2)
    output = output.reshape(rows * width, heads, value.shape[2]).to(value.dtype)
    return output if cache.is_dense else output.index_select(0, cell)


def _tree_mask(
    slots: Tensor,  # (rows, width): the slot of each cell's token
    owners: Tensor,  # (rows, KV length)
    positions: Tensor,  # (rows, KV length)
    options: AttentionOptions,
    dtype: torch.dtype,
) -> Tensor:
    """The mask is additive, since eager attention would silently add a boolean one to the logits."""
    visible = (owners == PREFIX)[:, None] | (owners[:, None] == owners.gather(1, slots)[..., None])
    visible &= torch.arange(owners.shape[1], device=owners.device) <= slots[..., None]
    if options.window is not None:
        visible &= positions[:, None] > positions.gather(1, slots)[..., None] - options.window
    mask = torch.zeros_like(visible, dtype=dtype).masked_fill_(~visible, torch.finfo(dtype).min)
    return mask[:, None, :, None].expand(-1, -1, -1, options.group_size, -1).flatten(2, 3).contiguous()
