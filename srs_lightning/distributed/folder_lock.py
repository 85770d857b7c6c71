"""A lock that keeps two commands from writing to one folder and works on NFS, and writing a new folder under it."""

import glob
import logging
import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLease, Timeout
from safetensors import SafetensorError

from srs_lightning.errors import SRSError, first_line

log = logging.getLogger(__name__)

_LEASE_SECONDS = 30.0


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Keep any other run out of `folder`, by a lease that is renewed every second and so needs no `flock`."""
    path = folder / ".locks" / "owner"
    lease = SoftFileLease(path, lease_duration=_LEASE_SECONDS, heartbeat_interval=min(1, _LEASE_SECONDS / 4))
    try:
        try:
            lease.acquire(timeout=0.2)  # enough if the owner was killed on this machine
        except Timeout:
            log.info("Waiting up to %.0f s to see if the last run in %s is alive", _LEASE_SECONDS, folder)
            seen = _last_renewal(path)  # if this changes, the owner is alive, and there is no need to wait on
            lease.acquire(timeout=2 * _LEASE_SECONDS, cancel_check=lambda: _last_renewal(path) not in (seen, None))
    except Timeout:
        raise SRSError(f"another run is using {folder}: wait for it, or choose another --out") from None
    except OSError as error:
        raise SRSError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lease.release()


def require_empty(folder: Path) -> Path:
    """Refuse a folder that holds anything. Returns its full path."""
    folder = folder.expanduser().resolve()
    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise SRSError(f"{folder} exists already: choose another folder")
    return folder


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """An empty folder that becomes `folder` if all goes well. It lies in a hidden one, which also holds its lock."""
    hidden = folder.with_name(f".{folder.name}.{uuid.uuid4().hex[:8]}.partial")
    try:
        for leftover in folder.parent.glob(f".{glob.escape(folder.name)}.{'[0-9a-f]' * 8}.partial"):
            with owning(leftover):  # raises if that command is still running, and was not killed
                log.info("Removing %s, which an interrupted command left", leftover)
            shutil.rmtree(leftover)
        with owning(hidden):
            partial = hidden / "export"
            partial.mkdir()
            yield partial
            mode = partial.stat().st_mode & 0o666  # by the user's umask, whereas safetensors lets only the owner read
            for path in filter(Path.is_file, partial.rglob("*")):
                path.chmod(mode)
            partial.replace(folder)
    except (OSError, SafetensorError) as error:
        raise SRSError(f"cannot write {folder}: {first_line(error)}") from error
    finally:
        shutil.rmtree(hidden, ignore_errors=True)


def _last_renewal(path: Path) -> int | None:
    try:
        with path.open("rb") as file:  # NFS answers a plain stat from its cache
            return os.fstat(file.fileno()).st_mtime_ns
    except OSError:
        return None
