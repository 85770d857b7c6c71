"""Batched host-device copies that avoid synchronising where they can."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor


def upload(values: ArrayLike | Tensor, device: torch.device) -> Tensor:
    """A non-blocking copy to the device. The source may be reused at once, since CUDA stages pageable memory."""
    tensor = values if isinstance(values, Tensor) else torch.from_numpy(np.array(values))
    return tensor.to(device, non_blocking=device.type not in ("cpu", "mps"))


def upload_all(arrays: dict[str, np.ndarray], device: torch.device) -> dict[str, Tensor]:
    """Upload arrays of one dtype in a single copy."""
    joined = upload(np.concatenate([array.ravel() for array in arrays.values()]), device)
    parts = joined.split([array.size for array in arrays.values()])
    return {name: part.view(array.shape) for (name, array), part in zip(arrays.items(), parts, strict=True)}


def download(*tensors: Tensor) -> list[Tensor]:
    """The tensors on the CPU, with one device sync. They are copied as fp32, which holds any token id exactly."""
    away = [tensor for tensor in tensors if not tensor.is_cpu]
    if not away:
        return list(tensors)
    joined = torch.cat([upload(tensor, away[0].device).flatten().float() for tensor in away]).cpu()
    parts = iter(joined.split([tensor.numel() for tensor in away]))
    return [tensor if tensor.is_cpu else next(parts).view(tensor.shape).to(tensor.dtype) for tensor in tensors]
