"""A steered policy as an ordinary transformers checkpoint: the base's files, with the head merged into its weights."""

import copy
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import GenerationConfig

from srs_lightning.errors import SRSError
from srs_lightning.heads import matrix_export
from srs_lightning.heads.base_files import BaseFiles
from srs_lightning.heads.steer import LoRAHead, MatrixHead, SteerHead, is_transposed
from srs_lightning.models.policy import Policy

_SHARD_SIZE = "2GB"  # saving copies one shard to the host at a time
_LEAST_KEPT = 0.9  # the share of a head's update that must survive rounding, measured along that update

# For these values of model_type, at least one of vLLM, SGLang, llama.cpp and Ollama takes the input embeddings for the
# output layer, whatever the files hold.
_ALWAYS_TIED = (
    *("cohere", "cohere2", "cohere2_moe", "gemma", "gemma2", "gemma3_text", "gemma3n_text"),
    *("gpt2", "gpt_bigcode", "lfm2", "lfm2_moe", "zamba2"),
)


def write_model(policy: Policy, head: SteerHead, base: BaseFiles, folder: Path) -> None:
    """Write the weights and the config. Memory holds the policy once, and a copy of the layers that change."""
    assert isinstance(head, LoRAHead | MatrixHead)
    model = _sharing_weights(policy.model)
    model.config = copy.deepcopy(model.config)
    model.generation_config = GenerationConfig()  # the base's may be one that transformers refuses to save

    # A policy that is itself an adapter ran unmerged. In 16 bits most of its update would round away, so the layers
    # that change are stored in float32, and the config has the whole model loaded so.
    has_adapter = _merge_adapters(model, policy)
    vars(model).pop("peft_config", None)
    model._hf_peft_config_loaded = False

    if isinstance(head, LoRAHead):
        _dequantise(model, list(head.lora))
        for name in head.lora if has_adapter else ():
            model.set_submodule(name, copy.deepcopy(model.get_submodule(name)).float())
    changed = head.merged(model) if isinstance(head, LoRAHead) else matrix_export.merged(policy, head)
    _require_change(model, head, changed)
    for name, weight in changed.items():
        model.get_submodule(name.removesuffix(".weight")).weight = nn.Parameter(weight, requires_grad=False)
    _untie_if_changed(model, policy)
    model.save_pretrained(folder, max_shard_size=_SHARD_SIZE)
    base.restore(folder, model, torch.float32 if has_adapter else policy.model.dtype)


def _dequantise(model: Any, names: list[str]) -> None:
    """Make plain layers of those of `names` that bitsandbytes has quantised. The rest of the model stays quantised."""
    settings: Any = getattr(model.config, "quantization_config", None)
    if getattr(settings, "quant_method", None) != "bitsandbytes":
        return
    for name in names:
        if getattr(layer := model.get_submodule(name), "source_cls", None) is nn.Linear:
            # What a layer makes of the identity matrix is its weight, however that is stored.
            identity = torch.eye(layer.in_features, dtype=model.dtype, device=layer.weight.device)
            plain = nn.Linear(layer.in_features, layer.out_features, bias=False, device="meta")
            with torch.no_grad():
                weight = layer(identity) - (0 if layer.bias is None else layer.bias)
            plain.weight, plain.bias = nn.Parameter(weight.T.contiguous(), requires_grad=False), layer.bias
            model.set_submodule(name, plain)
    settings.llm_int8_skip_modules = [name for name, layer in model.named_modules() if type(layer) is nn.Linear]


def _require_change(model: Any, head: SteerHead, changed: dict[str, Tensor]) -> None:
    """Refuse a head whose change is lost when the weights are rounded to their type."""
    strength, before = head.config.strength, {name: model.get_parameter(name) for name in changed}
    if isinstance(head, LoRAHead):
        overlap = squared_norm = 0.0
        for layer, (lora_a, lora_b) in head.lora.items():
            exact = strength * lora_b @ lora_a  # (outputs, inputs)
            rounded = (changed[f"{layer}.weight"].float() - before[f"{layer}.weight"].float()).cpu()
            rounded = rounded.T if is_transposed(model.get_submodule(layer)) else rounded
            overlap += (rounded * exact).sum().item()
            squared_norm += exact.square().sum().item()
        is_lost = overlap <= _LEAST_KEPT * squared_norm
    else:
        is_lost = all(torch.equal(changed[name], before[name]) for name in changed)
    if is_lost:
        raise SRSError(
            f"at the strength {strength:g} this head changes nothing, or too little to survive rounding to "
            f"{model.dtype}: export it with --policy_options.dtype float32, or as an adapter"
        )


def _merge_adapters(module: Any, policy: Policy) -> bool:
    """Put a merged float32 copy in the place of each PEFT layer. Returns whether there was one."""
    has_adapter = False
    for name, layer in module.named_children():
        is_wrapper = hasattr(layer, "unload_and_optionally_merge_module")  # as for trainable_token_indices
        if not is_wrapper and not (hasattr(layer, "base_layer") and hasattr(layer, "merge")):
            has_adapter |= _merge_adapters(layer, policy)
            continue
        if getattr(policy.model, "is_quantized", False):
            raise SRSError(f"{policy.name!r} is an adapter on quantised weights: export it without quantization_config")
        has_adapter, is_enabled = True, not layer.disable_adapters
        merged = copy.deepcopy(layer).float()
        if is_wrapper:
            setattr(module, name, merged.unload_and_optionally_merge_module(is_enabled, False, None))
            continue
        if is_enabled and not merged.merged:
            merged.merge()
        setattr(module, name, merged.get_base_layer())
    return has_adapter


def _untie_if_changed(model: Any, policy: Policy) -> None:
    """Untie the embeddings if a MatrixHead, or an adapter that is the policy, has made them differ."""
    output, inputs = model.get_output_embeddings().weight, model.get_input_embeddings().weight
    is_tied = getattr(model.config, "tie_word_embeddings", False)
    model_type = model.config.get_text_config().model_type
    if output is inputs or (is_tied and torch.equal(output, inputs)):  # an adapter may have changed both alike
        model.get_output_embeddings().weight = inputs
        return
    is_new = output is not getattr(policy.model.get_output_embeddings(), "weight", None)
    if model_type in _ALWAYS_TIED and (is_new or is_tied):
        raise SRSError(
            f"this export needs an output layer of its own, and for a {model_type} model some runtimes would ignore "
            "that in silence. If the head is from an earlier release, export it as an adapter, or fit it again"
        )
    for config in (model.config, model.config.get_text_config()):
        config.tie_word_embeddings = False


def _sharing_weights(module: Any) -> Any:
    """A copy whose parts can be replaced without touching `module`."""
    clone = copy.copy(module)
    clone._parameters = dict(module._parameters)
    clone._modules = {name: None if part is None else _sharing_weights(part) for name, part in module._modules.items()}
    return clone
