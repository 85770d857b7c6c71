"""The branching KV cache: one row of keys and values for each prompt, shared by all of its branches."""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.attention import ALIGNMENT, PREFIX, ForwardBatch, KVBuffers, slots_for
from srs_lightning.engine.launching import Later, Launcher
from srs_lightning.engine.transfers import upload
from srs_lightning.engine.tree import ModelRunner, Tree, common_length, extended

# Chunked prefill: a longer read is cut into several forward passes, which bounds the activations and the mask.
_ROW_TOKENS_PER_PASS = 256
_TOKENS_PER_PASS = {"cpu": 1024, "accelerator": 8192}
_MIN_COMMON_PREFIX = 16  # a shorter common prefix is not worth a forward pass of its own
_STEP_TOKENS = 8  # for each branch. A read of no more is a decoding step, and not a prefill

Layers = Callable[[KVBuffers, ForwardBatch, Tensor], Tensor]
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
        return [(source, target) for target, source in enumerate(joining, shared)]

    def extend_to(self, tree: Tree, tokens: list[int], owners: list[int], positions: list[int]) -> None:
        """Give slots to the tokens that the row lacks, and append those tokens, their owners and their positions."""
        if fresh := tree.prefix[len(self.prefix) :]:
            tokens += fresh
            owners += [PREFIX] * len(fresh)
            positions += range(len(self.prefix), len(tree.prefix))
            self.prefix += fresh
            self.end += len(fresh)
        for key, branch in tree.branches.items():
            held, slots = self.branches.setdefault(key, []), self.slots.setdefault(key, [])
            for token in branch[len(held) :]:
                tokens.append(token)
                owners.append(key)
                positions.append(len(self.prefix) + len(held))
                held.append(token)
                slots.append(self.end)
                self.end += 1

    def last_slot(self, key: int) -> int:
        return self.slots[key][-1] if self.slots[key] else len(self.prefix) - 1


class _Work(NamedTuple):
    """What a read has to run.

    Attributes:
        starts: The first slot to fill at each place.
        ends: The slot after the last one.
        wanted: The place and the slot at which each branch ends: (2, branches).
        moves: The slots to copy first, as `KVBuffers.copy_slots` takes them.
    """

    starts: np.ndarray
    ends: np.ndarray
    wanted: np.ndarray
    moves: np.ndarray


