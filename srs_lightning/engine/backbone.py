"""Choosing a model's fastest exact runner: the branching KV cache, copies of its native cache, or no cache."""

import logging
import os
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from functools import cached_property, partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from transformers import PreTrainedModel

from srs_lightning.engine.attention import (
    AttentionLayer,
    CannotBranchError,
    KVBuffers,
    TransformersLayers,
    TreeAttention,
    attention_layers,
)
from srs_lightning.engine.batching import Batcher
from srs_lightning.engine.branching import BranchingCache, Layers
from srs_lightning.engine.copying import CacheSupport, CopyingCache
from srs_lightning.engine.cpu.attention import CpuAttention
from srs_lightning.engine.cpu.decoder import CpuDecoder, can_run_in_c
from srs_lightning.engine.fast_llama import FastLlamaLayers
from srs_lightning.engine.last_mlp import LastMLP
from srs_lightning.engine.launching import Launcher
from srs_lightning.engine.memory import available_host_memory
from srs_lightning.engine.prepacking import UNPACKED, PrepackedLinears, module_version, worth_packing
from srs_lightning.engine.stock import is_stock_gpt2, is_stock_llama, is_traceable_llama
from srs_lightning.engine.tree import ModelRunner, Tree
from srs_lightning.errors import first_line

log = logging.getLogger(__name__)

_CACHE_SHARE = 0.25  # of the free memory: a reward model has a cache too, and a cache that grows is copied
_OUTLIERS = 2  # of a trial's 11 states. After arbitrary tokens, rounding alone can change a real model's state entirely


