"""The fallback runner for recurrent and hybrid models: their native KV cache or state, copied for each branch.

A recurrent state can be neither cropped nor padded in the middle. So a sequence resumes from its longest cached
prefix, and sequences share a forward pass only if they come from one cache object and grow by equally many tokens.
"""

import copy
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.native_cache import State, Stepper
from srs_lightning.engine.transfers import upload
from srs_lightning.engine.tree import ModelRunner, Tree


class CacheSupport(NamedTuple):
    """What a model's native cache computes correctly.

    Attributes:
        left_padding: A left-padded prefill.
        multi_token: Several new tokens in one forward pass, after the prefill.
        batching: A batch size above 1.
    """

    left_padding: bool
    multi_token: bool
    batching: bool = True


@dataclass(eq=False)
class _CachedBatch:
    """A batch's native cache, its attention mask, and the last hidden state of each of its sequences."""

    cache: State
    mask: np.ndarray
    states: Tensor


class _Entry(NamedTuple):
    """A cached sequence: its tokens, and its index in a cached batch."""

    tokens: list[int]
    batch: _CachedBatch | None
    place: int


_NOTHING = _Entry([], None, 0)


class CopyingCache(ModelRunner):
    """A ModelRunner that caches a row's branches while they grow a token at a time, and otherwise only its prefix.

    Args:
        decoder: A transformers model without its head.
        running: Makes the context in which it runs, such as with prepacked copies of its linear layers.
        support: What its native cache supports.
        count: Called with the number of tokens in each forward pass.
    """

    def __init__(
        self,
        decoder: Any,
        running: Callable[[], AbstractContextManager],
        support: CacheSupport,
        count: Callable[[int], Any],
    ) -> None:
        self._step, self._running, self._support, self._count = Stepper(decoder), running, support, count
        self._device = decoder.get_input_embeddings().weight.device
        self._attends = hasattr(decoder.config.get_text_config(), "num_attention_heads")
        self._held: dict[int, list[_Entry]] = {}

    def keep(self, rows: Collection[int]) -> None:
        self._held = {row: self._held[row] for row in rows if row in self._held}

    @torch.inference_mode()
    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        wanted = {row: [tree.prefix + branch for branch in tree.branches.values()] for row, tree in trees.items()}
        if behind := [row for row in trees if not self._is_a_step_from(row, wanted[row])]:
            self._advance_to({row: [trees[row].prefix] for row in behind})
        far = {row: wanted[row] for row in behind if not self._is_a_step_from(row, wanted[row])}
        found = self._read_uncached(far) | self._advance_to({row: wanted[row] for row in trees if row not in far})
        return torch.stack([state for row in trees for state in found[row]])

    def _source(self, row: int, tokens: list[int]) -> _Entry:
        held = (entry for entry in self._held.get(row, ()) if tokens[: len(entry.tokens)] == entry.tokens)
        return max(held, key=lambda entry: len(entry.tokens), default=_NOTHING)

    def _is_a_step_from(self, row: int, sequences: list[list[int]]) -> bool:
        return all(len(tokens) <= len(self._source(row, tokens).tokens) + 1 for tokens in sequences)

    def _advance_to(self, wanted: dict[int, list[list[int]]]) -> dict[int, list[Tensor]]:
        """Cache these sequences in place of their rows' earlier entries. Returns their last hidden states."""
        entries = {row: [self._source(row, tokens) for tokens in sequences] for row, sequences in wanted.items()}
        groups: dict[tuple[_CachedBatch | None, int], list[tuple[int, int]]] = {}
        self._held |= {row: [] for row in wanted}
        for row, sequences in wanted.items():
            for index, (tokens, entry) in enumerate(zip(sequences, entries[row], strict=True)):
                if not (growth := len(tokens) - len(entry.tokens)):
                    self._held[row].append(entry)
                else:
                    can_pad = entry.batch is None and self._support.left_padding
                    groups.setdefault((entry.batch, 0 if can_pad else growth), []).append((row, index))
        passes = self._passes(groups)
        uses = Counter(batch for batch, _ in passes)
        uses.update(entry.batch for held in self._held.values() for entry in held)
        for batch, members in passes:
            sequences = [wanted[row][index] for row, index in members]
            uses[batch] -= 1
            grown = self._run([entries[row][index] for row, index in members], sequences, in_place=not uses[batch])
            for place, ((row, index), tokens) in enumerate(zip(members, sequences, strict=True)):
                entries[row][index] = _Entry(list(tokens), grown, place)
        self._held |= entries
        return {row: [entry.batch.states[entry.place] for entry in entries[row] if entry.batch] for row in entries}

    def _read_uncached(self, wanted: dict[int, list[list[int]]]) -> dict[int, list[Tensor]]:
        """The last hidden states of sequences that are not cached afterwards, and so may be padded on the right."""
        groups: dict[tuple[_CachedBatch | None, int], list[tuple[int, int, _Entry]]] = {}
        found: dict[tuple[int, int], Tensor] = {}
        for row, sequences in wanted.items():
            for index, tokens in enumerate(sequences):
                entry = self._source(row, tokens)
                if entry.batch and entry.tokens == tokens:
                    found[row, index] = entry.batch.states[entry.place]
                else:
                    groups.setdefault((entry.batch, 0 if entry.batch else len(tokens)), []).append((row, index, entry))
        for _, members in self._passes(groups):
            sequences = [wanted[row][index] for row, index, _ in members]
            states = self._run([entry for *_, entry in members], sequences, in_place=False).states
            found |= {(row, index): state for (row, index, _), state in zip(members, states, strict=True)}
        return {row: [found[row, index] for index in range(len(sequences))] for row, sequences in wanted.items()}

    def _passes(
        self, groups: dict[tuple[_CachedBatch | None, int], list[Any]]
    ) -> list[tuple[_CachedBatch | None, list[Any]]]:
        if self._support.batching:
            return [(batch, members) for (batch, _), members in groups.items()]
        return [(batch, [member]) for (batch, _), members in groups.items() for member in members]

    def _run(self, sources: Sequence[_Entry], sequences: Sequence[list[int]], in_place: bool) -> _CachedBatch:
        """Extend entries of one cached batch to `sequences`. A prefill is left-padded, a later pass right-padded."""
        old, places = sources[0].batch, [entry.place for entry in sources]
        fresh = [tokens[len(entry.tokens) :] for entry, tokens in zip(sources, sequences, strict=True)]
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
            cache = old.cache if in_place else copy.deepcopy(old.cache)
            if places != list(range(len(old.mask))):
                cache.select(upload(places, self._device))
            mask = np.concatenate([old.mask[places], np.ones_like(real)], 1)
        positions = (mask.cumsum(1) - 1)[:, -width:] * real
        stride, hidden = width if self._support.multi_token or not old else 1, []
        for start in range(0, width, stride):
            part, seen = slice(start, start + stride), mask[:, : mask.shape[1] - width + start + stride]
            fresh_states, cache = self._forward(tokens[:, part], positions[:, part], seen, cache)
            hidden.append(fresh_states)
        states = torch.cat(hidden, 1).flatten(0, 1)
        last = np.arange(len(fresh)) * width + (lengths if old else width) - 1
        return _CachedBatch(cache, mask, states[upload(last, states.device)])

    def _forward(
        self, tokens: np.ndarray, positions: np.ndarray, mask: np.ndarray, cache: State | None
    ) -> tuple[Tensor, State]:
        inputs = {"input_ids": tokens}
        if "position_ids" in self._step.takes:
            inputs["position_ids"] = positions
        if self._attends or cache is None:  # a purely recurrent model has no use for the past's mask
            inputs["attention_mask"] = mask.astype(np.int64)
        on_device = {name: upload(values, self._device) for name, values in inputs.items()}
        with self._running():
            return self._step(on_device, cache)
