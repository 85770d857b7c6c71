"""A model or an adapter in a folder or on the hub: naming it by content and loading it."""

import logging
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, NamedTuple

import torch
from safetensors import safe_open
from transformers import MODEL_MAPPING, AutoConfig, AutoTokenizer
from transformers.dynamic_module_utils import get_relative_imports
from transformers.modeling_utils import load_state_dict
from transformers.quantizers import AutoQuantizationConfig
from transformers.utils import logging as transformers_logging

from srs_lightning.errors import SRSError, first_line
from srs_lightning.files import digest
from srs_lightning.models import adapters
from srs_lightning.models.folder import Folder, expanded, files_digest, hash_file, require_location, tensor_shapes
from srs_lightning.models.loading import LoadOptions, local_device
from srs_lightning.models.source import CRITIC, ModelSource, tokenizer_digest

log = logging.getLogger(__name__)

_TOKENIZER_FILES = ("tokenizer.json", "tokenizer.model", "spiece.model", "vocab.json", "vocab.txt")


class SavedTensor(NamedTuple):
    """Where a tensor is saved. Its file is fetched only when `path` is asked for."""

    folder: Folder
    filename: str
    name: str

    @property
    def path(self) -> Path:
        return self.folder.file(self.filename)

    def read(self) -> torch.Tensor:
        if self.path.suffix != ".safetensors":
            return load_state_dict(self.path)[self.name].clone()
        with safe_open(self.path, "pt") as file:
            return file.get_tensor(self.name).clone()


