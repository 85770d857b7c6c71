"""Writing a steered policy as an ordinary transformers checkpoint."""

import copy
import shutil
import uuid
from pathlib import Path
from typing import Any

from safetensors import SafetensorError
from torch import nn

from srs_lightning.errors import SRSError, first_line
from srs_lightning.heads.model_card import model_card
from srs_lightning.heads.steer import SteerHead, output_weight
from srs_lightning.models.policy import Policy

_SHARD_SIZE = "2GB"  # saving copies one shard to the host at a time


def export(policy: Policy, head: SteerHead, folder: Path) -> None:
    """The folder appears whole or not at all. Memory holds the policy once, and a second output layer."""
    folder = folder.expanduser().resolve()
    _require_free(folder, policy)
    head.require_policy(policy)
    partial = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        _steered_model(policy, head).save_pretrained(partial, max_shard_size=_SHARD_SIZE)
        policy.tokenizer.save_pretrained(partial)
        (partial / "README.md").write_text(model_card(head.config, policy, folder.name), encoding="utf-8")
        partial.replace(folder)
    except (OSError, SafetensorError) as error:
        raise SRSError(f"cannot write {folder}: {first_line(error)}") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _require_free(folder: Path, policy: Policy) -> None:
    if policy.name and Path(policy.name).is_dir() and folder.is_relative_to(Path(policy.name).resolve()):
        raise SRSError(f"{folder} is the policy's own folder, or lies in it: choose another")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise SRSError(f"{folder} exists already: choose another folder")


def _steered_model(policy: Policy, head: SteerHead) -> Any:
    merged = head.merged(output_weight(policy), head.config.strength)
    model = _sharing_weights(policy.model)
    _merge_adapters(model, policy.name)
    model.get_output_embeddings().weight = nn.Parameter(merged, requires_grad=False)
    model.config = copy.deepcopy(model.config)
    for config in (model.config, model.config.get_text_config()):
        config.tie_word_embeddings = False
    own = model.generation_config
    # Greedy, and with none of the checkpoint's penalties, since that is what `test` measured.
    model.generation_config = type(own)(
        do_sample=False,
        bos_token_id=own.bos_token_id,
        pad_token_id=own.pad_token_id,
        eos_token_id=sorted(policy.detokenizer.end_tokens) or None,
    )
    return model


def _merge_adapters(model: Any, name: str) -> None:
    """The layers that an adapter changes are the only others that are copied."""
    for path, layer in list(model.named_modules()):
        if hasattr(layer, "base_layer") and hasattr(layer, "merge"):
            if getattr(model, "is_quantized", False):
                raise SRSError(f"{name!r} is an adapter on quantised weights: export it without quantization_config")
            own = copy.deepcopy(layer)
            if not own.disable_adapters and not own.merged:
                own.merge()
            model.set_submodule(path, own.get_base_layer())
    vars(model).pop("peft_config", None)
    model._hf_peft_config_loaded = False


def _sharing_weights(module: Any) -> Any:
    """A copy whose parts can be replaced without touching `module`."""
    twin = copy.copy(module)
    twin._parameters = dict(module._parameters)
    twin._modules = {name: None if part is None else _sharing_weights(part) for name, part in module._modules.items()}
    return twin
