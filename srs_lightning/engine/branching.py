"""The branching KV cache: one row of keys and values for each prompt, shared by all of its branches.

Callers name a row by a number that never changes. Its index in the buffers, its *place*, changes as others finish.
"""

import itertools
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.attention import PREFIX, ForwardBatch, KVBuffers
from srs_lightning.engine.launching import Later, Launcher, upload
from srs_lightning.engine.tree import ModelRunner, Tree, common_length, extended

# Chunked prefill: a longer read is cut into several forward passes, which bounds the activations and the mask.
_ROW_TOKENS_PER_PASS = 256
_TOKENS_PER_PASS = {"cpu": 1024, "accelerator": 8192}
_MIN_COMMON_PREFIX = 16  # a shorter common prefix is not worth a forward pass of its own
_STEP_TOKENS = 8  # a read that adds more than this to its average branch is a prefill, and not a decoding step
_ALIGNMENT = 16  # CUDA's attention kernels copy a mask whose width is not a multiple of this

Layers = Callable[[KVBuffers, ForwardBatch, Tensor], Tensor]
"""Runs a model on a ForwardBatch's packed tokens, and returns the last hidden states at its `wanted` indices."""


@dataclass
class _Row:
    """What one row holds. The prefix fills the first slots, and branch tokens follow in order of arrival."""

    prefix: list[int] = field(default_factory=list)
    branches: dict[int, list[int]] = field(default_factory=dict)
    end: int = 0  # the first free slot

    def resolve_placeholders(self, tree: Tree) -> None:
        """Replace the negative placeholders that `advance` left with the token ids, which the host knows by now."""
        if tree.prefix == self.prefix:
            for key, cached in self.branches.items():
                if cached and cached[-1] < 0 and len(tree.branches.get(key, ())) >= len(cached):
                    cached[-1] = tree.branches[key][len(cached) - 1]

    def only_grows_to(self, tree: Tree) -> bool:
        return tree.prefix == self.prefix and all(
            len(branch) > len(cached := self.branches.get(key, [])) and branch[: len(cached)] == cached
            for key, branch in tree.branches.items()
        )

    def cut_back_to(self, tree: Tree, owners: np.ndarray) -> list[int]:
        """Drop all tokens that are not on the new prefix. Returns the slots of the branch tokens that now end it."""
        # An empty branch asks for the state at the prefix's last token, so that token has to run again.
        reusable = tree.prefix if all(tree.branches.values()) else tree.prefix[:-1]
        shared, joining = common_length(self.prefix, reusable), list[int]()
        if shared == len(self.prefix) and (rest := reusable[shared:]):
            for key, branch in self.branches.items():
                if branch and branch[0] == rest[0] and (length := common_length(branch, rest)) > len(joining):
                    branch_owners = enumerate(owners[shared : self.end].tolist(), shared)
                    joining = [slot for slot, owner in branch_owners if owner == key][:length]
        self.end = shared + len(joining)
        self.prefix, self.branches = tree.prefix[: self.end], {}
        return joining

    def extend_to(self, tree: Tree, tokens: list[int], runs: list[int]) -> None:
        """Give a run of slots to what the prefix lacks, and one to what each branch lacks.

        It appends those tokens to `tokens`. To `runs` it appends four numbers for each run: its owner, its length, and
        the slot and the position that follow it.
        """
        fresh, prefix_length = tree.prefix[len(self.prefix) :], len(tree.prefix)
        self.prefix += fresh
        self.end += len(fresh)
        tokens += fresh
        runs += PREFIX, len(fresh), self.end, prefix_length
        for key, branch in tree.branches.items():
            cached = self.branches.setdefault(key, [])
            fresh = branch[len(cached) :]
            cached += fresh
            self.end += len(fresh)
            tokens += fresh
            runs += key, len(fresh), self.end, prefix_length + len(branch)


class _Work(NamedTuple):
    """What a read has to run."""

    starts: np.ndarray  # (places,): the first slot to fill
    ends: np.ndarray  # (places,): the slot after the last one
    wanted: np.ndarray  # (2, branches): the place and the slot at which each branch ends


