"""Unloading models, and finding how much memory is free."""

import ctypes
import gc
import platform
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import psutil
import torch

from srs_lightning.engine import launching

# For each version of cgroups: its mount, the files of its limit and its usage, and the statistic of reclaimable memory.
# The keys are the controllers that /proc/self/cgroup lists, which version 2 leaves empty.
_CGROUP_FILES = {
    "": ("", "memory.max", "memory.current", "inactive_file"),
    "memory": ("memory", "memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
}


def forget(owner: object, *cached: str) -> None:
    """Drop the cached properties that hold a model, and free its memory."""
    if names := vars(owner).keys() & cached:
        for name in names:
            delattr(owner, name)
        free_memory()


def free_memory() -> None:
    launching.captured.clear()
    gc.collect()
    if platform.libc_ver()[0] == "glibc":  # it keeps freed blocks of up to 32 MB, as most of a small model's are
        ctypes.CDLL(None).malloc_trim(0)
    if torch.cuda.is_available():
        torch.cuda.empty_cache()


def available_host_memory(root: Path = Path("/")) -> int:
    """The bytes that this process can still take. A container or a SLURM job may allow fewer than the machine has."""
    room = [psutil.virtual_memory().available]
    with suppress(OSError):
        room += _room_in_cgroups(root)
    return max(min(room), 0)


def _room_in_cgroups(root: Path) -> Iterator[int]:
    for line in (root / "proc/self/cgroup").read_text().splitlines():
        _, controllers, path = line.split(":", 2)
        if controllers not in _CGROUP_FILES:
            continue
        mount, limit, usage, reclaimable = _CGROUP_FILES[controllers]
        for group in (Path(path.lstrip("/")), *Path(path.lstrip("/")).parents):
            folder = root / "sys/fs/cgroup" / mount / group
            with suppress(OSError, ValueError):  # a group with no limit has no such file, or says "max"
                statistics = dict(map(str.split, (folder / "memory.stat").read_text().splitlines()))
                used = int((folder / usage).read_text()) - int(statistics.get(reclaimable, 0))
                yield int((folder / limit).read_text()) - used
