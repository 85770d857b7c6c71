"""PEFT adapters, which stay unmerged: merging would round their small updates away in 16 bits."""

import hashlib
import re
import warnings
from collections.abc import Mapping
from importlib.util import find_spec
from pathlib import Path
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.files import digest
from srs_lightning.models.folder import Folder, tensor_shapes

CONFIG = "adapter_config.json"

# Settings that change no number, and so are left out of the fingerprint.
_INCIDENTAL = ("base_model_name_or_path", "revision", "peft_version", "inference_mode", "auto_mapping")
# Where peft keeps a module's own weights inside the wrappers that it puts around it.
_WRAPPERS = re.compile(r"\.(base_layer|token_adapter|original_module|modules_to_save)(?=\.)")
# An adapter's file may hold second copies of a module that was resized, and of the token rows of a tied output layer.
_COPIES = re.compile(r"\.(original_module|modules_to_save)\.|\.trainable_tokens_delta$")


class Adapter:
    """The files of one adapter, without its base model."""

    def __init__(self, folder: Folder, role: str) -> None:
        self.folder, self.settings = folder, folder.json(CONFIG)
        self.file: Path = folder.file("adapter_model.safetensors", "adapter_model.bin")
        if find_spec("peft") is None:
            raise SRSError(f"the {role} {folder.name!r} is a PEFT adapter: pip install 'srs-lightning[peft]'")
        require_in_layers(self.settings, f"the {role} {folder.name!r}")

    def fingerprint(self) -> str:
        settings = {
            name: sorted(value, key=str) if isinstance(value, list) else value  # peft writes its sets in any order
            for name, value in self.settings.items()
            if name not in _INCIDENTAL
        }
        size = str(self.file.stat().st_size).encode()
        with self.file.open("rb") as file:  # stored heads name an adapter by its size and its bytes together
            return digest(settings, hashlib.file_digest(file, lambda: hashlib.sha256(size)).hexdigest())

    def apply(self, model: Any, loading_info: dict[str, Any]) -> dict[str, Any]:
        """Put the adapter into `model`. Returns the loading info of both together."""
        from peft import PeftConfig, get_peft_model

        config = PeftConfig.from_pretrained(str(self.file.parent))
        config.inference_mode = True
        if config.task_type != "SEQ_CLS" or model.can_generate():  # only SEQ_CLS needs its own wrapper, for the head
            config.task_type = None
        saved = {name_in_model(name): shape for name, shape in tensor_shapes(self.file).items()}
        shapes = {_WRAPPERS.sub("", name): shape for name, shape in saved.items() if not _COPIES.search(name)}
        not_saved = _resize_embeddings(model, shapes)
        with warnings.catch_warnings(action="ignore"):  # about weights that the loading info lists too
            loaded = get_peft_model(model, config).load_adapter(str(self.file.parent), "default", torch_device="cpu")
        unwrap_saved_modules(model)
        modules = dict(model.named_modules(remove_duplicate=False))
        unknown = {name for name in shapes if name.rpartition(".")[0] not in modules}
        unread = {name_in_model(name) for name in loaded.unexpected_keys if not _COPIES.search(name)}
        missing = {*loading_info["missing_keys"] - shapes.keys(), *map(name_in_model, loaded.missing_keys), *not_saved}
        return {"missing_keys": missing, "unexpected_keys": {*loading_info["unexpected_keys"], *unread, *unknown}}


def name_in_model(saved_name: str) -> str:
    return saved_name.removeprefix("base_model.model.")


def require_in_layers(settings: Mapping[str, Any], owner: str) -> None:
    """Refuse adapters that act outside the model's layers. They need peft's wrapper, and the engine runs without it."""
    kind = getattr(settings.get("peft_type"), "value", settings.get("peft_type"))
    if settings.get("num_virtual_tokens") or settings.get("alora_invocation_tokens") or kind in ("XLORA", "POLY"):
        raise SRSError(f"{owner} is a {kind} adapter that adds or watches tokens, which is not supported")


def unwrap_saved_modules(model: Any) -> None:
    """Replace peft's wrapper around each module that the adapter trained whole, such as a head, with that module."""
    for name, module in list(model.named_modules()):
        if type(module).__name__ == "ModulesToSaveWrapper":
            active = [adapter for adapter in module.active_adapters if adapter in module.modules_to_save]
            is_on = active and not module.disable_adapters
            model.set_submodule(name, module.modules_to_save[active[0]] if is_on else module.original_module)


def _resize_embeddings(model: Any, shapes: dict[str, tuple[int, ...]]) -> set[str]:
    """Make room for the tokens that an adapter added. Returns the weights that grew but are not in the adapter."""
    embeddings = model.get_input_embeddings()
    name = next(name for name, module in model.named_modules() if module is embeddings)
    saved = shapes.get(f"{name}.weight")
    if not saved or saved[0] == embeddings.weight.shape[0]:
        return set()
    before = {name: len(weight) for name, weight in model.named_parameters() if weight.ndim}  # tied ones come once
    model.resize_token_embeddings(saved[0], mean_resizing=False)
    return {name for name, rows in before.items() if len(model.get_parameter(name)) > rows} - shapes.keys()
