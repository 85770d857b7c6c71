"""Clocks, memory and Markdown, for all the benchmarks."""

import ctypes
import json
import platform
import statistics
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import psutil
import torch
import transformers

from srs_lightning.engine.memory import free_memory
from srs_lightning.files import write_json

_FEATURES = ("avx2", "avx512f", "avx512_bf16", "amx_bf16", "bf16")
_M_TRIM_THRESHOLD, _M_MMAP_MAX = -1, -4  # from malloc.h


def now() -> float:
    if torch.cuda.is_available():
        torch.cuda.synchronize()
    return time.perf_counter()


def timed(*words: str) -> float:
    """The seconds that Python takes with these arguments, from its start."""
    start = time.perf_counter()
    subprocess.run([sys.executable, *words], check=True, stdout=sys.stderr)
    return time.perf_counter() - start


def srs(*words: str) -> float:
    return timed("-m", "srs_lightning", *words)


def seconds_to_model(model: Path, *words: str) -> float:
    """Of `srs steer`. It goes on to test the model, which is no more on the clock than a rival's checks are."""
    start = time.time()
    srs("steer", f"--out={model}", *words)
    return model.stat().st_ctime - start


def kept(folder: Path, name: str, make: Callable[[], Any]) -> Any:
    """A JSON value that a second run reads back, so that a time is never that of resuming."""
    if not (path := folder / f"kept/{name}.json").exists():
        write_json(path, make())
    return json.loads(path.read_text())


def rate(work: Callable[[], int]) -> float:
    """Tokens a second, of work that returns how many it made."""
    start = now()
    return work() / (now() - start)


def interleaved(runs: Mapping[Any, Callable[[], float]], rounds: int) -> dict[Any, float]:
    """Each run's median figure. They take turns, so that a slow minute of the machine falls on all alike."""
    figures = [[run() for run in runs.values()] for _ in range(rounds)]
    return dict(zip(runs, map(statistics.median, zip(*figures, strict=True)), strict=True))


def table(header: list[str], rows: Iterable[list[str]]) -> None:
    lines = [f"| {' | '.join(cells)} |" for cells in (header, *rows)]
    print("", lines[0], "|---|" + "--:|" * (len(header) - 1), *lines[1:], sep="\n", flush=True)


def _cpu() -> dict[str, str]:
    with suppress(OSError):
        lines = (line.partition(":") for line in Path("/proc/cpuinfo").read_text().splitlines())
        return {name.strip(): value.strip() for name, _, value in lines}
    return {}


def cpu_features() -> list[str]:
    present = (_cpu().get("flags") or _cpu().get("Features", "")).split()
    return [feature for feature in _FEATURES if feature in present]


def machine() -> str:
    cpu = f"{_cpu().get('model name', platform.machine())} ({', '.join(cpu_features()) or 'features unknown'})"
    device = torch.cuda.get_device_name() if torch.cuda.is_available() else f"{cpu}, {torch.get_num_threads()} threads"
    return f"{device}, torch {torch.__version__}, transformers {transformers.__version__}"


def keep_freed_memory() -> None:
    """From now on glibc reuses large blocks that were freed. It begins with none, as a new process would."""
    free_memory()
    if platform.libc_ver()[0] == "glibc":
        for option, value in ((_M_MMAP_MAX, 0), (_M_TRIM_THRESHOLD, -1)):
            ctypes.CDLL(None).mallopt(option, value)


@contextmanager
def watching_memory() -> Iterator[SimpleNamespace]:
    """The most that the block adds: device memory on a GPU, and on a CPU resident memory that no file backs."""
    peak, process, over = SimpleNamespace(megabytes=0.0), psutil.Process(), threading.Event()
    free_memory()  # or memory that earlier work freed would hide this work's
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        yield peak
        peak.megabytes = (torch.cuda.max_memory_allocated() - before) / 1e6
        return

    def resident() -> int:
        memory = process.memory_info()
        return memory.rss - getattr(memory, "shared", 0)

    def watch() -> None:
        while not over.wait(0.005):
            peak.megabytes = max(peak.megabytes, (resident() - before) / 1e6)

    before, watcher = resident(), threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        over.set()
        watcher.join()
