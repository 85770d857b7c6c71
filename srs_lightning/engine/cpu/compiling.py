"""Just-in-time compilation of this folder's C files with gcc, and a cache of the libraries on disk."""

import ctypes
import logging
import os
import subprocess
import sys
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

import torch

from srs_lightning.errors import SRSError
from srs_lightning.files import digest, user_cache, write_atomically

log = logging.getLogger(__name__)

_COMPILER = "gcc"  # its OpenMP is the one that torch loads on Linux, so both use one pool of threads
_OPTIONS = ("-O3", "-march=native", "-fopenmp", "-fno-math-errno", "-fno-strict-aliasing", "-shared", "-fPIC")


@cache
def compiled(source: str, *options: str) -> Any:
    """The library, or None where it cannot be built."""
    if sys.platform != "linux":
        return None
    if torch.backends.cpu.get_cpu_capability() == "AVX512":
        options += ("-mprefer-vector-width=512",)
    code, command = Path(__file__).with_name(source), [_COMPILER, *_OPTIONS, *options]
    try:
        # Nodes may share a home folder and differ in CPU. -### prints gcc's version, and what -march=native means here.
        sources = [file.read_text() for file in sorted(code.parent.glob("*.[ch]"))]  # one may include another
        key = digest(sources, _run(*command, "-###", "-E", "-x", "c", os.devnull))
        kept = user_cache() / "kernels" / f"{code.stem}-{key}.so"
        with suppress(OSError):
            return ctypes.CDLL(str(kept))
        with tempfile.TemporaryDirectory() as folder:
            _run(*command, str(code), "-o", built := f"{folder}/kernels.so", "-lm")
            with suppress(SRSError):  # the cache may be read-only
                write_atomically(kept, Path(built).read_bytes())
            return ctypes.CDLL(built)
    except (OSError, subprocess.CalledProcessError) as failure:
        log.info("Decoding is slower, since %s did not build: %s", source, getattr(failure, "stderr", failure))
        return None


def _run(*command: str) -> str:
    return subprocess.run(command, capture_output=True, text=True, check=True).stderr
