"""A model in a folder or on the hub: finding it, naming it by content, loading it and freeing it."""

import hashlib
import json
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from transformers import MODEL_MAPPING, AutoConfig, AutoTokenizer
from transformers.modeling_utils import load_state_dict
from transformers.utils import cached_file
from transformers.utils import logging as transformers_logging

from srs_lightning.errors import SRSError, first_line
from srs_lightning.files import digest

log = logging.getLogger(__name__)

_DTYPES = {
    "auto": "auto",
    **dict.fromkeys(["float32", "fp32"], "float32"),
    **dict.fromkeys(["bfloat16", "bf16"], "bfloat16"),
    **dict.fromkeys(["float16", "fp16"], "float16"),
}
_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_HASHED_BLOCKS, _BLOCK_BYTES = 1024, 65536

_deferred = ContextVar("deferred", default=False)


@contextmanager
def deferred_loading() -> Iterator[None]:
    """Models made in this block load their weights on first use, when the run's settings have all passed."""
    token = _deferred.set(True)
    try:
        yield
    finally:
        _deferred.reset(token)


def loads_at_once() -> bool:
    return not _deferred.get()


@dataclass(frozen=True)
class LoadOptions:
    """How a model is loaded.

    Args:
        dtype: float32, bfloat16, float16 or auto (as saved). By default float32 on a CPU and auto elsewhere.
        device: Where the model runs, such as cuda:1. By default the rank's own device.
        device_map: Spreads the model over devices, as in transformers: auto, or a map of modules.
        attn_implementation: sdpa, eager, or another that transformers knows. By default the model's own.
        trust_remote_code: Whether code that comes with the model may run.
        revision: A branch, tag or commit on the hub.
        compile: Whether torch.compile fuses the model's feed-forward and norm layers.
    """

    dtype: str | None = None
    device: str | None = None
    device_map: str | dict[str, int | str] | None = None
    attn_implementation: str | None = None
    trust_remote_code: bool = False
    revision: str | None = None
    compile: bool = False

    def __post_init__(self) -> None:
        if self.dtype is not None:
            name = str(self.dtype).removeprefix("torch.")
            if name not in _DTYPES:
                raise SRSError(f"dtype must be one of {', '.join(_DTYPES)}, but is {self.dtype!r}")
            object.__setattr__(self, "dtype", _DTYPES[name])
        if self.device is not None:
            if self.device_map is not None:
                raise SRSError("give a device or a device_map, not both")
            try:
                torch.empty(0, device=self.device)
            except (RuntimeError, AssertionError) as error:
                raise SRSError(f"cannot use the device {self.device!r}: {first_line(error)}") from error