class Pretrained(ModelSource):
    """The files of one model. `tokenizer` is a loaded one, or where to find one, in place of the model's own.

    `_named` is the folder that the user named, and `_base` the one with the base weights. They differ for an adapter.
    """

    def __init__(self, name: str | Path, role: str, options: LoadOptions, tokenizer: Any = None) -> None:
        self.name, self.role, self.options = expanded(name), role, options
        self.default_device = local_device()
        self._stamps: list[tuple[int, int]] | None = None  # each weight file's size and time, when first read
        if not (Path(self.name) / adapters.CONFIG).is_file():
            require_location(self.name, role)
        self._named = Folder(self.name, role, options.revision)
        with self._explaining_failure():
            self._adapter = adapters.Adapter(self._named, role) if self._named.find(adapters.CONFIG) else None
            self._base = self._find_base()
            self.config = AutoConfig.from_pretrained(self._base.name, **self._hub(self._base))
            self.tokenizer, self._tokenizer_folder = self._find_tokenizer(tokenizer)
            self._quantization: Any = options.quantization_config
            if isinstance(self._quantization, dict):
                self._quantization = AutoQuantizationConfig.from_dict(dict(self._quantization))
        self.kind = "files" if self._adapter is None else "adapter"
        if len(self.tokenizer) <= len(self.tokenizer.added_tokens_decoder):
            raise SRSError(f"the {role} {self.name!r} has no tokenizer files")

    @property
    def device(self) -> torch.device:
        return torch.device(self.options.device or self.default_device)

    @property
    def dtype(self) -> torch.dtype:
        name = self.options.dtype or ("float32" if self.device.type == "cpu" else "auto")
        return (self.config.dtype or torch.float32) if name == "auto" else getattr(torch, name)

    @cached_property
    def fingerprint(self) -> str:
        return self._with_adapter(self._weights)

    @cached_property
    def sampled_fingerprint(self) -> str:
        return self._with_adapter(files_digest(self.weight_files(), sampled=True))

    def identity(self) -> dict[str, Any]:
        identity = {"weights": self._weights, **self._description, "dtype": str(self.dtype)}
        if self._quantization is not None:
            settings = self._quantization.to_dict()
            identity["quantization"] = digest({name: str(value) for name, value in settings.items()})
        return identity

    def load(self, auto_class: Any, **overrides: Any) -> tuple[Any, dict[str, Any]]:
        log.info("Loading the %s %s", self.role, self.name)
        if self._quantization is not None:
            overrides["quantization_config"] = self._quantization
        if "USE_HUB_KERNELS" not in os.environ:  # they need the network, and replace the layers that the engine runs
            overrides["use_kernels"] = False
        with self._explaining_failure(), _quiet_transformers():
            model, loading_info = auto_class.from_pretrained(
                self._base_alone.name,
                dtype=self.dtype,
                device_map=self.options.device_map or (None if self.device.type == "cpu" else self.device),
                attn_implementation=self._attention(),
                output_loading_info=True,
                **self._hub(self._base),
                **overrides,
            )
            if self._adapter is not None:
                loading_info = self._adapter.apply(model, loading_info)
            self._require_same_files()
        return model.eval().requires_grad_(False), loading_info

    def listed_ends(self) -> int | list[int] | None:
        with self._explaining_failure():
            filename = "generation_config.json"
            return (self._named.json(filename) or self._base.json(filename)).get("eos_token_id")

    def weight_files(self) -> list[Path]:
        with self._explaining_failure():
            return self._base.weight_files()

    def find(self, filename: str) -> Path | None:
        return self._named.find(filename) or self._base.find(filename)

    def saved_tensors(self) -> dict[str, SavedTensor]:
        """Where each tensor is, with the adapter's and those of a value head that has a file to itself."""
        with self._explaining_failure():
            if not self._base.weight_map:
                raise SRSError(f"the {self.role} {self.name!r} has no weights")
            saved = {name: SavedTensor(self._base, file, name) for name, file in self._base.weight_map.items()}
            for path in filter(None, [self._adapter.file if self._adapter else None, self.value_head_file]):
                for name in tensor_shapes(path):
                    saved[adapters.name_in_model(name)] = SavedTensor(self._named, path.name, name)
        return saved

    @property
    def value_head_file(self) -> Path | None:
        """A file that holds only a value head. LLaMA-Factory calls it value_head, and TRL names it as a whole model."""
        apart = [] if self._named is self._base else ["model.safetensors", "pytorch_model.bin"]
        path = self._named.find("value_head.safetensors", "value_head.bin", *apart)
        return path if path and _is_value_head(tensor_shapes(path)) else None

    def saved_config(self) -> dict[str, Any]:
        """config.json as it was saved, with none of transformers' defaults."""
        return self._named.json("config.json") or self._base.json("config.json")

    @cached_property
    def _weights(self) -> str:
        paths = self.weight_files()
        self._require_same_files()
        return files_digest(paths)

    def _with_adapter(self, weights: str) -> str:
        self._require_same_files()
        return weights if self._adapter is None else digest(weights, self._adapter.fingerprint())

    def _require_same_files(self) -> None:
        """The weights are fingerprinted and loaded at different times, between which a trainer may save over them."""
        paths = [*map(self._base.file, self._base.shard_names), *([self._adapter.file] if self._adapter else [])]
        stamps = [(stat.st_size, stat.st_mtime_ns) for stat in map(Path.stat, paths)]
        if self._stamps not in (None, stamps):
            raise SRSError(f"the weights of the {self.role} {self.name!r} have changed on disk: open it again")
        self._stamps = stamps

    @cached_property
    def _description(self) -> dict[str, Any]:
        """Digests of the configuration, the tokenizer and any code."""
        config = self._base.json("config.json")
        for incidental in ("transformers_version", "_name_or_path"):
            config.pop(incidental, None)
        if self._tokenizer_folder is None:
            tokenizer = tokenizer_digest(self.tokenizer)
        else:
            rules = self._tokenizer_folder.find("tokenizer.json", "tokenizer.model")
            tokenizer = digest(self.tokenizer.get_vocab(), rules and hash_file(rules))
        described: dict[str, Any] = {"config": digest(config), "tokenizer": tokenizer}
        for token in ("bos_token", "eos_token"):  # a template prints the tokenizer's, which the config may not name
            printed = getattr(self.tokenizer, f"{token}_id")
            listed = getattr(self.config.get_text_config(), f"{token}_id", None)
            listed = listed if isinstance(listed, list) else [listed]
            if token in str(self.tokenizer.chat_template) and printed not in listed:
                described[token] = printed
        return described | ({"code": code} if (code := self._code_digest()) else {})

    def _code_digest(self) -> str | None:
        """A digest of the Python modules that come with the model, and of those that they import."""
        classes = getattr(self.config, "auto_map", None)
        if not (self.options.trust_remote_code and classes):
            return None
        paths = []
        for reference in classes.values():
            repository, _, name = str(reference).rpartition("--")
            folder = Folder(repository, self.role) if repository else self._base
            pending = [name.rpartition(".")[0]]
            while pending:
                if (path := folder.find(f"{pending.pop()}.py")) and path not in paths:
                    paths.append(path)
                    pending += get_relative_imports(path)
        return files_digest(sorted(paths, key=lambda path: path.name))

    def _find_base(self) -> Folder:
        """As in transformers, a folder that holds a whole model beside its adapter is the adapter's base."""
        given = self.options.base_model
        if self._adapter is None:
            if given is not None:
                raise SRSError(f"base_model is for PEFT adapters, and the {self.role} {self.name!r} is none")
            return self._named
        is_whole = (Path(self.name) / "config.json").is_file() and not _is_value_head(self._named.weight_map)
        if given is None and is_whole:
            return self._named
        name = expanded(given or self._adapter.settings.get("base_model_name_or_path") or "")
        try:
            require_location(name, "base model")
        except SRSError as error:
            raise SRSError(f"{error}. It is the base of the adapter {self.name!r}: set base_model") from None
        base = Folder(name, "base model", None if given else self._adapter.settings.get("revision"))
        if base.find(adapters.CONFIG):
            raise SRSError(f"the base of the adapter {self.name!r} holds an adapter too: merge that one first")
        return base

    def _find_tokenizer(self, given: Any) -> tuple[Any, Folder | None]:
        """The tokenizer, and its folder unless it was given as a loaded one."""
        if not isinstance(given, str | Path | None):
            return given, None
        if given is not None:
            folder = Folder(expanded(given), "tokenizer")
        else:
            folder = self._named if self._named is self._base or self._named.find(*_TOKENIZER_FILES) else self._base
        config = {"config": self.config} if folder is self._named and self._adapter else {}
        return AutoTokenizer.from_pretrained(folder.name, **self._hub(folder), **config), folder

    @cached_property
    def _base_alone(self) -> Any:
        """The base in a folder with no adapter, beside which transformers would not report its missing weights."""
        if self._adapter is None or self._base is not self._named:
            return self._base
        links = TemporaryDirectory(prefix="base_")
        for path in Path(self.name).iterdir():
            if path.name != adapters.CONFIG:
                (Path(links.name) / path.name).symlink_to(path.absolute())
        return links

    def _hub(self, folder: Folder) -> dict[str, Any]:
        return {"revision": folder.revision, "trust_remote_code": self.options.trust_remote_code}

    def _attention(self) -> str | None:
        """The attention to load with. SDPA cannot soft-cap attention logits, so a model such as Gemma-2 gets eager."""
        kind, asked = MODEL_MAPPING.get(type(self.config), None), self.options.attn_implementation
        # Older transformers gives such a model SDPA all the same, and drops the cap in silence.
        is_capped = getattr(self.config.get_text_config(), "attn_logit_softcapping", None) is not None
        if asked == "sdpa" and (is_capped or not getattr(kind, "_supports_sdpa", True)):
            log.warning("The %s %s cannot use SDPA, and uses eager attention", self.role, self.name)
            return "eager"
        return asked or ("eager" if is_capped else None)

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except SRSError:
            raise
        except Exception as error:  # the loaders raise a dozen unrelated types for a damaged or foreign file
            raise SRSError(f"cannot load the {self.role} {self.name!r}: {first_line(error)}") from error


def _is_value_head(names: Iterable[str]) -> bool:
    return all(name.startswith(CRITIC) for name in names)


@contextmanager
def _quiet_transformers() -> Iterator[None]:
    """Its load report says that missing weights were made up; we refuse them in our own words."""
    verbosity = transformers_logging.get_verbosity()
    transformers_logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers_logging.set_verbosity(verbosity)
