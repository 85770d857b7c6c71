"""Writing a steered policy as an ordinary transformers checkpoint, or as a LoRA adapter on its base."""

import copy
import logging
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from torch import nn
from transformers import GenerationConfig

from srs_lightning.errors import SRSError, first_line
from srs_lightning.heads.base_files import BaseFiles
from srs_lightning.heads.lora import LowRank, adapter_base, write_adapter
from srs_lightning.heads.model_card import changes_of, model_card
from srs_lightning.heads.modelfile import modelfile
from srs_lightning.heads.runtimes import adapter_warnings, model_warnings, ollama_needs_gguf
from srs_lightning.heads.serving import ServingDefaults
from srs_lightning.heads.steer import SteerHead, output_weight
from srs_lightning.heads.usage import how_to_serve
from srs_lightning.models.policy import Policy

log = logging.getLogger(__name__)

_SHARD_SIZE = "2GB"  # saving copies one shard to the host at a time


def export(policy: Policy, head: SteerHead, folder: Path, low_rank: LowRank | None = None) -> None:
    """Write the whole model or, given the head's `low_rank` form, an adapter.

    The folder appears whole or not at all. Memory holds the policy once, and a second output layer.
    """
    folder = require_exportable(policy, head, folder, adapter=low_rank is not None)
    defaults, base = ServingDefaults.of(policy, head.config), BaseFiles(policy)
    with _staged(folder) as partial:
        if low_rank is None:
            model = _steered_model(policy, head)
            model.save_pretrained(partial, max_shard_size=_SHARD_SIZE)
            base.restore(partial, model)
            defaults.write(partial)
            text, warnings = modelfile(defaults, partial, ollama_needs_gguf(policy))
            (partial / "Modelfile").write_text(text, encoding="utf-8")
            warnings = model_warnings(policy) + warnings
        else:
            write_adapter(policy, low_rank, head.config.strength, partial)
            base.copy_tokenizer(partial)
            defaults.write(partial)
            if template := defaults.chat_template():  # for vLLM's --chat-template, as it reads the base's tokenizer
                (partial / "chat_template.jinja").write_text(template, encoding="utf-8")
            warnings = adapter_warnings(policy, low_rank.rank)
        warnings += defaults.warnings
        usage = how_to_serve(policy, head, partial, published_as=folder.name)
        card = model_card(head, policy, folder.name, defaults, base.licence(), warnings, usage, low_rank)
        (partial / "README.md").write_text(card, encoding="utf-8")
    changes = changes_of(head)
    for warning in [*(changes.warnings() if changes else []), *warnings]:
        log.warning("%s", warning)


def require_free_folder(policy: Policy, folder: Path) -> Path:
    """Returns its full path."""
    folder = folder.expanduser().resolve()
    for name in (policy.name, policy.files.config.name_or_path):
        if name and Path(name).is_dir() and folder.is_relative_to(Path(name).resolve()):
            raise SRSError(f"{folder} is the policy's own folder, or lies in it: choose another")
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise SRSError(f"{folder} exists already: choose another folder")
    return folder


def require_exportable(policy: Policy, head: SteerHead, folder: Path, adapter: bool, rank: int | None = None) -> Path:
    """The checks that load no weights. Returns the folder's full path."""
    folder = require_free_folder(policy, folder)
    if (reason := head.config.validation.get("nothing_learned")) or not head.matrix.any():
        raise SRSError(f"this head changes nothing, since its fit learned nothing: {reason or 'its matrix is zero'}")
    head.require_policy(policy)
    if not head.config.strength:
        raise SRSError("at the strength 0 a head changes nothing: the export would be the base model")
    if adapter:
        adapter_base(policy)
    elif rank is not None:
        raise SRSError("only an adapter has a rank: set adapter to true")
    return folder


@contextmanager
def _staged(folder: Path) -> Iterator[Path]:
    partial = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        partial.mkdir(parents=True)
        yield partial
        mode = (partial / "README.md").stat().st_mode  # the user's umask. safetensors lets only the owner read
        for path in partial.rglob("*"):
            if path.is_file():
                path.chmod(mode)
        partial.replace(folder)
    except (OSError, SafetensorError) as error:
        raise SRSError(f"cannot write {folder}: {first_line(error)}") from error
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _steered_model(policy: Policy, head: SteerHead) -> Any:
    weight, strength = output_weight(policy), head.config.strength
    merged = head.merged(weight, strength)
    if torch.equal(merged, weight):
        raise SRSError(f"at the strength {strength:g} this head changes nothing in {weight.dtype}: raise the strength")
    model = _sharing_weights(policy.model)
    _merge_adapters(model, policy.name)
    model.get_output_embeddings().weight = nn.Parameter(merged, requires_grad=False)
    model.config = copy.deepcopy(model.config)
    for config in (model.config, model.config.get_text_config()):
        config.tie_word_embeddings = False
    model.generation_config = GenerationConfig()  # the base's may be one that transformers refuses to save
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
