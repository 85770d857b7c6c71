"""The cached path for a model that cannot branch: its own cache, with a copy of the state for each branch.

A recurrent state can be neither cut back nor padded in the middle. So a sequence goes on from the longest kept
state that it begins with, and sequences share a pass when they come from one cache and grow by as many tokens.
"""

import copy
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.own_state import State, Stepper
from srs_lightning.engine.prepacking import PrepackedLinears
from srs_lightning.engine.transfers import upload
from srs_lightning.engine.tree import ModelRunner, Tree


class Abilities(NamedTuple):
    """What a model's own cache gets right: left padding, several new tokens in one pass, and several lanes."""

    pads: bool
    strides: bool
    batches: bool = True


@dataclass(eq=False)
class _Cohort:
    """The model's state, which of its columns are no padding, and each lane's last hidden state."""

    cache: State
    mask: np.ndarray
    states: Tensor


class _Lane(NamedTuple):
    """A sequence that has been run, and its place in a cohort."""

    tokens: list[int]
    cohort: _Cohort | None
    place: int


_NOTHING = _Lane([], None, 0)


class CopyingCache(ModelRunner):
    """A ModelRunner that keeps, for each row, the ends of its branches if they grow a token at a time, else its prefix.

    Args:
        decoder: A transformers model without its head.
        packed: Faster copies of its linear layers.
        abilities: What its cache can do.
        count: Is told how many tokens each pass runs.
    """

    def __init__(
        self, decoder: Any, packed: PrepackedLinears, abilities: Abilities, count: Callable[[int], Any]
    ) -> None:
        self._step, self._packed, self._abilities, self._count = Stepper(decoder), packed, abilities, count
        self._device = decoder.get_input_embeddings().weight.device
        self._attends = hasattr(decoder.config.get_text_config(), "num_attention_heads")
        self._held: dict[int, list[_Lane]] = {}

    def keep(self, rows: Collection[int]) -> None:
        self._held = {row: self._held[row] for row in rows if row in self._held}

    @torch.inference_mode()
    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        wanted = {row: [tree.prefix + branch for branch in tree.branches.values()] for row, tree in trees.items()}
        if behind := [row for row in trees if not self._is_a_step_from(row, wanted[row])]:
            self._move({row: [trees[row].prefix] for row in behind})
        far = {row: wanted[row] for row in behind if not self._is_a_step_from(row, wanted[row])}
        found = self._glance(far) | self._move({row: wanted[row] for row in trees if row not in far})
        return torch.stack([state for row in trees for state in found[row]])

    def _source(self, row: int, tokens: list[int]) -> _Lane:
        held = (lane for lane in self._held.get(row, ()) if tokens[: len(lane.tokens)] == lane.tokens)
        return max(held, key=lambda lane: len(lane.tokens), default=_NOTHING)

    def _is_a_step_from(self, row: int, sequences: list[list[int]]) -> bool:
        return all(len(tokens) <= len(self._source(row, tokens).tokens) + 1 for tokens in sequences)

    def _move(self, wanted: dict[int, list[list[int]]]) -> dict[int, list[Tensor]]:
        """Hold these sequences in place of what their rows held. Returns their states."""
        lanes = {row: [self._source(row, tokens) for tokens in sequences] for row, sequences in wanted.items()}
        groups: dict[tuple[_Cohort | None, int], list[tuple[int, int]]] = {}
        self._held |= {row: [] for row in wanted}
        for row, sequences in wanted.items():
            for index, (tokens, lane) in enumerate(zip(sequences, lanes[row], strict=True)):
                if not (growth := len(tokens) - len(lane.tokens)):
                    self._held[row].append(lane)
                else:
                    can_pad = lane.cohort is None and self._abilities.pads
                    groups.setdefault((lane.cohort, 0 if can_pad else growth), []).append((row, index))
        passes = self._passes(groups)
        uses = Counter(cohort for cohort, _ in passes)
        uses.update(lane.cohort for held in self._held.values() for lane in held)
        for cohort, members in passes:
            sequences = [wanted[row][index] for row, index in members]
            uses[cohort] -= 1
            grown = self._run([lanes[row][index] for row, index in members], sequences, may_spoil=not uses[cohort])
            for place, ((row, index), tokens) in enumerate(zip(members, sequences, strict=True)):
                lanes[row][index] = _Lane(list(tokens), grown, place)
        self._held |= lanes
        return {row: [lane.cohort.states[lane.place] for lane in lanes[row] if lane.cohort] for row in lanes}

    def _glance(self, wanted: dict[int, list[list[int]]]) -> dict[int, list[Tensor]]:
        """The states of sequences that are not kept, and so may be padded on the right."""
        groups: dict[tuple[_Cohort | None, int], list[tuple[int, int, _Lane]]] = {}
        found: dict[tuple[int, int], Tensor] = {}
        for row, sequences in wanted.items():
            for index, tokens in enumerate(sequences):
                lane = self._source(row, tokens)
                if lane.cohort and lane.tokens == tokens:
                    found[row, index] = lane.cohort.states[lane.place]
                else:
                    groups.setdefault((lane.cohort, 0 if lane.cohort else len(tokens)), []).append((row, index, lane))
        for _, members in self._passes(groups):
            sequences = [wanted[row][index] for row, index, _ in members]
            states = self._run([lane for *_, lane in members], sequences, may_spoil=False).states
            found |= {(row, index): state for (row, index, _), state in zip(members, states, strict=True)}
        return {row: [found[row, index] for index in range(len(sequences))] for row, sequences in wanted.items()}

    def _passes(self, groups: dict[tuple[_Cohort | None, int], list[Any]]) -> list[tuple[_Cohort | None, list[Any]]]:
        if self._abilities.batches:
            return [(cohort, members) for (cohort, _), members in groups.items()]
        return [(cohort, [member]) for (cohort, _), members in groups.items() for member in members]

    def _run(self, sources: Sequence[_Lane], sequences: Sequence[list[int]], may_spoil: bool) -> _Cohort:
        """Grow lanes of one cohort to `sequences`. A first pass is padded on the left, and a later one on the right."""
        old, places = sources[0].cohort, [lane.place for lane in sources]
        fresh = [tokens[len(lane.tokens) :] for lane, tokens in zip(sources, sequences, strict=True)]
        lengths = np.array(list(map(len, fresh)))
        width = int(lengths.max())
        columns = np.arange(width)
        real = columns < lengths[:, None] if old else columns >= width - lengths[:, None]
        tokens = np.zeros(real.shape, dtype=np.int64)
        tokens[real] = np.concatenate(fresh)
        self._count(int(lengths.sum()))
        cache: Any = None
        mask = real
        if old:
            cache = old.cache if may_spoil else copy.deepcopy(old.cache)
            if places != list(range(len(old.mask))):
                cache.select(upload(places, self._device))
            mask = np.concatenate([old.mask[places], np.ones_like(real)], 1)
        positions = (mask.cumsum(1) - 1)[:, -width:] * real
        stride, hidden = width if self._abilities.strides or not old else 1, []
        for start in range(0, width, stride):
            part, seen = slice(start, start + stride), mask[:, : mask.shape[1] - width + start + stride]
            fresh_states, cache = self._forward(tokens[:, part], positions[:, part], seen, cache)
            hidden.append(fresh_states)
        states = torch.cat(hidden, 1).flatten(0, 1)
        last = np.arange(len(fresh)) * width + (lengths if old else width) - 1
        return _Cohort(cache, mask, states[upload(last, states.device)])

    def _forward(
        self, tokens: np.ndarray, positions: np.ndarray, mask: np.ndarray, cache: State | None
    ) -> tuple[Tensor, State]:
        inputs = {"input_ids": tokens}
        if "position_ids" in self._step.takes:
            inputs["position_ids"] = positions
        if self._attends or cache is None:  # a purely recurrent model has no use for the past's mask
            inputs["attention_mask"] = mask.astype(np.int64)
        on_device = {name: upload(values, self._device) for name, values in inputs.items()}
        with self._packed.in_use():
            return self._step(on_device, cache)
