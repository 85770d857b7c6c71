"""Reading the checkpoints of `srs fit`."""

from pathlib import Path
from typing import Any

import torch

from srs_lightning.errors import SRSError
from srs_lightning.files import require_format

FORMAT_VERSION = 1


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """A checkpoint of `srs fit`, with its tensors mapped and not read. Our own records are under `srs`."""
    if not Path(path).is_file():
        raise SRSError(f"cannot read the checkpoint {path}: no such file")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except Exception as error:  # torch.load raises a different type for each kind of damage
        raise SRSError(f"cannot read the checkpoint {path}: it is damaged, or is no checkpoint of `srs fit`") from error
    require_format(checkpoint.get("srs") if isinstance(checkpoint, dict) else None, FORMAT_VERSION, path)
    return checkpoint
