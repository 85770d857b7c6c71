"""A model that the user has already loaded, and that stays as it was."""

import copy
import hashlib
import inspect
import uuid
from contextlib import suppress
from dataclasses import fields
from functools import cache, cached_property
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import AutoTokenizer, PreTrainedModel, PreTrainedTokenizerBase
from transformers.core_model_loading import revert_weight_conversion
from transformers.modeling_utils import load_state_dict

from srs_lightning.engine.prepacking import module_version
from srs_lightning.errors import SRSError, first_line
from srs_lightning.files import digest
from srs_lightning.models import adapters
from srs_lightning.models.folder import files_digest, hash_file, local_weight_files
from srs_lightning.models.loading import LoadOptions
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.models.source import CRITIC, IGNORABLE_WEIGHT, ModelSource, tokenizer_digest

_LIBRARIES = ("torch.", "transformers.", "peft.")
_SAMPLED_NUMBERS = 1 << 16  # of each tensor, in the fingerprints of earlier releases


def open_model(model: Any, role: str, options: LoadOptions, tokenizer: Any = None) -> ModelSource:
    """Accept a hub id, a folder or a loaded model."""
    if not isinstance(tokenizer, str | Path | PreTrainedTokenizerBase | None):
        raise SRSError(f"tokenizer must be one of transformers', or where to find one, not {type(tokenizer).__name__}")
    return (Pretrained if isinstance(model, str | Path) else Loaded)(model, role, options, tokenizer)


def is_model(value: Any) -> bool:
    return isinstance(value, PreTrainedModel) or (isinstance(value, nn.Module) and hasattr(value, "get_base_model"))


