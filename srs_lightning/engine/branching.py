"""The branching KV cache: one row of keys and values for each prompt, shared by all of its branches."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.attention import ALIGNMENT, PREFIX, ForwardBatch, KVBuffers
from srs_lightning.engine.transfers import upload
from srs_lightning.engine.tree import ModelRunner, Tree, common_length, extended

# Chunked prefill: a longer read is cut into several forward passes, which bounds the activations and the mask.
_ROW_TOKENS_PER_PASS = 256
_TOKENS_PER_PASS = {"cpu": 1024, "accelerator": 8192}
_MIN_COMMON_PREFIX = 16  # a shorter common prefix is not worth a forward pass of its own

Layers = Callable[[ForwardBatch, Tensor], Tensor]
"""Runs a model on a ForwardBatch's packed tokens, and returns the last hidden states at its `wanted` indices."""


@dataclass
class _Row:
    """What one cache row holds. The prefix fills the first slots, and branch tokens follow in order of arrival."""

    prefix: list[int] = field(default_factory=list)
    branches: dict[int, list[int]] = field(default_factory=dict)
    slots: dict[int, list[int]] = field(default_factory=dict)
    end: int = 0

    def resolve_placeholders(self, tree: Tree) -> None:
        """Replace the negative placeholders that `advance` left with the token ids, which the host knows by now."""
        for key, held in self.branches.items():
            if held and held[-1] < 0 and tree.prefix == self.prefix and len(tree.branches.get(key, ())) >= len(held):
                held[-1] = tree.branches[key][len(held) - 1]

    def only_grows_to(self, tree: Tree) -> bool:
        return tree.prefix == self.prefix and all(
            len(branch) > len(held := self.branches.get(key, [])) and branch[: len(held)] == held
            for key, branch in tree.branches.items()
        )

    def cut_back_to(self, tree: Tree) -> list[tuple[int, int]]:
        """Drop all entries that are not on the new prefix. Returns (source, target) slots to move the rest into it."""
        # An empty branch asks for the state at the prefix's last token, so that token has to run again.
        reusable = tree.prefix if all(tree.branches.values()) else tree.prefix[:-1]
        shared = common_length(self.prefix, reusable)
        joining: list[int] = []
        if shared == len(self.prefix) and (rest := reusable[shared:]):
            for key, branch in self.branches.items():
                if branch[:1] == rest[:1]:
                    joining = max(joining, self.slots[key][: common_length(branch, rest)], key=len)
        self.end = shared + len(joining)
        self.prefix, self.branches, self.slots = tree.prefix[: self.end], {}, {}
        return [(source, target) for target, source in enumerate(joining, shared) if source != target]

    def extend_to(self, tree: Tree) -> tuple[list[int], list[int], list[int]]:
        """Give slots to the tokens that the row lacks. Returns those tokens, their owners and their positions."""
        tokens = tree.prefix[len(self.prefix) :]
        owners, positions = [PREFIX] * len(tokens), list(range(len(self.prefix), len(tree.prefix)))
        self.prefix += tokens
        for key, branch in tree.branches.items():
            held, slots = self.branches.setdefault(key, []), self.slots.setdefault(key, [])
            fresh = branch[len(held) :]
            slots += range(self.end + len(tokens), self.end + len(tokens) + len(fresh))
            positions += range(len(self.prefix) + len(held), len(self.prefix) + len(branch))
            owners += [key] * len(fresh)
            tokens += fresh
            held += fresh
        self.end += len(tokens)
        return tokens, owners, positions

    def last_slot(self, key: int) -> int:
        return self.slots[key][-1] if self.slots[key] else len(self.prefix) - 1


