"""Moving numbers between the host and a device: many in one copy, and without waiting where that is possible."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def upload(values: ArrayLike, device: torch.device) -> Tensor:
    """A blocking copy would first wait for all that the device has queued. CUDA stages the source before it returns."""
    return torch.from_numpy(np.array(values)).to(device, non_blocking=device.type != "mps")


def upload_all(arrays: dict[str, np.ndarray], device: torch.device) -> dict[str, Tensor]:
    """Arrays of one type, in one copy."""
    joined = upload(np.concatenate([array.ravel() for array in arrays.values()]), device)
    parts = joined.split([array.size for array in arrays.values()])
    return {name: part.view(array.shape) for (name, array), part in zip(arrays.items(), parts, strict=True)}
