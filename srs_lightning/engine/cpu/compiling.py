"""Just-in-time compilation of this folder's C files with gcc, which takes about half a second each."""

import ctypes
import logging
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import torch

log = logging.getLogger(__name__)

_COMPILER = "gcc"  # its OpenMP is the one that torch loads on Linux, so both use one pool of threads
_OPTIONS = ("-O3", "-march=native", "-fopenmp", "-fno-math-errno", "-fno-strict-aliasing", "-shared", "-fPIC")


@cache
def compiled(source: str, *options: str) -> Any:
    """The library, or None where it cannot be built. It is not cached on disk, as nodes may differ in CPU."""
    if sys.platform != "linux":
        return None
    if torch.backends.cpu.get_cpu_capability() == "AVX512":
        options += ("-mprefer-vector-width=512",)
    try:
        with tempfile.TemporaryDirectory() as folder:
            paths = [str(Path(__file__).with_name(source)), "-o", built := f"{folder}/kernels.so"]
            subprocess.run([_COMPILER, *_OPTIONS, *options, *paths, "-lm"], capture_output=True, text=True, check=True)
            return ctypes.CDLL(built)
    except (OSError, subprocess.CalledProcessError) as failure:
        log.info("Decoding is slower, since %s did not build: %s", source, getattr(failure, "stderr", failure))
        return None
