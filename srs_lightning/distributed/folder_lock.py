"""A lock that keeps two runs from writing to one folder, and works on NFS."""

import logging
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from filelock import SoftFileLease, Timeout

from srs_lightning.errors import SRSError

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
            renewed = _renewed(path)
            lease.acquire(timeout=2 * _LEASE_SECONDS, cancel_check=lambda: _renewed(path) not in (renewed, None))
    except Timeout:
        raise SRSError(f"another run is using {folder}: wait for it, or choose another --out") from None
    except OSError as error:
        raise SRSError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lease.release()


def _renewed(path: Path) -> int | None:
    try:
        with path.open("rb") as file:  # NFS answers a plain stat from its cache
            return os.fstat(file.fileno()).st_mtime_ns
    except OSError:
        return None
