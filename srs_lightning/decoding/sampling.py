"""Drawing tokens so that a sequence's draws depend on its own seed alone."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad
from transformers import TopKLogitsWarper, TopPLogitsWarper

from srs_lightning.errors import require_positive, require_within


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
        """One index for each row of `scores`.

        It draws a block of about √V indices, then one index in it, each by the Gumbel-max trick. That takes
        2√V random numbers in place of V. Inverting the CDF would take one, but rounding in a sum over the whole
        vocabulary would then change draws from the tail whenever the batch changed.
        """
        scores = self._filtered(scores)
        width = math.isqrt(scores.shape[-1] - 1) + 1
        blocks = pad(scores, (0, -scores.shape[-1] % width), value=-torch.inf).unflatten(-1, (-1, width))
        outer, inner = gumbel(streams, blocks.shape[1] + width, scores.device).split([blocks.shape[1], width], -1)
        block = (blocks.logsumexp(-1) + outer).argmax(-1)
        return block * width + (blocks[torch.arange(len(blocks), device=block.device), block] + inner).argmax(-1)

    def log_probs(self, scores: Tensor) -> Tensor:
        """The distribution that `draw` draws from."""
        return self._filtered(scores).log_softmax(-1)

    def _filtered(self, scores: Tensor) -> Tensor:
        if self.temperature != 1:
            scores = scores / self.temperature
        if self.top_k is not None:
            scores = TopKLogitsWarper(self.top_k)(None, scores)
        if self.top_p is not None:
            scores = TopPLogitsWarper(self.top_p)(None, scores)
        return scores


def gumbel(streams: Sequence[np.random.Generator], count: int, device: torch.device) -> Tensor:
    """Made on the host, so that a seed means the same on every device."""
    return torch.tensor(np.stack([stream.gumbel(size=count) for stream in streams]), dtype=torch.float32, device=device)


def top_tokens(logits: Tensor, count: int) -> Tensor:
    """The best tokens of each row, best first. Of equals the lowest id leads, as in argmax: bf16 has many ties."""
    tokens = logits.topk(min(count, logits.shape[-1])).indices.sort().values
    return tokens.gather(-1, logits.gather(-1, tokens).argsort(descending=True, stable=True))