class BranchingCache(ModelRunner):
    """A ModelRunner over the branching KV cache, which runs only the tokens that are not cached yet.

    Branches that only grow, such as a prompt's samples, stay cached. When the prefix grows along one branch, such as
    the winning candidate, that branch's entries join the prefix and the other branches are dropped. For any other
    tree, the row keeps the common prefix and runs the rest.

    The host only works out the indices. All that a decoding step does on the device is one function of them.

    Args:
        layers: The model's forward pass.
        store: The cache's memory, still empty.
        launcher: Runs the decoding steps. A prefill runs eagerly.
        rows: How many rows there are.
        reserve: How many slots a row is expected to need beyond its first read.
        count: Called with the number of tokens in each forward pass.
    """

    launcher: Launcher

    def __init__(
        self,
        layers: Layers,
        store: KVBuffers,
        launcher: Launcher,
        rows: int,
        reserve: int = 0,
        count: Callable[[int], Any] = lambda tokens: None,
    ) -> None:
        self._layers, self.store, self.launcher, self._reserve, self._count = layers, store, launcher, reserve, count
        self._rows = {row: _Row() for row in range(rows)}
        self._order = list(range(rows))  # the caller's row at each place (batch index) of the buffers
        self._slot_table = np.zeros((3, max(rows, 2), 0), dtype=np.int64)  # each slot's token, owner and position
        self._is_empty = True

    @torch.inference_mode()
    def keep(self, rows: Collection[int]) -> None:
        """Compact the batch: move the last rows into the places of dropped ones, so attention skips finished rows."""
        kept = set(rows)
        targets = [place for place, row in enumerate(self._order[: len(kept)]) if row not in kept]
        sources = [place for place, row in enumerate(self._order) if place >= len(kept) and row in kept]
        for source, target in zip(sources, targets, strict=True):
            self._order[target] = self._order[source]
            if length := self._rows[self._order[source]].end:
                self.store.copy_row(source, target, length)
                self._slot_table[:, target] = self._slot_table[:, source]
        del self._order[len(kept) :]

    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        work, has_new_prompt = self._lay_out(trees), not all(all(tree.branches.values()) for tree in trees.values())
        return self._run_eagerly(work) if has_new_prompt else self._run(work)

    def defer(self, trees: Mapping[int, Tree], launcher: Launcher) -> Later:
        work = self._lay_out(trees)
        return self._step(work) if self._joins(launcher) and self._is_a_step(work) else self._run(work)

    def advance(self, trees: Mapping[int, Tree], launcher: Launcher) -> Callable[[Tensor], Tensor]:
        work = self._lay_out(extended(trees, itertools.count(-1, -1)))  # the placeholder −1 − i stands for tokens[i]
        return self._step(work) if self._joins(launcher) else lambda tokens: self._run(work, tokens)

    def _joins(self, launcher: Launcher) -> bool:
        """Whether this model's forward pass can be a part of that launcher's graph."""
        return launcher.is_graph and launcher == self.launcher

    def _is_a_step(self, work: _Work) -> bool:
        return not self._is_empty and (work.ends - work.starts).sum() <= _STEP_TOKENS * work.wanted.shape[1]

    def _step(self, work: _Work) -> partial:
        """One forward pass over all rows. It has at least a move for each, so their number is seldom a new shape."""
        moves = work.moves if len(work.moves) else np.zeros((1, 3), np.int64)  # a slot onto itself
        moves = moves.take(range(max(len(work.starts), len(moves))), axis=0, mode="clip")
        self._is_empty = False
        return self._pass(0, work.starts, work.ends, work.wanted, moves, self.launcher)

    def _run(self, work: _Work, *tokens: Tensor) -> Tensor:
        """Run the work now. `tokens` holds those that its placeholders stand for."""
        if self.launcher.is_graph and self._is_a_step(work):
            return self.launcher.run(partial(self._step(work), *tokens))[: work.wanted.shape[1]]
        return self._run_eagerly(work, *tokens)

    @torch.inference_mode()
    def _run_eagerly(self, work: _Work, *tokens: Tensor) -> Tensor:
        """Run work of any size, in as many passes as it takes."""
        starts, ends, (places, slots), moves = work
        launcher, states, found = self.launcher.eager(), list[Tensor](), []
        if self._is_empty:
            starts, self._is_empty = self._prefill_common_prefix(ends, int(slots.min())), False
        for first_row, first, last in self._passes(starts, ends):
            row = np.clip(places - first_row, 0, len(first) - 1)
            here = np.flatnonzero((row == places - first_row) & (first[row] <= slots) & (slots < last[row]))
            copied = moves if len(moves) and not states else None
            forward = self._pass(first_row, first, last, work.wanted[:, here], copied, launcher)
            states.append(launcher.run(partial(forward, *tokens))[: len(here)])
            found.append(here)
        if len(states) == 1:
            return states[0]
        return torch.cat(states)[upload(np.concatenate(found).argsort(), states[0].device)]

    def _pass(
        self,
        first_row: int,
        starts: np.ndarray,
        ends: np.ndarray,
        wanted: np.ndarray,
        moves: np.ndarray | None,
        launcher: Launcher,
    ) -> partial:
        self._count(int((ends - starts).sum()))
        offsets = np.cumsum(ends - starts) - ends  # from a row's slots to its packed tokens
        indices = offsets[wanted[0] - first_row] + wanted[1] if wanted.size else np.zeros(1, np.int64)
        batch = ForwardBatch.of(self._slot_table, first_row, starts, ends, indices, moves, launcher)
        return partial(_forward, self._layers, self.store, batch)

    def _prefill_common_prefix(self, ends: np.ndarray, most: int) -> np.ndarray:
        """Prefill the prefix common to all rows, such as a system turn, once. Returns each row's next slot."""
        places, starts, launcher = np.flatnonzero(ends).tolist(), np.zeros_like(ends), self.launcher.eager()
        prefixes = [self._rows[self._order[place]].prefix for place in places]
        shared = min(common_length(min(prefixes), max(prefixes)), most)
        if len(places) > 1 and shared >= _MIN_COMMON_PREFIX:
            starts[places[0]] = shared
            for first_row, first, last in self._passes(np.zeros_like(ends), starts):
                launcher.run(self._pass(first_row, first, last, np.zeros((2, 0)), None, launcher))
            for place in places[1:]:
                self.store.copy_row(places[0], place, shared)
            starts[places] = shared
        return starts

    @torch.inference_mode()
    def _lay_out(self, trees: Mapping[int, Tree]) -> _Work:
        """Assign slots to each tree's uncached tokens. The rows are walked in Python, and NumPy is called once."""
        place_of = {row: place for place, row in enumerate(self._order)}
        starts, ends = np.zeros((2, len(place_of)), dtype=np.int64)
        joins: list[tuple[int, int, int]] = []
        places, slots, wanted, *columns = (list[int]() for _ in range(6))  # columns: tokens, owners and positions
        for row, tree in trees.items():
            held, place = self._rows[row], place_of[row]
            held.resolve_placeholders(tree)
            if not held.only_grows_to(tree):
                joins += [(place, source, target) for source, target in held.cut_back_to(tree)]
            starts[place] = start = held.end
            held.extend_to(tree, *columns)
            ends[place] = held.end
            places += [place] * (held.end - start)
            slots += range(start, held.end)
            wanted += map(held.last_slot, tree.branches)
        self._make_room(int(ends.max()))
        moves = np.array(joins, np.int64).reshape(-1, 3)
        self._slot_table[1, moves[:, 0], moves[:, 2]] = PREFIX
        self._slot_table[2, moves[:, 0], moves[:, 2]] = moves[:, 2]
        self._slot_table[:, places, slots] = columns
        asked = np.repeat([place_of[row] for row in trees], [len(tree.branches) for tree in trees.values()])
        return _Work(starts, ends, np.stack([asked, wanted]), moves[moves[:, 1] != moves[:, 2]])

    def _make_room(self, needed: int) -> None:
        if needed <= (held := self._slot_table.shape[2]):
            return
        # Inductor compiles apart a step with one row, and one that attends to all rows or all slots.
        spare = int(self.launcher.compiles)
        rows, slots = max(len(self._order), 2 * spare), slots_for(needed + self._reserve, self.launcher)
        self._slot_table = np.pad(self._slot_table[:, :rows], ((0, 0), (0, 0), (0, slots - held)))
        self.store.resize(rows + spare, slots + spare * ALIGNMENT)

    def _passes(self, starts: np.ndarray, ends: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Cut the work into forward passes of about equal size: a first place, and the start and end slots from it."""
        budget = _TOKENS_PER_PASS["cpu" if self.launcher.device.type == "cpu" else "accelerator"]
        while len(busy := np.flatnonzero(starts < ends)):
            longest = (ends - starts).max()
            rounds = -(-longest // max(_ROW_TOKENS_PER_PASS, budget // (4 * len(busy))))
            stops = np.minimum(ends, starts + -(-longest // rounds))
            count = min(len(busy), -(-(stops - starts).sum() // budget))
            for part in np.array_split(busy, count):
                rows = slice(int(part[0]), int(part[-1]) + 1)
                idle = starts[rows] == stops[rows]
                yield rows.start, np.where(idle, 0, starts[rows]), np.where(idle, 0, stops[rows])
            starts = stops


def _forward(layers: Layers, store: KVBuffers, batch: ForwardBatch, fed: Tensor | None = None) -> Tensor:
    """All that a read does on the device. `fed` holds the tokens that the batch's placeholders stand for."""
    if batch.moves is not None:
        store.copy_slots(batch.moves)
    tokens = batch.packed[:, 0]
    if fed is not None:
        tokens = torch.where(tokens < 0, fed[(-1 - tokens).clamp(min=0)], tokens)
    return layers(store, batch, tokens)
