"""The checks at load, which hold each way to run a model against plain forward passes."""

from collections.abc import Sequence
from contextlib import nullcontext, suppress
from functools import partial
from itertools import product
from typing import Any

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence

from srs_lightning.engine.attention import AttentionLayer, KVBuffers, TreeAttention
from srs_lightning.engine.branching import BranchingCache, Layers
from srs_lightning.engine.copying import CacheSupport, CopyingCache
from srs_lightning.engine.launching import Launcher, input_device
from srs_lightning.engine.transformers_layers import CannotBranchError, attention_layers, transformers_layers
from srs_lightning.engine.tree import ModelRunner, Tree
from srs_lightning.errors import first_line

# After arbitrary tokens, rounding alone can change a real model's state entirely. So a trial of the branching cache
# leaves out the worst few of its 11 states.
_OUTLIERS = 2


@torch.inference_mode()
def plain_states(decoder: Any, batch: Sequence[tuple[list[int], int]]) -> list[Tensor]:
    """For each sequence and count, the hidden states at so many of its last tokens, by one pass with no cache."""
    # Padding goes on the right, where it moves no position and enters no recurrent state that we read.
    rows = [torch.tensor(sequence) for sequence, _ in batch]
    hidden = decoder(
        input_ids=pad_sequence(rows, batch_first=True).to(input_device(decoder)),
        attention_mask=pad_sequence(list(map(torch.ones_like, rows)), batch_first=True).to(input_device(decoder)),
        use_cache=False,
    ).last_hidden_state
    return [states[len(ids) - count : len(ids)].clone() for states, (ids, count) in zip(hidden, batch, strict=True)]


def tolerance(decoder: Any) -> float:
    """The relative error that rounding can explain. It is measured, since TF32 or autocast may round float32."""
    if decoder.dtype != torch.float32:
        return 0.1
    matrix = torch.randn(64, 64, generator=torch.Generator().manual_seed(0), dtype=torch.float32, device="cpu")
    exact, on_device = matrix.double() @ matrix.double(), matrix.to(input_device(decoder))
    rounding = (((on_device @ on_device).cpu() - exact).norm() / exact.norm()).item()
    return min(max(2e-4, 100 * rounding), 0.1)


def why_no_branching(decoder: Any) -> str | None:
    """Why the model cannot use the branching KV cache, or None if it can."""
    config = decoder.config.get_text_config()
    layer_types = set(getattr(config, "layer_types", None) or [])
    if getattr(decoder, "_is_stateful", False) or layer_types - {"full_attention", "sliding_attention"}:
        return "it has recurrent or other layers that cannot branch"
    if not decoder.is_backend_compatible():
        return "its attention cannot be given a branching mask"
    try:
        attention = attention_layers(decoder)
        error = branching_error(decoder, partial(transformers_layers, decoder, nullcontext, TreeAttention), attention)
    except CannotBranchError as refusal:
        return str(refusal)
    except Exception as failure:  # an unseen architecture can fail in any way, and recomputation still serves it
        return f"a trial of the branching cache failed ({first_line(failure)})"
    # The trial is too short to reach a window, so rule out one that the attention call is not told of.
    slides = "sliding_attention" in layer_types if layer_types else getattr(config, "sliding_window", None)
    if slides and not any(layer.options.window for layer in attention):
        return "its layers do not declare their sliding window"
    if not error < tolerance(decoder):
        return f"a trial of the branching cache differed from recomputation by {error:.2g}"
    return None


def branching_error(decoder: Any, layers: Layers, attention: list[AttentionLayer]) -> float:
    cache = BranchingCache(layers, KVBuffers(attention), Launcher(input_device(decoder)), rows=2)
    return _trial_error(decoder, cache, _OUTLIERS)


def native_cache_support(decoder: Any) -> CacheSupport | None:
    """The fastest way in which the model's own cache gives the right states, if there is one."""
    batched = [CacheSupport(*flags) for flags in product((True, False), repeat=2)]
    # RWKV's decoding step mixes the rows of a batch.
    singly = [CacheSupport(False, multi_token, batching=False) for multi_token in (True, False)]
    for ways in (batched, singly):
        errors = {}
        for way in ways:
            with suppress(Exception):  # an unseen architecture can fail in any way
                errors[way] = _trial_error(decoder, CopyingCache(decoder, nullcontext, way, lambda tokens: None))
        # A dropped state can pass bfloat16's loose tolerance, so the error must also be close to the smallest one.
        limit = min(tolerance(decoder), 2 * min(errors.values(), default=0) + 1e-5)
        if exact_ways := [way for way, error in errors.items() if error < limit]:
            return exact_ways[0]
    return None


def _trial_error(decoder: Any, runner: ModelRunner, outliers: int = 0) -> float:
    """A runner's relative error over three steps of two rows of unequal length. NaN is never taken for an outlier."""
    vocabulary_size = decoder.get_input_embeddings().weight.shape[0]
    a, b, c, d, e, f = (vocabulary_size * part // 17 for part in range(3, 15, 2))
    steps = [
        {0: Tree([a, b, c], {0: [d, e], 1: [f]}), 1: Tree([e], {0: [a], 1: [c, b]})},
        {0: Tree([a, b, c, f], {0: [b], 1: [a, d]}), 1: Tree([e, c], {0: [f], 1: [d]})},
        {0: Tree([a, b, c, f, a], {0: [d]}), 1: Tree([e, c, d], {0: [a], 1: [b]})},
    ]
    cached = torch.cat([runner.read(trees) for trees in steps]).float()
    sequences = [sequence for trees in steps for tree in trees.values() for sequence in tree.sequences()]
    exact = torch.cat(plain_states(decoder, [(sequence, 1) for sequence in sequences])).float()
    errors = (cached - exact).norm(dim=-1)
    kept = errors.argsort()[: len(errors) - (outliers if errors.isfinite().all() else 0)]
    return (errors[kept].norm() / exact[kept].norm()).item()
