"""The files in one folder or hub repository: finding them, reading tensors from them and naming them by content."""

import hashlib
import json
import logging
import re
import time
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from huggingface_hub import get_cached_repo_tree, resolve_revision, try_to_load_from_cache
from huggingface_hub.errors import CachedRepoTreeNotFoundError
from transformers.modeling_utils import load_state_dict
from transformers.utils import cached_file

from srs_lightning.errors import SRSError
from srs_lightning.files import digest, user_cache, write_atomically

log = logging.getLogger(__name__)

_WEIGHT_FILES = ("model.safetensors", "pytorch_model.bin")
_SAMPLED_BLOCKS, _BLOCK_BYTES = 1024, 65536
_LARGE_BYTES = 64 << 20
_SHA256, _COMMIT = re.compile("[0-9a-f]{64}"), re.compile("[0-9a-f]{40}")


class Folder:
    """A local folder or a hub repository. Error messages call it by its `role`, such as "policy"."""

    def __init__(self, name: str, role: str, revision: str | None = None) -> None:
        self.name, self._revision, self._role = name, revision, role
        self._paths: dict[str, Path | None] = {}

    @cached_property
    def revision(self) -> str | None:
        """One commit, so that all files belong together and the hub is not asked about cached ones."""
        if not Path(self.name).exists():
            with suppress(Exception):  # fetching a file then fails too, and transformers says better why
                return resolve_revision(self.name, revision=self._revision).resolved
        return self._revision

    def find(self, *filenames: str) -> Path | None:
        """The first of these files that is there."""
        return next(filter(None, map(self._fetch, filenames)), None)

    def _fetch(self, filename: str) -> Path | None:
        if filename not in self._paths:
            path = cached_file(
                self.name,
                filename,
                revision=self.revision,
                local_files_only=self._listed is not None and filename not in self._listed,
                _raise_exceptions_for_missing_entries=False,
                _raise_exceptions_for_connection_errors=False,
            )
            self._paths[filename] = Path(path) if path else None
        return self._paths[filename]

    @cached_property
    def _listed(self) -> set[str] | None:
        """The pinned commit's files, if the hub's cache lists them. Asking for a missing one costs a round trip."""
        if _COMMIT.fullmatch(self.revision or "") and not Path(self.name).exists():
            with suppress(CachedRepoTreeNotFoundError):
                return {file.path for file in get_cached_repo_tree(self.name, revision=self.revision)}
        return None

    def file(self, *filenames: str) -> Path:
        if path := self.find(*filenames):
            return path
        raise SRSError(f"the {self._role} {self.name!r} has no {filenames[0]}")

    def json(self, filename: str) -> dict[str, Any]:
        """The content of a JSON file, or an empty dict if there is no such file."""
        return json.loads(path.read_bytes()) if (path := self.find(filename)) else {}

    @cached_property
    def weight_map(self) -> dict[str, str]:
        """The name of the file that holds each tensor. No shard is fetched for it."""
        for filename in _WEIGHT_FILES:
            if whole := self.find(filename):
                return dict.fromkeys(tensor_shapes(whole), filename)
            if index := self.json(f"{filename}.index.json"):
                return index["weight_map"]
        return {}

    @property
    def shard_names(self) -> list[str]:
        return sorted(set(self.weight_map.values()))

    def weight_files(self) -> list[Path]:
        if not self.weight_map:
            raise SRSError(f"the {self._role} {self.name!r} has no weights")
        return [self.file(part) for part in self.shard_names]


def local_weight_files(name: str) -> list[Path]:
    """The weight files in a model's folder or in the hub's cache, if there are any. The hub is never asked."""
    config = Path(name) / "config.json" if Path(name).is_dir() else try_to_load_from_cache(name, "config.json")
    is_found = isinstance(config, str | Path) and Path(config).is_file()
    return Folder(str(Path(str(config)).parent), "model").weight_files() if is_found else []


def expanded(name: str | Path) -> str:
    """A hub id as it is, and a path with its ~ spelt out."""
    return str(Path(name).expanduser()) if str(name).startswith("~") else str(name)


def tensor_shapes(path: Path) -> dict[str, tuple[int, ...]]:
    return {name: tuple(tensor.shape) for name, tensor in load_state_dict(path, map_location="meta").items()}


def require_location(name: str, role: str, filename: str = "config.json") -> None:
    """Refuse a path that holds no model, before it is taken for a hub id and waited for."""
    path = Path(name)
    if path.exists():
        if not (path / filename).is_file():
            raise SRSError(f"the {role} {name!r} is not a folder with a {filename}")
    elif not name or path.is_absolute() or name.startswith(".") or len(path.parts) > 2:
        raise SRSError(f"cannot load the {role} {name!r}: no such folder")


def files_digest(paths: list[Path], sampled: bool = False) -> str:
    """One digest of the contents of several files."""
    return digest([hash_file(path, sampled) for path in paths if path.is_file()])


def hash_file(path: Path, sampled: bool = False) -> str:
    """A digest of every byte, or with `sampled` of about 64 MB at even steps.

    Heads and stores that earlier releases wrote name their policy by the sampled digest, which is only for them.
    """
    size = path.stat().st_size
    if size > _LARGE_BYTES and not sampled:
        return _sha256_of_large_file(path)
    content = hashlib.sha256(str(size).encode())
    with path.open("rb") as file:
        for offset in range(0, size, max(_BLOCK_BYTES, size // _SAMPLED_BLOCKS)):
            file.seek(offset)
            content.update(file.read(_BLOCK_BYTES))
    return content.hexdigest()


def _sha256_of_large_file(path: Path) -> str:
    """The hub's cache names a file by its SHA-256. That of any other file is remembered until it is written to."""
    target = path.readlink() if path.is_symlink() else path
    if target.parent.name == "blobs" and _SHA256.fullmatch(target.name):
        return target.name
    stat = path.stat()  # unlike the time of modification, the time of change cannot be set back
    record = user_cache() / "digests" / digest(str(path.resolve()), stat.st_size, stat.st_mtime_ns, stat.st_ctime_ns)
    with suppress(OSError):
        return record.read_text()
    log.info("Taking the fingerprint of %s (once)", path)
    is_settled = time.time() - stat.st_ctime > 2  # on a coarse clock, a further write could get the same time
    with path.open("rb") as file:
        sha256 = hashlib.file_digest(file, "sha256").hexdigest()
    if is_settled:
        with suppress(SRSError):  # a cache that cannot be written to costs only time
            write_atomically(record, sha256)
    return sha256