class BranchingCache(ModelRunner):
    """A ModelRunner over the branching KV cache, which runs only the tokens that are not cached yet.

    Branches that only grow, such as a prompt's samples, stay cached. When the prefix grows along one branch, such as
    the winning candidate, that branch's entries join the prefix and the other branches are dropped. For any other
    tree, the row keeps the common prefix and runs the rest.

    Args:
        layers: The model's forward pass.
        device: Where its input goes.
        rows: How many rows there are.
        reserve: How many slots a row is expected to need beyond its first read.
    """

    def __init__(self, layers: Layers, device: torch.device, rows: int, reserve: int) -> None:
        self._layers, self._device, self._reserve = layers, device, reserve
        self._rows = {row: _Row() for row in range(rows)}
        self._order = list(range(rows))  # the caller's row at each place (batch index) of the buffers
        self._slot_table = np.zeros((3, rows, 0), dtype=np.int64)  # each slot's token, owner and position
        self.store = KVBuffers()
        self.windows: list[int | None] = []

    @torch.inference_mode()
    def keep(self, rows: Collection[int]) -> None:
        """Compact the batch: move the last rows into the places of dropped ones, so attention skips finished rows."""
        kept = set(rows)
        targets = [place for place, row in enumerate(self._order[: len(kept)]) if row not in kept]
        sources = [place for place, row in enumerate(self._order) if place >= len(kept) and row in kept]
        if targets:
            self.store.copy_rows(sources, targets)
        for source, target in zip(sources, targets, strict=True):
            self._order[target] = self._order[source]
            self._slot_table[:, target] = self._slot_table[:, source]
        del self._order[len(kept) :]

    def advance(self, trees: Mapping[int, Tree], tokens: Tensor) -> Tensor:
        placeholders = range(-len(tokens), 0)  # negative indices into `tokens`, which stay on the device
        return self._read(extended(trees, placeholders), upload(tokens, self._device))

    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        return self._read(trees, None)

    @torch.inference_mode()
    def _read(self, trees: Mapping[int, Tree], device_tokens: Tensor | None) -> Tensor:
        places = {row: place for place, row in enumerate(self._order)}
        starts, ends = self._lay_out(trees, places)
        wanted_places, wanted_slots = np.array(
            [(places[row], self._rows[row].last_slot(key)) for row, tree in trees.items() for key in tree.branches]
        ).T
        if not self.store.layers:
            starts = self._prefill_common_prefix(ends, int(wanted_slots.min()))
        states, found = [], []
        for rows, first, last in self._passes(starts, ends):
            here = np.flatnonzero((rows.start <= wanted_places) & (wanted_places < rows.stop))
            row, slot = wanted_places[here] - rows.start, wanted_slots[here]
            inside = (first[row] <= slot) & (slot < last[row])
            offsets = np.cumsum(last - first) - last
            states.append(self._run(rows, first, last, (offsets[row] + slot)[inside], device_tokens))
            found.append(here[inside])
        if len(states) == 1:
            return states[0]
        return torch.cat(states)[upload(np.concatenate(found).argsort(), states[0].device)]

    def _prefill_common_prefix(self, ends: np.ndarray, most: int) -> np.ndarray:
        """Prefill the prefix common to all rows, such as a system turn, once. Returns each row's next slot."""
        places, starts = np.flatnonzero(ends), np.zeros_like(ends)
        prefixes = [self._rows[self._order[place]].prefix for place in places]
        shared = min(common_length(min(prefixes), max(prefixes)), most)
        if len(places) > 1 and shared >= _MIN_COMMON_PREFIX:
            starts[places[0]] = shared
            for rows, first, last in self._passes(np.zeros_like(ends), starts):
                self._run(rows, first, last, np.zeros(1, dtype=np.int64))
            self.store.broadcast_prefix(int(places[0]), shared)
            starts[places] = shared
        return starts

    def _lay_out(self, trees: Mapping[int, Tree], places: dict[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Assign slots to each tree's uncached tokens. Returns the range of slots to fill at each place."""
        moves, fresh = [], {}
        for row, tree in trees.items():
            held, place = self._rows[row], places[row]
            held.resolve_placeholders(tree)
            if not held.only_grows_to(tree):
                joins = held.cut_back_to(tree)
                moves += [(place, source, target) for source, target in joins]
                self._slot_table[1, place, : held.end] = PREFIX
                self._slot_table[2, place, : held.end] = np.arange(held.end)
            fresh[place] = (held.end, *held.extend_to(tree))
        if moves:
            self.store.copy_slots(moves)
        self._make_room(max(self._rows[row].end for row in trees))
        starts, ends = np.zeros((2, len(places)), dtype=np.int64)
        for place, (start, tokens, owners, positions) in fresh.items():
            starts[place], ends[place] = start, start + len(tokens)
            self._slot_table[:, place, start : start + len(tokens)] = tokens, owners, positions
        return starts, ends

    def _make_room(self, needed: int) -> None:
        if needed > self.store.slots:
            slots = -(-(needed + self._reserve) // ALIGNMENT) * ALIGNMENT
            self._slot_table = np.pad(self._slot_table, ((0, 0), (0, 0), (0, slots - self.store.slots)))
            self.store.resize(len(self._order), slots)

    def _passes(self, starts: np.ndarray, ends: np.ndarray) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
        """Cut the work into forward passes of about equal size: consecutive places, and their start and end slots."""
        budget = _TOKENS_PER_PASS["cpu" if self._device.type == "cpu" else "accelerator"]
        while len(busy := np.flatnonzero(starts < ends)):
            longest = (ends - starts).max()
            rounds = -(-longest // max(_ROW_TOKENS_PER_PASS, budget // (4 * len(busy))))
            stops = np.minimum(ends, starts + -(-longest // rounds))
            count = min(len(busy), -(-(stops - starts).sum() // budget))
            for part in np.array_split(busy, count):
                rows = slice(int(part[0]), int(part[-1]) + 1)
                idle = starts[rows] == stops[rows]
                yield rows, np.where(idle, 0, starts[rows]), np.where(idle, 0, stops[rows])
            starts = stops

    def _run(
        self, rows: slice, starts: np.ndarray, ends: np.ndarray, wanted: np.ndarray, device_tokens: Tensor | None = None
    ) -> Tensor:
        batch = ForwardBatch(self.store, rows.start, starts, ends, self._slot_table, wanted, self._device)
        tokens = batch.tokens
        if device_tokens is not None:
            tokens = torch.where(tokens < 0, device_tokens[tokens.clamp(max=0)], tokens)
        states = self._layers(batch, tokens)
        self.windows = batch.windows
        return states
