"""The fallback runner for recurrent and hybrid models: their native KV cache or state, copied for each branch.

A recurrent state can be neither cropped nor padded in the middle. So a sequence resumes from its longest cached
prefix, and sequences share a forward pass only if they come from one cache object and grow by equally many tokens.
"""

import copy
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.launching import input_device, upload
from srs_lightning.engine.native_cache import NativeCache, NativeForward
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

    cache: NativeCache
    mask: np.ndarray  # (sequences, length)
    states: Tensor  # (sequences, width)


class _Entry(NamedTuple):
    """A cached sequence: its tokens, and its index in a cached batch."""

    tokens: list[int]
    batch: Any  # a _CachedBatch, or None for the empty sequence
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
        self._model, self._running, self._support, self._count = NativeForward(decoder), running, support, count
        self._device = input_device(decoder)
        self._attends = hasattr(decoder.config.get_text_config(), "num_attention_heads")
        self._entries: dict[int, list[_Entry]] = {}  # by row

    def keep(self, rows: Collection[int]) -> None:
        self._entries = {row: self._entries[row] for row in rows if row in self._entries}

    @torch.inference_mode()
    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        wanted = {row: tree.sequences() for row, tree in trees.items()}
        behind = [row for row in trees if not self._is_one_token_from(row, wanted[row])]
        self._extend({row: [trees[row].prefix] for row in behind}, keep=True)
        far = {row: wanted[row] for row in behind if not self._is_one_token_from(row, wanted[row])}
        near = {row: wanted[row] for row in trees if row not in far}
        entries = self._extend(far, keep=False) | self._extend(near, keep=True)
        return torch.stack([entry.batch.states[entry.place] for row in trees for entry in entries[row]])

    def _longest_cached(self, row: int, tokens: list[int]) -> _Entry:
        prefixes = (entry for entry in self._entries.get(row, ()) if tokens[: len(entry.tokens)] == entry.tokens)
        return max(prefixes, key=lambda entry: len(entry.tokens), default=_NOTHING)

    def _is_one_token_from(self, row: int, sequences: list[list[int]]) -> bool:
        return all(len(tokens) <= len(self._longest_cached(row, tokens).tokens) + 1 for tokens in sequences)

    def _extend(self, wanted: dict[int, list[list[int]]], keep: bool) -> dict[int, list[_Entry]]:
        """Run these sequences. With `keep` they replace their rows' entries, and otherwise they may be right-padded."""
        entries = {row: [self._longest_cached(row, tokens) for tokens in wanted[row]] for row in wanted}
        if keep:
            self._entries |= {row: [] for row in wanted}
        passes: dict[tuple, list[tuple[int, int]]] = defaultdict(list)  # the row and the index of each one's sequences
        for row, sequences in wanted.items():
            for index, (tokens, entry) in enumerate(zip(sequences, entries[row], strict=True)):
                if growth := len(tokens) - len(entry.tokens):
                    can_pad = not keep if entry.batch else self._support.left_padding
                    alone = None if self._support.batching else (row, index)
                    passes[entry.batch, 0 if can_pad else growth, alone].append((row, index))
                elif keep:
                    self._entries[row].append(entry)
        # A batch's cache is updated in place if no later pass and no entry needs it, and is copied otherwise.
        users = Counter(batch for batch, *_ in passes)
        users.update(entry.batch for row_entries in self._entries.values() for entry in row_entries)
        for (batch, *_), members in passes.items():
            sequences = [wanted[row][index] for row, index in members]
            users[batch] -= 1
            grown = self._run([entries[row][index] for row, index in members], sequences, in_place=not users[batch])
            for place, ((row, index), tokens) in enumerate(zip(members, sequences, strict=True)):
                entries[row][index] = _Entry(list(tokens), grown, place)
        if keep:
            self._entries |= entries
        return entries

    def _run(self, sources: Sequence[_Entry], sequences: Sequence[list[int]], in_place: bool) -> _CachedBatch:
        """Extend entries of one cached batch to `sequences`. A prefill is left-padded, a later pass right-padded."""
        old, places = sources[0].batch, [entry.place for entry in sources]
        fresh = [tokens[len(entry.tokens) :] for entry, tokens in zip(sources, sequences, strict=True)]
        lengths = np.array(list(map(len, fresh)))
        self._count(int(lengths.sum()))
        width = int(lengths.max())
        is_token = np.arange(width) < lengths[:, None] if old else np.arange(width) >= width - lengths[:, None]
        tokens = np.zeros(is_token.shape, dtype=np.int64)  # (sequences, width)
        tokens[is_token] = np.concatenate(fresh)
        cache: Any = None
        mask = is_token
        if old:
            cache = old.cache if in_place else copy.deepcopy(old.cache)
            if places != list(range(len(old.mask))):
                cache.select(upload(places, self._device))
            mask = np.concatenate([old.mask[places], np.ones_like(is_token)], 1)
        positions = (mask.cumsum(1) - 1)[:, -width:] * is_token
        stride, hidden = width if self._support.multi_token or not old else 1, []
        for start in range(0, width, stride):
            columns, mask_so_far = slice(start, start + stride), mask[:, : mask.shape[1] - width + start + stride]
            fresh_states, cache = self._forward(tokens[:, columns], positions[:, columns], mask_so_far, cache)
            hidden.append(fresh_states)
        states = torch.cat(hidden, 1).flatten(0, 1)
        last_tokens = np.arange(len(fresh)) * width + (lengths if old else width) - 1
        return _CachedBatch(cache, mask, states[upload(last_tokens, states.device)])

    def _forward(
        self, tokens: np.ndarray, positions: np.ndarray, mask: np.ndarray, cache: NativeCache | None
    ) -> tuple[Tensor, NativeCache]:
        inputs = {"input_ids": tokens}
        if "position_ids" in self._model.parameters:
            inputs["position_ids"] = positions
        if self._attends or cache is None:  # a purely recurrent model has no use for the past's mask
            inputs["attention_mask"] = mask.astype(np.int64)
        with self._running():
            return self._model({name: upload(values, self._device) for name, values in inputs.items()}, cache)
