"""torchmetrics Metrics that give a mean over all ranks with its 95% interval, and the diversity of a response."""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from srs_lightning.errors import SRSError
from srs_lightning.models.embedder import SIMCSE, Embedder
from srs_lightning.prompts.prompt import PromptLike, as_prompts
from srs_lightning.results.intervals import interval_from_moments, moments
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.reward import Reward

Values = Tensor | Sequence[float] | float
Texts = Iterable[str] | str


def diversity(text: str) -> float:
    """The product over n = 2, 3, 4 of distinct n-grams / (n-grams + 1). Fewer than four tokens score 0."""
    from nltk import NLTKWordTokenizer, PunktSentenceTokenizer, ngrams  # takes a second, which `fit` saves

    # Unlike nltk.word_tokenize, these two need no data download.
    sentences = PunktSentenceTokenizer().tokenize(text)
    words = [word for sentence in sentences for word in NLTKWordTokenizer().tokenize(sentence)]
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

    def _add(self, values: Values) -> None:
        self.moments = _pooled(torch.stack([self.moments, self.moments.new_tensor(moments(_flat(values).tolist()))]))

    def compute(self) -> dict[str, Tensor]:
        """`mean`, `low` and `high` in float64. The bounds are NaN for a single value."""
        n, mean, squared_deviations = self.moments.tolist()
        interval = interval_from_moments(round(n), mean, squared_deviations).as_dict()
        return {name: self.moments.new_tensor(math.nan if value is None else value) for name, value in interval.items()}


class MeanInterval(_IntervalMetric):
    """The mean of all values on all ranks, with Student's t interval."""

    def update(self, values: Values) -> None:
        self._add(values)


class PairedDifference(_IntervalMetric):
    """The mean of value − baseline, where both were measured on the same prompts, with Student's t interval."""

    def update(self, values: Values, baseline: Values) -> None:
        values, baseline = _flat(values), _flat(baseline)
        if len(values) != len(baseline):
            raise SRSError(f"cannot pair {len(values)} values with {len(baseline)} of the baseline")
        self._add(values - baseline)


class Diversity(_IntervalMetric):
    """The mean `diversity` of responses."""

    higher_is_better = True

    def update(self, responses: Texts, known: Values | None = None) -> None:
        """`known` holds each response's value, if that has been measured already."""
        self._add(list(map(diversity, _texts(responses))) if known is None else known)


class Coherence(_IntervalMetric):
    """The mean cosine similarity of each prompt's embedding and its response's.

    Args:
        embedder: An Embedder, or a sentence encoder's hub id or folder.
    """

    higher_is_better = True

    def __init__(self, embedder: Embedder | str | Path = SIMCSE, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.embedder = embedder if isinstance(embedder, Embedder) else Embedder(embedder)

    def update(self, prompts: Iterable[PromptLike] | PromptLike, responses: Texts, known: Values | None = None) -> None:
        """`known` holds each response's value, if that has been measured already."""
        if known is None:
            known = self.embedder.coherence([prompt.text for prompt in as_prompts(prompts)], _texts(responses))
        self._add(known)


class MeanReward(_IntervalMetric):
    """The mean raw reward of responses. A reward model's weights stay out of the module's checkpoints.

    Args:
        reward: A Reward, a function of prompts and responses, or the name of a reward model.
    """

    higher_is_better = True

    def __init__(self, reward: Reward | Callable | str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.reward = as_reward(reward)

    def update(self, prompts: Iterable[PromptLike] | PromptLike, responses: Texts, known: Values | None = None) -> None:
        """`known` holds each response's value, if that has been measured already."""
        self._add(self.reward.score(prompts, _texts(responses)) if known is None else known)


def _texts(responses: Texts) -> list[str]:
    texts = [responses] if isinstance(responses, str) else list(responses)
    if not all(isinstance(text, str) for text in texts):
        raise SRSError("every response must be text: of a Generation, give its `text`")
    return texts


def _flat(values: Values) -> Tensor:
    return torch.as_tensor(values, dtype=torch.float64, device="cpu").flatten()


def _pooled(parts: Tensor) -> Tensor:
    """The moments of the union of several samples, from one row of moments for each."""
    counts, means, squared_deviations = parts.unbind(-1)
    n = counts.sum()
    mean = (counts / n.clamp(min=1) * means).sum()
    return torch.stack([n, mean, (squared_deviations + counts * (means - mean) ** 2).sum()])