class Pretrained:
    """The files of one model. Its configuration and tokenizer are read at once, its weights on demand."""

    def __init__(self, name: str | Path, role: str, options: LoadOptions) -> None:
        self.name = str(Path(name).expanduser()) if str(name).startswith("~") else str(name)
        self.role, self.options = role, options
        self.default_device = torch.device("cuda" if torch.cuda.is_available() else "cpu")
        require_location(self.name, role)
        self._found: dict[str, Path | None] = {}
        self._hub: dict[str, Any] = {"revision": options.revision, "trust_remote_code": options.trust_remote_code}
        with self._explaining_failure():
            self.config: Any = AutoConfig.from_pretrained(self.name, **self._hub)
            self.tokenizer: Any = AutoTokenizer.from_pretrained(self.name, **self._hub)
        if len(self.tokenizer) <= len(self.tokenizer.added_tokens_decoder):
            raise SRSError(f"the {role} {self.name!r} has no tokenizer files")

    @property
    def device(self) -> torch.device:
        return torch.device(self.options.device or self.default_device)

    @property
    def dtype(self) -> torch.dtype:
        name = self.options.dtype or ("float32" if self.device.type == "cpu" else "auto")
        return (self.config.dtype or torch.float32) if name == "auto" else getattr(torch, name)

    @property
    def context_length(self) -> int:
        config = self.config.get_text_config()
        rope = getattr(config, "rope_parameters", None) or {}
        if rope.get("rope_type") == "longrope":  # past this, it rescales positions that are already cached
            return rope.get("original_max_position_embeddings") or config.original_max_position_embeddings
        return getattr(config, "max_position_embeddings", None) or sys.maxsize

    @cached_property
    def fingerprint(self) -> str:
        """Names the weights, wherever they are kept."""
        with self._explaining_failure():
            return files_digest(self._weight_files())

    def identity(self) -> dict[str, str]:
        """All about the files that can change a number."""
        return {"weights": self.fingerprint, **self._description, "dtype": str(self.dtype)}

    @cached_property
    def _description(self) -> dict[str, str]:
        config = json.loads(self._file("config.json").read_bytes())
        for incidental in ("transformers_version", "_name_or_path"):
            config.pop(incidental, None)
        rules = self.find("tokenizer.json")
        return {"config": digest(config), "tokenizer": digest(self.tokenizer.get_vocab(), rules and _hash_file(rules))}

    def load(self, auto_class: Any, **overrides: Any) -> tuple[Any, dict[str, Any]]:
        """The frozen model, and transformers' account of missing and unexpected weights."""
        log.info("Loading the %s %s", self.role, self.name)
        with self._explaining_failure(), _quiet_transformers():
            model, account = auto_class.from_pretrained(
                self.name,
                dtype=self.dtype,
                device_map=self.options.device_map or (None if self.device.type == "cpu" else self.device),
                attn_implementation=self._attention(),
                output_loading_info=True,
                **self._hub,
                **overrides,
            )
        return model.eval().requires_grad_(False), account

    def require_whole(self, account: dict[str, Any]) -> None:
        if missing := sorted(account["missing_keys"]):
            raise SRSError(
                f"the {self.role} {self.name!r} has no weights for {', '.join(missing[:3])}"
                f"{', …' if missing[3:] else ''}, which would be random. Is it another kind of model?"
            )

    def weight_names(self) -> list[str]:
        """The names of the saved tensors, read without loading them."""
        with self._explaining_failure():
            for filename in _WEIGHT_FILES:
                if whole := self.find(filename):
                    return list(load_state_dict(whole, map_location="meta"))
                if index := self.find(f"{filename}.index.json"):
                    return list(json.loads(index.read_bytes())["weight_map"])
        raise SRSError(f"the {self.role} {self.name!r} has no weights")

    def find(self, filename: str) -> Path | None:
        """One of the model's files, if it has it. The hub is asked once for each."""
        if filename not in self._found:
            quietly = {f"_raise_exceptions_for_{kind}": False for kind in ("missing_entries", "connection_errors")}
            path = cached_file(self.name, filename, revision=self.options.revision, **quietly)
            self._found[filename] = Path(path) if path else None
        return self._found[filename]

    def _attention(self) -> str | None:
        """SDPA cannot cap logits as Gemma-2 does. Eager attention computes what was asked for."""
        kind = MODEL_MAPPING.get(type(self.config), None)
        if self.options.attn_implementation == "sdpa" and not getattr(kind, "_supports_sdpa", True):
            log.warning("The %s %s cannot use SDPA, and uses eager attention", self.role, self.name)
            return "eager"
        return self.options.attn_implementation

    def _file(self, filename: str) -> Path:
        if path := self.find(filename):
            return path
        raise SRSError(f"the {self.role} {self.name!r} has no {filename}")

    def _weight_files(self) -> list[Path]:
        for filename in _WEIGHT_FILES:
            if whole := self.find(filename):
                return [whole]
            if index := self.find(f"{filename}.index.json"):
                return [self._file(part) for part in sorted(set(json.loads(index.read_bytes())["weight_map"].values()))]
        raise SRSError(f"the {self.role} {self.name!r} has no weights")

    @contextmanager
    def _explaining_failure(self) -> Iterator[None]:
        try:
            yield
        except SRSError:
            raise
        except Exception as error:  # the loaders raise a dozen unrelated types for a damaged or foreign file
            raise SRSError(f"cannot load the {self.role} {self.name!r}: {first_line(error)}") from error


def require_location(name: str, role: str, filename: str = "config.json") -> None:
    """Refuse a path that holds no model, before it is taken for a hub id and waited for."""
    path = Path(name)
    if path.exists():
        if not (path / filename).is_file():
            raise SRSError(f"the {role} {name!r} is not a folder with a {filename}")
    elif not name or path.is_absolute() or name.startswith(".") or len(path.parts) > 2:
        raise SRSError(f"cannot load the {role} {name!r}: no such folder")


@contextmanager
def _quiet_transformers() -> Iterator[None]:
    """Its load report says that missing weights were made up; we refuse them in our own words."""
    verbosity = transformers_logging.get_verbosity()
    transformers_logging.set_verbosity_error()
    try:
        yield
    finally:
        transformers_logging.set_verbosity(verbosity)


def files_digest(paths: list[Path]) -> str:
    """Names files by their contents. One above 64 MB is sampled at even steps."""
    return digest([_hash_file(path) for path in paths if path.is_file()])


def _hash_file(path: Path) -> str:
    size = path.stat().st_size
    content = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for offset in range(0, size, max(_BLOCK_BYTES, size // _HASHED_BLOCKS)):
            file.seek(offset)
            content.update(file.read(_BLOCK_BYTES))
    return content.hexdigest()
