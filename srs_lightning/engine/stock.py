"""Whether a model is exactly as transformers builds it. One with hooks, adapters or quantised layers is not."""

from typing import Any

from torch import nn
from transformers.activations import NewGELUActivation
from transformers.pytorch_utils import Conv1D

_LLAMA_FAMILIES = ("Llama", "Mistral", "Qwen2", "Qwen3")


def is_stock(model: Any) -> bool:
    """Whether its class is one of transformers' own. The checks of a family, below, also look at its parts."""
    return type(model).__module__.startswith("transformers.")


def is_stock_llama(decoder: Any) -> bool:
    family = type(decoder).__name__.removesuffix("Model")
    if family not in _LLAMA_FAMILIES or not is_stock(decoder) or decoder.config.hidden_act != "silu":
        return False
    parts = [part for layer in decoder.layers for name, part in layer.named_modules() if name != "mlp.act_fn"]
    classes = [family + name for name in ("DecoderLayer", "Attention", "MLP", "RMSNorm")]
    is_hooked = any(map(_is_hooked, [decoder, decoder.norm, *decoder.layers.modules()]))
    return not is_hooked and _is_made_of(decoder, [*parts, decoder.norm], classes, [nn.Linear])


def is_traceable_llama(decoder: Any) -> bool:
    """Whether it is a stock Llama whose embeddings and RoPE are tensor code alone, as a graph needs."""
    if not is_stock_llama(decoder) or decoder.rotary_emb.rope_type in ("dynamic", "longrope"):  # they read positions
        return False
    return is_plain(decoder.embed_tokens, nn.Embedding) and not _is_hooked(decoder.rotary_emb)


def is_plain(module: nn.Module, kind: type) -> bool:
    """Whether it is of that very class, with ordinary weights and no hooks."""
    return type(module) is kind and _has_ordinary_weights(module) and not any(map(_is_hooked, module.modules()))


def is_stock_gpt2(decoder: Any) -> bool:
    if type(decoder).__name__ != "GPT2Model" or not is_stock(decoder):
        return False
    parts = [decoder.drop, *(part for block in decoder.h for part in block.modules()), decoder.ln_f]
    classes, others = ["GPT2Block", "GPT2Attention", "GPT2MLP"], [Conv1D, NewGELUActivation, nn.LayerNorm, nn.Dropout]
    is_changed = any(_is_hooked(part) or part.training for part in [decoder, *parts])  # training adds dropout
    return not is_changed and _is_made_of(decoder, parts, classes, others)


def _is_made_of(decoder: Any, parts: list[nn.Module], classes: list[str], others: list[type]) -> bool:
    """Whether each part is of the family's `classes` or of the `others`, with plain weights of one kind."""
    stock = {(type(decoder).__module__, name) for name in classes}
    return (
        all(type(part) in others or (type(part).__module__, type(part).__name__) in stock for part in parts)
        and _has_ordinary_weights(decoder)
        and len({(weight.device, weight.dtype) for weight in decoder.parameters()}) == 1
    )


def _has_ordinary_weights(module: nn.Module) -> bool:
    return all(type(weight) is nn.Parameter for weight in module.parameters())  # quantisers subclass them


def _is_hooked(module: nn.Module) -> bool:
    """Whether calling the module does more than its class's `forward`."""
    everywhere = nn.modules.module._global_forward_hooks or nn.modules.module._global_forward_pre_hooks
    return bool(everywhere or module._forward_hooks or module._forward_pre_hooks or "forward" in vars(module))
