"""Choosing a model's fastest exact runner: the branching KV cache, copies of its native cache, or no cache."""

import logging
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from transformers import PreTrainedModel

from srs_lightning.engine import self_check
from srs_lightning.engine.attention import KVBuffers, TreeAttention
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.branching import BranchingCache
from srs_lightning.engine.copying import CopyingCache
from srs_lightning.engine.cpu.attention import CpuAttention
from srs_lightning.engine.cpu.decoder import CpuDecoder, can_run_in_c
from srs_lightning.engine.fast_llama import FastLlamaLayers
from srs_lightning.engine.last_mlp import LastMLP
from srs_lightning.engine.launching import Launcher, input_device
from srs_lightning.engine.memory import available_host_memory
from srs_lightning.engine.prepacking import UNPACKED, PrepackedLinears, module_version, worth_packing
from srs_lightning.engine.stock import is_stock_gpt2, is_stock_llama, is_traceable_llama
from srs_lightning.engine.transformers_layers import attention_layers, transformers_layers
from srs_lightning.engine.tree import ModelRunner, Tree

log = logging.getLogger(__name__)

_CACHE_SHARE = 0.25  # of the free memory: a reward model has a cache too, and a cache that grows is copied


class Backbone:
    """A causal transformers model without its head, which hands out ModelRunners.

    On construction it checks each kind of runner against uncached forward passes, and keeps the fastest that agrees.

    Args:
        model: The model, with or without a head.
        name: How log messages refer to it.
        compile: Whether to `torch.compile` each decoding step, or where that cannot be one graph, the MLPs and norms.

    Attributes:
        why_no_branching: Why the model cannot use the branching KV cache, or None if it can.
        cache_support: What its native cache supports, if that is the fallback. Otherwise None.
        tokens_run: How many tokens have gone through the model, not counting padding and those checks.
    """

    def __init__(self, model: Any, name: str, compile: bool = False) -> None:
        self.decoder = _without_head(model)
        self._batcher = Batcher(batch_size=256, token_budget=8192)
        self._compiles, self.tokens_run = compile, 0
        self.why_no_branching = reason = self_check.why_no_branching(self.decoder)
        self.cache_support = self_check.native_cache_support(self.decoder) if reason else None
        if self.cache_support:
            log.info("%s copies its KV cache for each candidate or sample: %s", name, reason)
        elif reason:
            log.warning("%s is recomputed at every step, which is exact but slower: %s", name, reason)
        self._prepare_layers()

    @property
    def device(self) -> torch.device:
        """Where the model's input goes."""
        return input_device(self.decoder)

    @cached_property
    def last_mlp(self) -> LastMLP:
        """Raises SRSError for a model that cannot be cut there."""
        return LastMLP(self.decoder, min(self_check.tolerance(self.decoder), 0.02))

    def runner(self, rows: int, reserve: int = 0, before_last_mlp: bool = False) -> ModelRunner:
        """A fresh runner for rows 0 to `rows` − 1, each of which will grow by about `reserve` tokens.

        With `before_last_mlp` it gives the states that `last_mlp` takes, in place of the last hidden states.
        """
        if self._current_version() != self._version:  # the caller has trained, moved or wrapped the model
            self._prepare_layers()
        running = partial(_running, self._packed, self.last_mlp if before_last_mlp else None)
        if self.cache_support:
            return CopyingCache(self.decoder, running, self.cache_support, self._count)
        if self.why_no_branching:
            return _Recomputing(partial(self.recompute, before_last_mlp=before_last_mlp))
        if self._fast_layers:
            layers = partial(self._fast_layers, before_last_mlp=before_last_mlp)
        else:
            layers = partial(transformers_layers, self.decoder, running, self._attention_class)
        store = KVBuffers(self._attention, is_masked=not isinstance(self._fast_layers, CpuDecoder))
        return BranchingCache(layers, store, self._launcher(), rows, reserve, self._count)

    def recompute(
        self, sequences: Sequence[list[int]], tails: Sequence[int], before_last_mlp: bool = False
    ) -> list[Tensor]:
        """The hidden states at the last `tails[i]` tokens of each sequence, by plain forward passes."""
        lengths, pairs = list(map(len, sequences)), list(zip(sequences, tails, strict=True))
        self._count(sum(lengths))
        with _running(UNPACKED, self.last_mlp if before_last_mlp else None):
            return self._batcher.map(partial(self_check.plain_states, self.decoder), pairs, lengths)

    def cache_tokens_that_fit(self) -> int | None:
        """A limit for a KV cache on a CPU, where Linux kills a process before an allocation fails. Otherwise None."""
        config = self.decoder.config.get_text_config()
        with suppress(AttributeError, TypeError):  # a model with no attention, or with other sizes in each layer
            heads = getattr(config, "num_key_value_heads", None) or config.num_attention_heads
            head_dim = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
            token_bytes = 2 * config.num_hidden_layers * heads * head_dim * self.decoder.dtype.itemsize
            return int(_CACHE_SHARE * available_host_memory() / token_bytes) if self.device.type == "cpu" else None
        return None

    def _count(self, tokens: int) -> None:
        self.tokens_run += tokens

    def _launcher(self) -> Launcher:
        """CUDA graphs are off unless SRS_CUDA_GRAPHS is 1, since they have not yet run on a GPU."""
        device = self.device
        replays = os.environ.get("SRS_CUDA_GRAPHS") == "1" and hasattr(torch.get_device_module(device), "CUDAGraph")
        wants_graph = (self._compiles or replays) and not torch.is_autocast_enabled(device.type)
        if wants_graph and isinstance(self._fast_layers, FastLlamaLayers) and is_traceable_llama(self.decoder):
            return Launcher(device, pads=True, compiles=self._compiles, replays=replays)
        return Launcher(device, pads=device.type != "cpu")

    def _current_version(self) -> list[Any]:
        return [is_stock_llama(self.decoder) or is_stock_gpt2(self.decoder), *module_version(self.decoder)]

    def _prepare_layers(self) -> None:
        """Choose the forward pass: one of ours if it agrees with the model's, or else the model's on packed weights."""
        vars(self).pop("last_mlp", None)
        self._attention = [] if self.why_no_branching else attention_layers(self.decoder)
        self._attention_class = CpuAttention if worth_packing(self.decoder) else TreeAttention
        self._fast_layers = None if self.why_no_branching else self._checked_fast_layers()
        self._packed, is_recomputed = UNPACKED, self.why_no_branching and not self.cache_support
        if not self._fast_layers and not is_recomputed:
            self._packed = PrepackedLinears(self.decoder)
            if self._compiles:
                _compile_mlps_and_norms(self.decoder, self._packed)
        self._version = self._current_version()

    def _checked_fast_layers(self) -> CpuDecoder | FastLlamaLayers | None:
        kinds: list[Any] = [CpuDecoder] if not self._compiles and can_run_in_c(self.decoder) else []
        kinds += [partial(FastLlamaLayers, may_pack=not self._compiles)] if is_stock_llama(self.decoder) else []
        for kind in kinds:
            layers = kind(self.decoder, self._attention)
            if self_check.branching_error(self.decoder, layers, self._attention) < self_check.tolerance(self.decoder):
                return layers
            log.info("Decoding is slower, since %s differed from the model's own code", type(layers).__name__)
        return None