class Backbone:
    """A causal transformers model without its head, which hands out ModelRunners.

    On construction it checks each kind of runner against uncached forward passes, and keeps the fastest that agrees.

    Args:
        model: The model, with or without a head.
        name: How log messages refer to it.
        compile: Whether to `torch.compile` each decoding step, or where that cannot be one graph, the MLPs and norms.

    Attributes:
        obstacle: Why the model cannot use the branching KV cache, or None if it can.
        cache_support: What its native cache supports, if that is the fallback. Otherwise None.
        tokens_run: How many tokens have gone through the model, not counting padding and those checks.
    """

    def __init__(self, model: Any, name: str, compile: bool = False) -> None:
        self.decoder = _without_head(model)
        self._batcher = Batcher(batch_size=256, token_budget=8192)
        self._compiles, self.tokens_run = compile, 0
        self._attention: list[AttentionLayer] = []
        self.obstacle = self._obstacle_to_branching()
        self.cache_support = self._native_cache_support() if self.obstacle else None
        if self.cache_support:
            log.info("%s copies its KV cache for each candidate or sample: %s", name, self.obstacle)
        elif self.obstacle:
            log.warning("%s is recomputed at every step, which is exact but slower: %s", name, self.obstacle)
        self._version = self._current_version()
        self._layers = self._fastest_layers()

    @property
    def device(self) -> torch.device:
        """Where the model's input goes."""
        return self.decoder.get_input_embeddings().weight.device

    @cached_property
    def last_mlp(self) -> LastMLP:
        """Raises SRSError for a model that cannot be cut there."""
        return LastMLP(self.decoder, min(self._tolerance, 0.02))

    def runner(self, rows: int, reserve: int = 0, before_last_mlp: bool = False) -> ModelRunner:
        """A fresh runner for rows 0 to `rows` − 1, each of which will grow by about `reserve` tokens.

        With `before_last_mlp` it gives the states that `last_mlp` takes, in place of the last hidden states.
        """
        if (now := self._current_version()) != self._version:  # the caller has trained, moved or wrapped the model
            self._attention = [] if self.obstacle else attention_layers(self.decoder)
            self._version, self._layers = now, self._fastest_layers()
            vars(self).pop("last_mlp", None)
        layers, last_mlp = self._layers, self.last_mlp if before_last_mlp else None
        if isinstance(layers, PrepackedLinears):
            if self.cache_support is None:
                return _Recomputing(partial(self.recompute, before_last_mlp=before_last_mlp))
            return CopyingCache(self.decoder, partial(_running, layers, last_mlp), self.cache_support, self._count)
        if isinstance(layers, TransformersLayers):
            run = partial(_run_own_code, layers, last_mlp)
        else:
            run = partial(layers, before_last_mlp=before_last_mlp)
        store = KVBuffers(self._attention, is_masked=not isinstance(layers, CpuDecoder))
        return BranchingCache(run, store, self._launcher(), rows, reserve, self._count)

    def cache_tokens_that_fit(self) -> int | None:
        """For a KV cache on a CPU, where Linux kills a process before an allocation fails. None on other devices."""
        config = self.decoder.config.get_text_config()
        with suppress(AttributeError, TypeError):  # a model with no attention, or with other sizes in each layer
            heads = getattr(config, "num_key_value_heads", None) or config.num_attention_heads
            head_size = getattr(config, "head_dim", None) or config.hidden_size // config.num_attention_heads
            bytes_a_token = 2 * config.num_hidden_layers * heads * head_size * self.decoder.dtype.itemsize
            return int(_CACHE_SHARE * available_host_memory() / bytes_a_token) if self.device.type == "cpu" else None
        return None

    def recompute(
        self, sequences: Sequence[list[int]], tails: Sequence[int], before_last_mlp: bool = False
    ) -> list[Tensor]:
        """The hidden states at the last `tails[i]` tokens of each sequence, by plain forward passes."""
        self._count(sum(map(len, sequences)))
        pairs = list(zip(sequences, tails, strict=True))
        with _running(UNPACKED, self.last_mlp if before_last_mlp else None):
            return self._batcher.map(self._forward, pairs, [len(each) for each in sequences])

    @torch.inference_mode()
    def _forward(self, batch: list[tuple[list[int], int]]) -> list[Tensor]:
        # Padding goes on the right, where it moves no position and enters no recurrent state that we read.
        device = self.device
        rows = [torch.tensor(sequence) for sequence, _ in batch]
        hidden = self.decoder(
            input_ids=pad_sequence(rows, batch_first=True).to(device),
            attention_mask=pad_sequence([torch.ones_like(row) for row in rows], batch_first=True).to(device),
            use_cache=False,
        ).last_hidden_state
        return [states[len(ids) - tail : len(ids)].clone() for states, (ids, tail) in zip(hidden, batch, strict=True)]

    def _count(self, tokens: int) -> None:
        self.tokens_run += tokens

    def _launcher(self) -> Launcher:
        """CUDA graphs are off unless SRS_CUDA_GRAPHS is 1, since they have not yet run on a GPU."""
        device = self.device
        replays = os.environ.get("SRS_CUDA_GRAPHS") == "1" and hasattr(torch.get_device_module(device), "CUDAGraph")
        is_wanted = (self._compiles or replays) and not torch.is_autocast_enabled(device.type)
        if is_wanted and isinstance(self._layers, FastLlamaLayers) and is_traceable_llama(self.decoder):
            return Launcher(device, True, self._compiles, replays)
        return Launcher(device, pads=device.type != "cpu")

    def _current_version(self) -> list[Any]:
        return [is_stock_llama(self.decoder) or is_stock_gpt2(self.decoder), *module_version(self.decoder)]

    def _fastest_layers(self) -> CpuDecoder | FastLlamaLayers | TransformersLayers | PrepackedLinears:
        """The forward pass for the branching cache. A model that cannot branch runs its own, on packed weights."""
        if self.obstacle:
            return self._packed() if self.cache_support else UNPACKED
        attention = CpuAttention if worth_packing(self.decoder) else TreeAttention
        return self._fast_layers() or TransformersLayers(self.decoder, self._packed(), attention)

    def _fast_layers(self) -> CpuDecoder | FastLlamaLayers | None:
        kinds: list[Any] = [CpuDecoder] if not self._compiles and can_run_in_c(self.decoder) else []
        kinds += [partial(FastLlamaLayers, may_pack=not self._compiles)] if is_stock_llama(self.decoder) else []
        for kind in kinds:
            if self._branching_error(layers := kind(self.decoder, self._attention)) < self._tolerance:
                return layers
            log.info("Decoding is slower, since %s differed from the model's own code", type(layers).__name__)
        return None

    def _packed(self) -> PrepackedLinears:
        packed = PrepackedLinears(self.decoder)
        if self._compiles:
            _compile_pointwise_parts(self.decoder, packed)
        return packed

    @property
    def _tolerance(self) -> float:
        """The relative error that rounding can explain. It is measured, since TF32 or autocast may round float32."""
        if self.decoder.dtype != torch.float32:
            return 0.1
        matrix = torch.randn(64, 64, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
        exact, there = matrix.double() @ matrix.double(), matrix.to(self.device)
        rounding = (((there @ there).cpu() - exact).norm() / exact.norm()).item()
        return min(max(2e-4, 100 * rounding), 0.1)

    def _obstacle_to_branching(self) -> str | None:
        config = self.decoder.config.get_text_config()
        kinds = set(getattr(config, "layer_types", None) or [])
        if getattr(self.decoder, "_is_stateful", False) or kinds - {"full_attention", "sliding_attention"}:
            return "it has recurrent or other layers that cannot branch"
        if not self.decoder.is_backend_compatible():
            return "its attention cannot be given a branching mask"
        try:
            self._attention = attention_layers(self.decoder)
            error = self._branching_error(TransformersLayers(self.decoder, UNPACKED))
        except CannotBranchError as refusal:
            return str(refusal)
        except Exception as failure:  # an unseen architecture can fail in any way, and recomputation still serves it
            return f"a trial of the branching cache failed ({first_line(failure)})"
        # The trial is too short to reach a window, so rule out one that the attention call is not told of.
        slides = "sliding_attention" in kinds if kinds else getattr(config, "sliding_window", None)
        if slides and not any(layer.window for layer in self._attention):
            return "its layers do not declare their sliding window"
        if not error < self._tolerance:
            return f"a trial of the branching cache differed from recomputation by {error:.2g}"
        return None

    def _branching_error(self, layers: Layers) -> float:
        return self._trial(BranchingCache(layers, KVBuffers(self._attention), Launcher(self.device), 2), _OUTLIERS)

    def _native_cache_support(self) -> CacheSupport | None:
        batched = [CacheSupport(*flags) for flags in product((True, False), repeat=2)]
        # RWKV's decoding step mixes the rows of a batch.
        singly = [CacheSupport(False, multi_token, batching=False) for multi_token in (True, False)]
        return self._first_exact(batched) or self._first_exact(singly)

    def _first_exact(self, ways: list[CacheSupport]) -> CacheSupport | None:
        errors = {}
        for cache_support in ways:
            with suppress(Exception):  # an unseen architecture can fail in any way
                errors[cache_support] = self._trial(
                    CopyingCache(self.decoder, nullcontext, cache_support, lambda tokens: None)
                )
        # A dropped state can pass bfloat16's loose tolerance, so the error must also be close to the smallest one.
        limit = min(self._tolerance, 2 * min(errors.values(), default=0) + 1e-5)
        return next((cache_support for cache_support, error in errors.items() if error < limit), None)

    def _trial(self, cache: ModelRunner, outliers: int = 0) -> float:
        """A runner's relative error against uncached forward passes, over three steps of two rows of unequal length."""
        size = self.decoder.get_input_embeddings().weight.shape[0]
        a, b, c, d, e, f = (size * part // 17 for part in range(3, 15, 2))
        steps = [
            {0: Tree([a, b, c], {0: [d, e], 1: [f]}), 1: Tree([e], {0: [a], 1: [c, b]})},
            {0: Tree([a, b, c, f], {0: [b], 1: [a, d]}), 1: Tree([e, c], {0: [f], 1: [d]})},
            {0: Tree([a, b, c, f, a], {0: [d]}), 1: Tree([e, c, d], {0: [a], 1: [b]})},
        ]
        cached = torch.cat([cache.read(trees) for trees in steps]).float()
        sequences = [
            tree.prefix + branch for trees in steps for tree in trees.values() for branch in tree.branches.values()
        ]
        exact = torch.cat(self._forward([(sequence, 1) for sequence in sequences])).float()
        errors = (cached - exact).norm(dim=-1)
        kept = errors.argsort()[: len(errors) - outliers * bool(errors.isfinite().all())]
        return (errors[kept].norm() / exact[kept].norm()).item()


class _Recomputing(ModelRunner):
    """A ModelRunner without a KV cache: every read is a full forward pass."""

    def __init__(self, recompute: Callable[[list[list[int]], list[int]], list[Tensor]]) -> None:
        self._recompute = recompute

    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        sequences = [tree.prefix + branch for tree in trees.values() for branch in tree.branches.values()]
        return torch.cat(self._recompute(sequences, [1] * len(sequences)))

    def keep(self, rows: Collection[int]) -> None:
        pass


@contextmanager
def _running(packed: PrepackedLinears, skipped: LastMLP | None) -> Iterator[None]:
    with packed.in_use(), nullcontext() if skipped is None else skipped.skipped():
        yield


def _run_own_code(layers: TransformersLayers, skipped: LastMLP | None, *arguments: Any) -> Tensor:
    with _running(UNPACKED, skipped):
        return layers(*arguments)


def _without_head(model: Any) -> Any:
    if model.base_model is not model:
        return model.base_model
    return next((part for part in model.children() if isinstance(part, PreTrainedModel)), model)  # Llama 4 misnames it


def _compile_pointwise_parts(decoder: torch.nn.Module, packed: PrepackedLinears) -> None:
    """Compile only MLPs and norms: they never see the KV cache's changing shapes, and all layers share their graphs."""
    for module in decoder.modules():
        has_packed_weights = any(layer in packed for layer in module.modules())  # which Inductor cannot lower
        if type(module).__name__.endswith(("MLP", "RMSNorm")) and not has_packed_weights:
            packed.forwards[module] = torch.compile(module.forward, dynamic=True)
