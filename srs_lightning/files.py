"""Writing files so that a kill or a full disk never leaves half of one, and naming things by content."""

import hashlib
import json
import logging
import os
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any

from platformdirs import user_cache_path

from srs_lightning.errors import SRSError

log = logging.getLogger(__name__)


def digest(*parts: Any) -> str:
    """A short, stable name for JSON-like values."""
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()[:16]


def seed_from(*parts: Any) -> int:
    """A random seed that depends on the parts alone, never on batch, rank or order of work."""
    return int(digest(*parts), 16) >> 1


def user_cache() -> Path:
    """The folder for what can be made again, and belongs to no run."""
    return Path(os.environ.get("SRS_CACHE") or user_cache_path("srs-lightning")).expanduser()


def write_atomically(path: Path, content: str | bytes | memoryview) -> None:
    """Replace `path` with `content`, or leave it as it was."""
    with _staged(path, content) as partial:
        partial.replace(path)


def write_once(path: Path, content: str | bytes) -> None:
    """Make `path` whole or not at all. Of several writers the first wins, so that a file never changes once read."""
    with _staged(path, content) as partial:
        try:
            path.hardlink_to(partial)
        except OSError:
            if not is_there(path):  # a file system without hard links
                partial.replace(path)
    remove_partial_files(path)  # of writers that were killed, or came later


def remove_partial_files(path: Path) -> None:
    """Delete the hidden files in which unfinished writes to `path` were staged."""
    for leftover in path.parent.glob(f".{path.name}.*.partial"):
        leftover.unlink(missing_ok=True)


def is_there(path: Path) -> bool:
    """Whether `path` exists, even if another node has just made it.

    NFS remembers that a name was missing, and asks again once the folder is opened.
    """
    if path.exists():
        return True
    if path.parent == path or not is_there(path.parent):
        return False
    with suppress(OSError):
        os.scandir(path.parent).close()
    return path.exists()


@contextmanager
def _staged(path: Path, content: str | bytes | memoryview) -> Iterator[Path]:
    """Write `content` to a hidden file beside `path`, which is removed when the block ends."""
    partial = path.with_name(f".{path.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        try:
            with partial.open("wb") as file:
                file.write(content.encode() if isinstance(content, str) else content)
                file.flush()
                os.fsync(file.fileno())
            yield partial
        finally:
            partial.unlink(missing_ok=True)
    except OSError as error:
        raise SRSError(f"cannot write {path}: {error.strerror}. Finished work is kept") from error


def write_json(path: Path, value: Any) -> None:
    write_atomically(path, json.dumps(value, indent=2, ensure_ascii=False, allow_nan=False) + "\n")


def write_json_lines(path: Path, rows: Iterable[Any]) -> None:
    # ASCII escapes keep characters such as U+2028 from looking like line ends to other readers.
    write_atomically(path, "".join(json.dumps(row, allow_nan=False) + "\n" for row in rows))


def set_aside(folder: Path, names: Iterable[str], reason: str) -> None:
    """Move what a run with other settings left in `folder` to `earlier/<n>/`, and say so."""
    if present := [name for name in names if (folder / name).exists()]:
        numbered = (folder / "earlier" / str(number) for number in count(1))
        target = next(path for path in numbered if not path.exists())
        target.mkdir(parents=True)
        for name in present:
            (folder / name).rename(target / name)
        log.warning("%s, so its files were moved to %s", reason, target)


def read_json_lines(path: Path) -> list[Any]:
    try:
        return [json.loads(line) for line in path.read_bytes().splitlines() if line.strip()]
    except (OSError, ValueError) as error:
        raise SRSError(f"cannot read {path}: {error}") from error


def read_versioned_json(path: Path, version: int) -> dict[str, Any]:
    """Read one of our JSON files, refusing a format newer than `version`."""
    try:
        content = json.loads(path.read_bytes())
    except (OSError, ValueError) as error:
        raise SRSError(f"cannot read {path}: {error}") from error
    require_format(content, version, path)
    return content


def require_format(content: Any, version: int, source: object) -> None:
    saved = content.get("format_version") if isinstance(content, dict) else None
    if not isinstance(saved, int):
        raise SRSError(f"{source} was not written by srs-lightning: it has no format_version")
    if saved > version:
        raise SRSError(f"{source} has format version {saved}, and this release reads up to {version}: upgrade it")