class BranchingCache(ModelRunner):
    """A ModelRunner over the branching KV cache, which runs only the tokens that are not cached yet.

    Branches that only grow, such as a prompt's samples, stay cached. When the prefix grows along one branch, such as
    the winning candidate, that branch's entries join the prefix and the other branches are dropped. For any other
    tree, the row keeps the common prefix and runs the rest.

    The host only works out the indices, and a forward pass is one function of them.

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
        self._order = list(range(rows))  # the row at each place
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
        has_new_prompt = not all(all(tree.branches.values()) for tree in trees.values())
        work = self._lay_out(trees)
        return self._run_eagerly(work) if has_new_prompt else self._run(work)

    def defer(self, trees: Mapping[int, Tree], launcher: Launcher) -> Later:
        work = self._lay_out(trees)
        return self._pass(work, launcher) if self._can_join(launcher) and self._is_a_step(work) else self._run(work)

    def advance(self, trees: Mapping[int, Tree], launcher: Launcher) -> Callable[[Tensor], Tensor]:
        work = self._lay_out(extended(trees, itertools.count(-1, -1)))  # the placeholder −1 − i stands for tokens[i]
        return self._pass(work, launcher) if self._can_join(launcher) else lambda tokens: self._run(work, tokens)

    def _can_join(self, launcher: Launcher) -> bool:
        """Whether this model's forward pass can be a part of that launcher's graph."""
        return launcher.is_graph and launcher == self.launcher

    def _is_a_step(self, work: _Work) -> bool:
        return not self._is_empty and (work.ends - work.starts).sum() <= _STEP_TOKENS * work.wanted.shape[1]

    def _run(self, work: _Work, *tokens: Tensor) -> Tensor:
        """Run the work now. `tokens` holds those that its placeholders stand for."""
        if self.launcher.is_graph and self._is_a_step(work):
            return self.launcher.run(partial(self._pass(work, self.launcher), *tokens))[: work.wanted.shape[1]]
        return self._run_eagerly(work, *tokens)

    @torch.inference_mode()
    def _run_eagerly(self, work: _Work, *tokens: Tensor) -> Tensor:
        """Run work of any size, in as many passes as it takes."""
        launcher, (places, slots) = self.launcher.eager(), work.wanted
        if self._is_empty:
            work = work._replace(starts=self._prefill_common_prefix(work))
        states, order = [], []
        for first_place, starts, ends in self._chunks(work.starts, work.ends):
            rows = np.clip(places - first_place, 0, len(starts) - 1)
            is_in_chunk = (rows == places - first_place) & (starts[rows] <= slots) & (slots < ends[rows])
            ending_here = np.flatnonzero(is_in_chunk)
            forward = self._pass(_Work(starts, ends, work.wanted[:, ending_here]), launcher, first_place)
            states.append(launcher.run(partial(forward, *tokens))[: len(ending_here)])
            order.append(ending_here)
        if len(states) == 1:
            return states[0]
        return torch.cat(states)[upload(np.concatenate(order).argsort(), states[0].device)]

    def _prefill_common_prefix(self, work: _Work) -> np.ndarray:
        """Prefill the prefix common to all rows, such as a system turn, once. Returns each row's next slot."""
        places, launcher = np.flatnonzero(work.ends).tolist(), self.launcher.eager()
        prefixes = [self._rows[self._order[place]].prefix for place in places]
        shared = min(common_length(min(prefixes), max(prefixes)), int(work.wanted[1].min()))
        filled = np.zeros_like(work.ends)
        if len(places) > 1 and shared >= _MIN_COMMON_PREFIX:
            filled[places[0]] = shared
            for first_place, starts, ends in self._chunks(np.zeros_like(filled), filled):
                launcher.run(self._pass(_Work(starts, ends, np.zeros((2, 0))), launcher, first_place))
            for place in places[1:]:
                self.store.copy_row(places[0], place, shared)
            filled[places] = shared
        return filled

    def _chunks(self, starts: np.ndarray, ends: np.ndarray) -> Iterator[tuple[int, np.ndarray, np.ndarray]]:
        """Cut the work into forward passes of about equal size: a first place, and the start and end slots from it."""
        budget = _TOKENS_PER_PASS["cpu" if self.launcher.device.type == "cpu" else "accelerator"]
        while len(busy := np.flatnonzero(starts < ends)):
            longest = (ends - starts).max()
            rounds = -(-longest // max(_ROW_TOKENS_PER_PASS, budget // (4 * len(busy))))
            stops = np.minimum(ends, starts + -(-longest // rounds))
            passes = min(len(busy), -(-(stops - starts).sum() // budget))
            for part in np.array_split(busy, passes):
                places = slice(int(part[0]), int(part[-1]) + 1)
                is_idle = starts[places] == stops[places]
                yield places.start, np.where(is_idle, 0, starts[places]), np.where(is_idle, 0, stops[places])
            starts = stops

    def _pass(self, work: _Work, launcher: Launcher, first_place: int = 0) -> partial:
        """The forward pass that fills the slots `starts[i]:ends[i]` at the place `first_place + i`."""
        starts, ends, (wanted_places, wanted_slots) = work
        counts, self._is_empty = ends - starts, False
        self._count(int(counts.sum()))
        rows = min(launcher.bucket(len(counts)), self._slot_table.shape[1] - first_place)
        width, length = launcher.bucket(int(counts.max())), _padded_slots(int(ends.max()), launcher, parts=4)
        table = self._slot_table[:, first_place : first_place + rows, :length]
        row, column = (np.arange(width) < counts[:, None]).nonzero()  # (tokens,)
        slot, grid = starts[row] + column, np.zeros((2, rows, width), np.int64)
        grid[:, row, column] = slot, np.arange(len(row))
        tokens, positions = table[::2, row, slot]
        packed = np.stack([tokens, positions, first_place + row, slot, row * width + column], 1)
        wanted = np.zeros(1, np.int64)  # a pass that only fills the cache still returns one state
        if len(wanted_slots):
            wanted = (counts.cumsum() - ends)[wanted_places - first_place] + wanted_slots
        is_dense = len(row) == launcher.bucket(len(row)) == rows * width and not launcher.compiles
        batch = ForwardBatch(packed, grid, table[1:], wanted, first_place, is_dense)
        return partial(_forward, self._layers, self.store, batch)

    @torch.inference_mode()
    def _lay_out(self, trees: Mapping[int, Tree]) -> _Work:
        """Give slots to each tree's uncached tokens. Python walks the branches, and NumPy fills in their tokens."""
        place_of = {row: place for place, row in enumerate(self._order)}
        starts, ends = np.zeros((2, len(place_of)), dtype=np.int64)
        tokens, runs, run_places, moves = (list[int]() for _ in range(4))
        for row, tree in trees.items():
            cached, place = self._rows[row], place_of[row]
            cached.resolve_placeholders(tree)
            if not cached.only_grows_to(tree):
                sources = cached.cut_back_to(tree, self._slot_table[1, place])
                for target, source in enumerate(sources, cached.end - len(sources)):
                    moves += place, source, target
            starts[place] = cached.end
            cached.extend_to(tree, tokens, runs)
            ends[place] = cached.end
            run_places += [place] * (1 + len(tree.branches))
        self._make_room(int(ends.max()))
        if moves:
            self._move_to_prefix(np.array(moves).reshape(-1, 3).T)

        places = np.array(run_places)
        owners, lengths, next_slots, next_positions = np.array(runs).reshape(-1, 4).T  # (runs,) each
        run = np.arange(len(lengths)).repeat(lengths)  # (tokens,)
        offsets = np.arange(len(run)) - lengths.cumsum()[run]  # −1 at the last token of each run
        self._slot_table[:, places[run], next_slots[run] + offsets] = tokens, owners[run], next_positions[run] + offsets
        last_slots = np.where(lengths > 0, next_slots - 1, next_positions - 1)  # an empty branch ends with the prefix
        return _Work(starts, ends, np.stack([places, last_slots])[:, owners != PREFIX])

    def _move_to_prefix(self, moves: np.ndarray) -> None:
        places, sources, targets = moves  # (3, moves)
        self._slot_table[1, places, targets] = PREFIX
        self._slot_table[2, places, targets] = targets
        if (sources != targets).any():
            self.store.copy_slots(moves[:, sources != targets])

    def _make_room(self, needed: int) -> None:
        if needed <= (allocated := self._slot_table.shape[2]):
            return
        # Inductor would compile another graph for a step with one row, or one that attends to all rows or all slots.
        spare = int(self.launcher.compiles)
        rows, slots = max(len(self._order), 2 * spare), _padded_slots(needed + self._reserve, self.launcher)
        self._slot_table = np.pad(self._slot_table[:, :rows], ((0, 0), (0, 0), (0, slots - allocated)))
        self.store.resize(rows + spare, slots + spare * _ALIGNMENT)
        if self.launcher.compiles:
            self.store.prepare_for_compiling()


def _padded_slots(length: int, launcher: Launcher, parts: int = 16) -> int:
    """So many slots, rounded up to a size that attention runs at."""
    return launcher.bucket(max(length, 128), parts) if launcher.pads else -(-length // _ALIGNMENT) * _ALIGNMENT


def _forward(layers: Layers, store: KVBuffers, batch: ForwardBatch, chosen: Tensor | None = None) -> Tensor:
    """The device's part of a read. `chosen` holds the tokens that the batch's placeholders stand for."""
    tokens = batch.packed[:, 0]
    if chosen is not None:
        tokens = torch.where(tokens < 0, chosen[(-1 - tokens).clamp(min=0)], tokens)
    return layers(store, batch, tokens)
