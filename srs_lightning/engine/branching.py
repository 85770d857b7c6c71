"""The branching KV cache: one row of keys and values for each prompt, shared by all of its branches."""

from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.attention import ALIGNMENT, PREFIX, ForwardBatch, KeyValues
from srs_lightning.engine.transfers import upload
from srs_lightning.engine.tree import ModelRunner, Tree, common_length, extended

# A longer read is cut into several passes, which bounds the activations and the mask.
_ROW_TOKENS_A_PASS = 256
_TOKENS_A_PASS = {"cpu": 1024, "accelerator": 8192}
_LEAST_SHARED = 16  # tokens, below which a pass of their own costs more than it saves

Layers = Callable[[ForwardBatch, Tensor], Tensor]
"""Runs a model on a pass's tokens, and returns the last hidden states of those that are wanted."""


@dataclass
class _Row:
    """What one cache row holds. The prefix fills the first slots, and branch tokens follow in order of arrival."""

    prefix: list[int] = field(default_factory=list)
    branches: dict[int, list[int]] = field(default_factory=dict)
    slots: dict[int, list[int]] = field(default_factory=dict)
    end: int = 0

    def learn_unseen(self, tree: Tree) -> None:
        """Put the tokens that `advance` ran in the place of their stand-ins."""
        for key, held in self.branches.items():
            if held and held[-1] < 0 and tree.prefix == self.prefix and len(tree.branches.get(key, ())) >= len(held):
                held[-1] = tree.branches[key][len(held) - 1]

    def only_grows_to(self, tree: Tree) -> bool:
        return tree.prefix == self.prefix and all(
            len(branch) > len(held := self.branches.get(key, [])) and branch[: len(held)] == held
            for key, branch in tree.branches.items()
        )

    def cut_back_to(self, tree: Tree) -> list[tuple[int, int]]:
        """Keep what lies along the new prefix. Returns the (source, target) slots of branch tokens that join it."""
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
    """A ModelRunner that runs only the tokens it has not seen.

    Branches that merely grow, such as a prompt's samples, stay. When the prefix grows along one branch, such as
    the winning candidate, that branch's entries join the prefix and the other branches are dropped. Any other tree
    is right too, and costs whatever lies past the part that it shares.

    Args:
        layers: The model.
        device: Where its input goes.
        rows: How many rows there are.
        reserve: How many slots a row is expected to need beyond its first read.
    """

    def __init__(self, layers: Layers, device: torch.device, rows: int, reserve: int) -> None:
        self._layers, self._device, self._reserve = layers, device, reserve
        self._rows = {row: _Row() for row in range(rows)}
        self._order = list(range(rows))  # which row sits at each place of the buffers
        self._slot_table = np.zeros((3, rows, 0), dtype=np.int64)  # each slot's token, owner and position
        self.store = KeyValues()
        self.windows: list[int | None] = []

    @torch.inference_mode()
    def keep(self, rows: Collection[int]) -> None:
        """Fill the places of dropped rows from the end, so that attention spans live rows alone."""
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
        stand_ins = range(-len(tokens), 0)  # each is its token's index, counted from the end
        return self._read(extended(trees, stand_ins), upload(tokens, self._device))

    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        return self._read(trees, None)

    @torch.inference_mode()
    def _read(self, trees: Mapping[int, Tree], unseen: Tensor | None) -> Tensor:
        places = {row: place for place, row in enumerate(self._order)}
        starts, ends = self._lay_out(trees, places)
        wanted_places, wanted_slots = np.array(
            [(places[row], self._rows[row].last_slot(key)) for row, tree in trees.items() for key in tree.branches]
        ).T
        if not self.store.layers:
            starts = self._share_beginning(ends, int(wanted_slots.min()))
        states, found = [], []
        for rows, first, last in self._passes(starts, ends):
            here = np.flatnonzero((rows.start <= wanted_places) & (wanted_places < rows.stop))
            row, slot = wanted_places[here] - rows.start, wanted_slots[here]
            inside = (first[row] <= slot) & (slot < last[row])
            offsets = np.cumsum(last - first) - last
            states.append(self._run(rows, first, last, (offsets[row] + slot)[inside], unseen))
            found.append(here[inside])
        if len(states) == 1:
            return states[0]
        return torch.cat(states)[upload(np.concatenate(found).argsort(), states[0].device)]

    def _share_beginning(self, ends: np.ndarray, most: int) -> np.ndarray:
        """Run what all rows begin with, such as a system turn, in one of them. Returns where each row goes on."""
        places, starts = np.flatnonzero(ends), np.zeros_like(ends)
        prefixes = [self._rows[self._order[place]].prefix for place in places]
        shared = min(common_length(min(prefixes), max(prefixes)), most)
        if len(places) > 1 and shared >= _LEAST_SHARED:
            starts[places[0]] = shared
            for rows, first, last in self._passes(np.zeros_like(ends), starts):
                self._run(rows, first, last, np.zeros(1, dtype=np.int64))
            self.store.spread_beginning(int(places[0]), shared)
            starts[places] = shared
        return starts

    def _lay_out(self, trees: Mapping[int, Tree], places: dict[int, int]) -> tuple[np.ndarray, np.ndarray]:
        """Bring each row's slot_table up to its tree. Returns the range of slots to fill at each place."""
        moves, fresh = [], {}
        for row, tree in trees.items():
            held, place = self._rows[row], places[row]
            held.learn_unseen(tree)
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
        """Cut the work into passes of about equal size: a run of places, and the slots to fill in each."""
        budget = _TOKENS_A_PASS["cpu" if self._device.type == "cpu" else "accelerator"]
        while len(busy := np.flatnonzero(starts < ends)):
            longest = (ends - starts).max()
            rounds = -(-longest // max(_ROW_TOKENS_A_PASS, budget // (4 * len(busy))))
            stops = np.minimum(ends, starts + -(-longest // rounds))
            count = min(len(busy), -(-(stops - starts).sum() // budget))
            for part in np.array_split(busy, count):
                rows = slice(int(part[0]), int(part[-1]) + 1)
                idle = starts[rows] == stops[rows]
                yield rows, np.where(idle, 0, starts[rows]), np.where(idle, 0, stops[rows])
            starts = stops

    def _run(
        self, rows: slice, starts: np.ndarray, ends: np.ndarray, wanted: np.ndarray, unseen: Tensor | None = None
    ) -> Tensor:
        current = ForwardBatch(self.store, rows.start, starts, ends, self._slot_table, wanted, self._device)
        tokens = current.tokens
        if unseen is not None:
            tokens = torch.where(tokens < 0, unseen[tokens.clamp(max=0)], tokens)
        states = self._layers(current, tokens)
        self.windows = current.windows
        return states
