"""How and when a model's weights are loaded."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import KW_ONLY, dataclass
from typing import Any

import torch

from srs_lightning.errors import SRSError, first_line

_DTYPES = {
    "auto": "auto",
    **dict.fromkeys(["float32", "fp32"], "float32"),
    **dict.fromkeys(["bfloat16", "bf16"], "bfloat16"),
    **dict.fromkeys(["float16", "fp16"], "float16"),
}

_deferred = ContextVar("deferred", default=False)


@contextmanager
def deferred_loading() -> Iterator[None]:
    """Models made in this block load their weights on first use, so bad settings are refused before then."""
    token = _deferred.set(True)
    try:
        yield
    finally:
        _deferred.reset(token)


def loads_at_once() -> bool:
    return not _deferred.get()


def local_device() -> torch.device:
    """This process's GPU, or else the CPU. Before a Trainer exists, only the launcher's variables give the rank."""
    if not torch.cuda.is_available():
        return torch.device("cpu")
    rank = os.environ.get("LOCAL_RANK") or os.environ.get("SLURM_LOCALID")
    chosen = torch.cuda.is_initialized() and torch.cuda.current_device()  # asking would start CUDA on GPU 0
    return torch.device("cuda", chosen or int(rank or 0) % torch.cuda.device_count())  # a task may see only its own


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
        compile: Whether torch.compile makes each decoding step one graph, or else fuses the MLPs and norms.
        quantization_config: Quantises the model as it loads: one of transformers' configs, or its fields.
        base_model: For a PEFT adapter: its base, if that is not where the adapter says.
        unused_weights: Beginnings of the names of saved weights that may go unread. Any other such is refused.
    """

    dtype: str | None = None
    device: str | None = None
    device_map: str | dict[str, int | str] | None = None
    attn_implementation: str | None = None
    trust_remote_code: bool = False
    revision: str | None = None
    compile: bool = False
    _: KW_ONLY
    quantization_config: dict[str, Any] | None = None
    base_model: str | None = None
    unused_weights: list[str] | None = None

    def __post_init__(self) -> None:
        if self.dtype is not None:
            name = str(self.dtype).removeprefix("torch.")
            if name not in _DTYPES:
                raise SRSError(f"dtype must be one of {', '.join(_DTYPES)}, but is {self.dtype!r}")
            object.__setattr__(self, "dtype", _DTYPES[name])
        if isinstance(self.unused_weights, str):
            object.__setattr__(self, "unused_weights", [self.unused_weights])
        if self.device is not None:
            if self.device_map is not None:
                raise SRSError("give a device or a device_map, not both")
            try:
                torch.empty(0, device=self.device)
            except (RuntimeError, AssertionError) as error:
                raise SRSError(f"cannot use the device {self.device!r}: {first_line(error)}") from error