class Loaded(ModelSource):
    """A user's model. We run a copy of its modules that shares its weights, so its mode and gradients are untouched."""

    kind = "loaded"

    def __init__(self, model: Any, role: str, options: LoadOptions, tokenizer: Any = None) -> None:
        model = getattr(model, "_orig_mod", model)  # what torch.compile wrapped
        if not is_model(model):
            raise SRSError(f"a {role} is a hub id, a folder or a transformers model, not {type(model).__name__}")
        for field in fields(options):
            if field.name != "compile" and getattr(options, field.name) != field.default:
                raise SRSError(f"{field.name} says how to load a model, but this {role} is loaded already")
        self.model = model if isinstance(model, PreTrainedModel) else model.get_base_model()
        self.role, self.options, self.config = role, options, self.model.config
        self.name, self.default_device = self.model.name_or_path or type(self.model).__name__, self.model.device
        for settings in getattr(model, "peft_config", {}).values():
            adapters.require_in_layers(vars(settings), f"the {role} {self.name!r}")
        self.tokenizer = tokenizer if isinstance(tokenizer, PreTrainedTokenizerBase) else self._tokenizer(tokenizer)
        self._last_state = self._state()
        self._fingerprints: dict[int, str] = {}  # holds only that of the latest state

    @property
    def device(self) -> torch.device:
        return self.model.device

    @property
    def dtype(self) -> torch.dtype:
        return self.model.dtype

    @property
    def fingerprint(self) -> str:
        """While it equals the files that it came from it has their fingerprint, so heads trained on those still fit."""
        if (state := self._state()) not in self._fingerprints:
            paths = self._equal_files()
            fingerprint = files_digest(paths) if paths else tensors_digest(self.model)
            if fingerprint is None:
                raise SRSError(f"the {self.role} {self.name!r} has offloaded weights: give its folder and a device_map")
            self._fingerprints = {state: fingerprint}
        return self._fingerprints[state]

    @property
    def sampled_fingerprint(self) -> str | None:
        return files_digest(paths, sampled=True) if (paths := self._equal_files()) else None

    def identity(self) -> dict[str, Any]:
        config = {k: str(v) for k, v in self.config.to_dict().items() if k not in ("_name_or_path", "use_cache")}
        described = {"config": digest(config), "tokenizer": self._tokenizer_digest, "dtype": str(self.dtype)}
        classes: set[type] = {type(module) for module in self.model.modules()}
        code = sorted(_code_digest(kind) for kind in classes if not kind.__module__.startswith(_LIBRARIES))
        return {"weights": self.fingerprint, **described, **({"code": digest(code)} if code else {})}

    def load(self, auto_class: Any, **overrides: Any) -> tuple[Any, dict[str, Any]]:
        shared: dict[int, Any] = {id(tensor): tensor for tensor in self._tensors()}  # deepcopy copies none of these
        for weight in self.model.parameters():
            if type(weight) is nn.Parameter and weight.requires_grad:
                shared[id(weight)] = nn.Parameter(weight.detach(), requires_grad=False)
        for module in self.model.modules():  # the weights that accelerate has offloaded
            if (offloaded := getattr(getattr(module, "_hf_hook", None), "weights_map", None)) is not None:
                shared[id(offloaded)] = offloaded
        model = copy.deepcopy(self.model, shared)
        adapters.unwrap_saved_modules(model)
        return model.eval(), {"missing_keys": set(), "unexpected_keys": set()}

    def listed_ends(self) -> int | list[int] | None:
        return getattr(getattr(self.model, "generation_config", None), "eos_token_id", None)

    def weight_files(self) -> list[Path]:
        raise SRSError(f"the {self.role} {self.name!r} was given as a loaded model, and has no files")

    def has_changed(self) -> bool:
        before, self._last_state = self._last_state, self._state()
        return self._last_state != before

    def _tokenizer(self, name: str | Path | None) -> Any:
        if not (name or self.model.name_or_path):
            raise SRSError(f"this {self.role} does not say where it came from: give its tokenizer")
        try:
            return AutoTokenizer.from_pretrained(name or self.name, trust_remote_code=False)
        except Exception as error:  # as for a model's files
            raise SRSError(f"cannot load a tokenizer for the {self.role} {self.name!r}: {first_line(error)}") from error

    @cached_property
    def _tokenizer_digest(self) -> str:
        return tokenizer_digest(self.tokenizer)

    def _tensors(self) -> list[Tensor]:
        return list(chain(self.model.parameters(), self.model.buffers()))

    def _state(self) -> int:
        """A number that changes when the user trains or moves the model, or switches its adapters.

        It reads every weight, since neither a fused optimizer nor a write through `.data` raises a tensor's version.
        """
        plain = [tensor for tensor in self._tensors() if type(tensor) in (Tensor, nn.Parameter) and not tensor.is_meta]
        checksums = [_checksum(tensor) for tensor in plain]
        return hash((*module_version(self.model), *map(int, checksums), _adapters_in_use(self.model)))

    def _equal_files(self) -> list[Path]:
        """The files that it was loaded from, if they still hold just its weights. Else none."""
        with suppress(Exception):  # files that cannot be found, read or compared are not this model's
            if self._equals(paths := local_weight_files(self.name)):
                return paths
        return []

    def _equals(self, paths: list[Path]) -> bool:
        # transformers renames and fuses some tensors as it loads them.
        weights = revert_weight_conversion(self.model, self.model.state_dict())
        unmatched = {tensor.data_ptr() for tensor in weights.values()}
        unmatched -= {buffer.data_ptr() for buffer in self.model.buffers()}
        for path in paths:
            for name, saved in load_state_dict(path).items():
                weight = weights.get(name, weights.get(f"{self.model.base_model_prefix}.{name}"))
                if weight is None and (IGNORABLE_WEIGHT.search(name) or name.startswith(CRITIC)):
                    continue
                if weight is None or not torch.equal(saved.to(weight), weight):
                    return False
                unmatched.discard(weight.data_ptr())
        return not unmatched


def tensors_digest(model: Any, sampled: bool = False) -> str | None:
    """A digest of every number in a model, or of the sample that earlier releases took. None if some are offloaded."""
    content = hashlib.sha256(_adapters_in_use(model).encode())
    for name, tensor in model.state_dict().items():
        if tensor.is_meta:
            return None
        step = (tensor.numel() // _SAMPLED_NUMBERS) | 1 if sampled else 1
        content.update(f"{name}{tuple(tensor.shape)}".encode())
        content.update(tensor.flatten()[::step].cpu().contiguous().view(torch.uint8).numpy())
    return content.hexdigest()[:16]


@cache  # the file may be edited while the process goes on running what it imported
def _code_digest(module_class: type) -> str:
    try:
        return hash_file(Path(inspect.getfile(module_class)))
    except (OSError, TypeError):  # a notebook's class, which no later process can be shown to share
        return uuid.uuid4().hex


def _adapters_in_use(model: Any) -> str:
    layers = [layer for layer in model.modules() if hasattr(layer, "base_layer")]
    return str([(layer.active_adapters, layer.disable_adapters, getattr(layer, "scaling", 1)) for layer in layers])


def _checksum(tensor: Tensor) -> Tensor:
    """The sum of its bytes as 64-bit integers, which costs one pass over it on its own device."""
    data = tensor.detach().reshape(-1).contiguous().view(torch.uint8)
    if len(data) % 8 or data.storage_offset() % 8 or not len(data):
        data = torch.cat([data, data.new_zeros(8 - len(data) % 8)])
    return data.view(torch.int64).sum()