class _Recomputing(ModelRunner):
    """A ModelRunner without a KV cache: every read is a full forward pass."""

    def __init__(self, recompute: Callable[[list[list[int]], list[int]], list[Tensor]]) -> None:
        self._recompute = recompute

    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        sequences = [sequence for tree in trees.values() for sequence in tree.sequences()]
        return torch.cat(self._recompute(sequences, [1] * len(sequences)))

    def keep(self, rows: Collection[int]) -> None:
        pass


@contextmanager
def _running(packed: PrepackedLinears, last_mlp: LastMLP | None) -> Iterator[None]:
    """In this block the model's own code runs on the packed weights, and skips `last_mlp` if that is given."""
    with packed.in_use(), nullcontext() if last_mlp is None else last_mlp.skipped():
        yield


def _without_head(model: Any) -> Any:
    if model.base_model is not model:
        return model.base_model
    return next((part for part in model.children() if isinstance(part, PreTrainedModel)), model)  # Llama 4 misnames it


def _compile_mlps_and_norms(decoder: torch.nn.Module, packed: PrepackedLinears) -> None:
    """These never see the KV cache's changing shapes, and all layers share their graphs."""
    for module in decoder.modules():
        has_packed_weights = any(layer in packed.forwards for layer in module.modules())  # Inductor cannot lower them
        if type(module).__name__.endswith(("MLP", "RMSNorm")) and not has_packed_weights:
            packed.forwards[module] = torch.compile(module.forward, dynamic=True)
