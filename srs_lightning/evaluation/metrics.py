"""The diversity of a response, and torchmetrics Metrics that give a mean with its 95% interval."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from nltk.tokenize import NLTKWordTokenizer, PunktSentenceTokenizer
from nltk.util import ngrams
from torch import Tensor
from torchmetrics import Metric

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.statistics import interval_from_moments, moments

Values = Tensor | Sequence[float] | float

# Unlike nltk.word_tokenize, these two need no data download.
_SENTENCES = PunktSentenceTokenizer()
_WORDS = NLTKWordTokenizer()


def diversity(text: str) -> float:
    """The product over n = 2, 3, 4 of distinct n-grams / (n-grams + 1). Fewer than four tokens score 0."""
    words = [word for sentence in _SENTENCES.tokenize(text) for word in _WORDS.tokenize(sentence)]
    grams = (list(ngrams(words, n)) for n in (2, 3, 4))
    return math.prod(len(set(found)) / (len(found) + 1) for found in grams)


class _IntervalMetric(Metric):
    is_differentiable = False
    full_state_update = False
    moments: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        # A state of fixed shape and type gathers the same way from a rank that saw no data.
        self.add_state("moments", torch.zeros(3, dtype=torch.float64), dist_reduce_fx=_pooled)

    def _add(self, values: Tensor) -> None:
        self.moments = _pooled(torch.stack([self.moments, self.moments.new_tensor(moments(values.tolist()))]))

    def compute(self) -> dict[str, Tensor]:
        """`mean`, `low` and `high` in float64. The bounds are NaN for a single value."""
        n, mean, squared_deviations = self.moments.tolist()
        interval = interval_from_moments(round(n), mean, squared_deviations).as_dict()
        return {name: self.moments.new_tensor(math.nan if value is None else value) for name, value in interval.items()}


class MeanInterval(_IntervalMetric):
    """The mean of all values on all ranks, with Student's t interval."""

    def update(self, values: Values) -> None:
        self._add(_flat(values))


class PairedDifference(_IntervalMetric):
    """The mean of value − baseline, where both were measured on the same prompts, with Student's t interval."""

    def update(self, values: Values, baseline: Values) -> None:
        values, baseline = _flat(values), _flat(baseline)
        if len(values) != len(baseline):
            raise SRSError(f"cannot pair {len(values)} values with {len(baseline)} of the baseline")
        self._add(values - baseline)


def _flat(values: Values) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device="cpu").flatten()


def _pooled(parts: Tensor) -> Tensor:
    """The moments of the union of several samples, from one row of moments for each."""
    counts, means, squared_deviations = parts.unbind(-1)
    n = counts.sum()
    mean = (counts / n.clamp(min=1) * means).sum()
    return torch.stack([n, mean, (squared_deviations + counts * (means - mean) ** 2).sum()])
