"""Top-p filtering on a CPU, where transformers' sort of the vocabulary costs as much as GPT-2 does."""

from ctypes import c_float, c_int64, c_void_p

import numpy as np
import torch
from torch import Tensor

from srs_lightning.engine.cpu.compiling import compiled


def cpu_nucleus(scores: Tensor, top_p: float) -> tuple[Tensor, Tensor]:
    """The float32 scores with −inf outside the nucleus, and the rows where its edge splits a tie."""
    if (library := compiled("nucleus.c")) is None:
        return _by_sorting(scores, top_p)
    scores = scores.contiguous()
    tensors = scores, scores.softmax(-1), torch.empty_like(scores), scores.new_empty(len(scores), dtype=torch.bool)
    addresses = (c_void_p(tensor.data_ptr()) for tensor in tensors)
    library.nucleus(*addresses, *map(c_int64, scores.shape), c_float(1 - top_p), torch.get_num_threads())
    return tensors[2:]


def _by_sorting(scores: Tensor, top_p: float) -> tuple[Tensor, Tensor]:
    """NumPy sorts the values alone, which is several times as fast as torch."""
    ascending = torch.from_numpy(np.sort(scores.numpy()))
    dropped = (ascending.softmax(-1).cumsum(-1)[:, :-1] <= 1 - top_p).sum(-1, keepdim=True)
    least = ascending.gather(-1, dropped)
    splits_a_tie = (dropped > 0) & (ascending.gather(-1, (dropped - 1).clamp(min=0)) == least)
    return scores.masked_fill(scores < least, -torch.inf), splits_a_tie[:, 0]
