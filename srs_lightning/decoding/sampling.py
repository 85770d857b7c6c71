"""Temperature, top-k and top-p sampling, with a random stream for each sequence so that batching changes no draw."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from transformers import TopKLogitsWarper, TopPLogitsWarper

from srs_lightning.engine.cpu.nucleus import cpu_nucleus
from srs_lightning.engine.launching import upload
from srs_lightning.errors import require_positive, require_within

_BLOCK = 256  # `best_token` finds the best block of so many scores, and then the best score in it


@dataclass(frozen=True)
class Sampling:
    """Sample from softmax(scores / temperature), cut to the `top_k` best and the `top_p` nucleus if they are set."""

    temperature: float = 1.0
    top_k: int | None = None
    top_p: float | None = None

    def __post_init__(self) -> None:
        require_positive(**vars(self))
        require_within(0, 1, top_p=self.top_p)

    def draw(self, scores: Tensor, streams: Sequence[np.random.Generator]) -> Tensor:
        """One index for each row of `scores`, each from that row's random stream."""
        return self.choose(scores, upload(self.noise(streams, scores.shape[-1]), scores.device))

    def noise(self, streams: Sequence[np.random.Generator], size: int) -> np.ndarray:
        """Gumbel noise for choosing among `size` indices. The host draws it, so a seed means the same on any device."""
        width = math.isqrt(size - 1) + 1
        blocks = math.ceil(size / width)
        return np.stack([stream.gumbel(size=blocks + width) for stream in streams], dtype=np.float32)

    def choose(self, scores: Tensor, noise: Tensor) -> Tensor:
        """`draw` as tensor code alone.

        It draws a block of about √V indices, then one index in it, each by the Gumbel-max trick. That takes
        2√V random numbers in place of V. Inverting the CDF would take one, but rounding in a sum over the whole
        vocabulary would then change draws from the tail whenever the batch changed.
        """
        scores = self._filtered(scores)
        width = math.isqrt(scores.shape[-1] - 1) + 1
        block_probs = _by_block(scores.softmax(-1), width, torch.sum)  # (rows, blocks)
        block_noise, index_noise = noise.split([block_probs.shape[1], width], -1)
        return _best_in_block(scores, (block_probs.log() + block_noise).argmax(-1), width, index_noise)

    @property
    def cuts(self) -> bool:
        """Whether top-k or top-p truncates the distribution."""
        return self.top_k is not None or self.top_p is not None

    def log_probs(self, scores: Tensor) -> Tensor:
        """The distribution that `draw` draws from."""
        return self._filtered(scores).log_softmax(-1)

    def _filtered(self, scores: Tensor) -> Tensor:
        if self.temperature != 1:
            scores = scores / self.temperature
        if self.top_k is not None:
            scores = TopKLogitsWarper(self.top_k)(None, scores)
        if self.top_p is not None:
            scores = nucleus(scores, self.top_p)
        return scores


def nucleus(scores: Tensor, top_p: float) -> Tensor:
    """As transformers' top-p filter, which also decides among tokens that tie at the edge."""
    warp = TopPLogitsWarper(top_p)
    if not scores.is_cpu or scores.dtype != torch.float32 or scores.requires_grad or torch.compiler.is_compiling():
        return warp(None, scores)
    kept, splits_a_tie = cpu_nucleus(scores, top_p)
    if splits_a_tie.any():
        kept[splits_a_tie] = warp(None, scores[splits_a_tie])
    return kept


def best_token(scores: Tensor) -> Tensor:
    """As argmax, which on a CPU is several times as slow as the maximum itself."""
    if not scores.is_cpu or scores.shape[-1] <= _BLOCK:
        return scores.argmax(-1)
    return _best_in_block(scores, _by_block(scores, _BLOCK, torch.amax).argmax(-1), _BLOCK)


def top_tokens(logits: Tensor, count: int) -> Tensor:
    """The best tokens of each row, best first. Ties go to the lowest id, as in argmax: bf16 has many ties."""
    count = min(count, logits.shape[-1])
    best, tokens = logits.topk(min(count + 1, logits.shape[-1]))
    last, tokens = best[:, count - 1 : count], tokens[:, :count]  # (rows, 1), (rows, count)
    if not logits.is_cpu or torch.compiler.is_compiling():
        tokens = _with_lowest_tied_ids(logits, last, count)
    elif (is_tied := (best[:, count:] == last).any(-1)).any():  # finding such rows would make a GPU wait
        tokens[is_tied] = _with_lowest_tied_ids(logits[is_tied], last[is_tied], count)
    tokens = tokens.sort().values
    return tokens.gather(-1, logits.gather(-1, tokens).argsort(descending=True, stable=True))


def _with_lowest_tied_ids(logits: Tensor, last: Tensor, count: int) -> Tensor:
    """`count` tokens of each row: all that score above `last`, and the lowest ids of those that equal it."""
    size = logits.shape[-1]
    ids = torch.arange(size, dtype=torch.int32, device=logits.device)
    order = torch.where(logits == last, ids, -1).masked_fill(logits < last, size)
    return order.topk(count, largest=False, sorted=False).indices


def _by_block(values: Tensor, width: int, reduce: Callable[..., Tensor]) -> Tensor:
    """Reduce each block of `width` columns. The last block may be shorter, since padding would copy the tensor."""
    whole = (values.shape[-1] - 1) // width * width
    runs = values[:, :whole].unflatten(-1, (whole // width, width))
    return torch.cat([reduce(runs, -1), reduce(values[:, whole:], -1, keepdim=True)], -1)


def _best_in_block(scores: Tensor, block: Tensor, width: int, noise: Tensor | float = 0.0) -> Tensor:
    size = scores.shape[-1]
    members = block[:, None] * width + torch.arange(width, device=scores.device)
    inside = scores.gather(-1, members.clamp(max=size - 1)).masked_fill(members >= size, -torch.inf)
    return block * width + (inside + noise).argmax(-1)
