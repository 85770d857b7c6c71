"""Host-device copies that are few, and do not wait for the device."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def upload(values: ArrayLike | Tensor, device: torch.device) -> Tensor:
    """A non-blocking copy to the device. The source may be reused at once, since CUDA stages pageable memory."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    return tensor if tensor.device == device else tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


def joined(values: Sequence[Any]) -> tuple[list[Tensor], Callable[[list[Tensor]], list[Tensor]]]:
    """Buffers to upload, and the function that makes a tensor for each of `values` from their copies.

    The NumPy arrays of one dtype share a buffer, and each tensor is its own.
    """
    arrays: dict[np.dtype, list[int]] = {}
    for index, each in enumerate(values):
        if isinstance(each, np.ndarray):
            arrays.setdefault(each.dtype, []).append(index)
    tensors = [index for index, each in enumerate(values) if isinstance(each, Tensor)]

    def split(copies: list[Tensor]) -> list[Tensor]:
        found = dict(zip(tensors, copies[len(arrays) :], strict=True))
        for group, copy in zip(arrays.values(), copies, strict=False):
            parts = copy.split_with_sizes([values[index].size for index in group])
            for index, part in zip(group, parts, strict=True):
                found[index] = part if values[index].ndim == 1 else part.view(values[index].shape)
        return [found[index] for index in range(len(values))]

    flat = [torch.from_numpy(np.concatenate([values[index].ravel() for index in group])) for group in arrays.values()]
    return flat + [values[index] for index in tensors], split
