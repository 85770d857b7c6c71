"""torchmetrics Metrics that give a mean or a share over all ranks, with its 95% interval."""

import math
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from srs_lightning.errors import SRSError
from srs_lightning.models.embedder import SIMCSE, Embedder
from srs_lightning.prompts.prompt import PromptLike, as_prompts
from srs_lightning.results.intervals import Interval, mean_interval, share_interval
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.reward import Reward

Values = Tensor | np.ndarray | Sequence[float] | float
Texts = Iterable[str] | str
Prompts = Iterable[PromptLike] | PromptLike


def diversity(text: str) -> float:
    """The product over n = 2, 3, 4 of distinct n-grams / (n-grams + 1). Fewer than four tokens score 0."""
    from nltk import NLTKWordTokenizer, PunktSentenceTokenizer, ngrams  # the import takes a second

    # Unlike nltk.word_tokenize, these two need no data download.
    sentences = PunktSentenceTokenizer().tokenize(text)
    words = [word for sentence in sentences for word in NLTKWordTokenizer().tokenize(sentence)]
    by_order = (list(ngrams(words, n)) for n in (2, 3, 4))
    return math.prod(len(set(grams)) / (len(grams) + 1) for grams in by_order)


class PromptMean(Metric):
    """The mean of one value for each prompt, with Student's t interval.

    Its state is the values themselves, so that two methods that saw the same prompts can be paired.
    """

    is_differentiable = False
    full_state_update = False
    values: Any  # a list of each update's values, and one tensor while it is synced

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("values", [], dist_reduce_fx="cat")

    @property
    def dtype(self) -> torch.dtype:
        """A rank that saw no data syncs an empty tensor of this type."""
        return torch.float64

    def update(self, known: Values) -> None:
        """`known` holds one value for each prompt. The subclasses that measure text take it in place of the text."""
        self.values.append(self._as_tensor(known))

    def compute(self) -> dict[str, Tensor]:
        """`mean`, `low` and `high` in float64. The bounds are NaN for a single value."""
        interval = self._interval(self._values_in_state())
        parts = {name: math.nan if value is None else value for name, value in interval.as_dict().items()}
        return {name: torch.tensor(value, dtype=self.dtype, device=self.device) for name, value in parts.items()}

    def interval(self) -> Interval:
        """What `compute` gives, in plain numbers."""
        mean, low, high = (self.compute()[part].item() for part in ("mean", "low", "high"))
        return Interval(mean) if math.isnan(low) else Interval(mean, low, high)

    def all_values(self) -> np.ndarray:
        """The values of all ranks, rank after rank."""
        with self.sync_context(self.dist_sync_fn, should_sync=self.sync_on_compute):
            return self._values_in_state()

    def _interval(self, values: np.ndarray) -> Interval:
        return mean_interval(values)

    def _values_in_state(self) -> np.ndarray:
        return dim_zero_cat(self.values).cpu().numpy() if len(self.values) else np.zeros(0)

    def _as_tensor(self, values: Values) -> Tensor:
        return torch.as_tensor(values, dtype=self.dtype, device=self.device).detach().flatten().clone()


class PromptShare(PromptMean):
    """The share of prompts on which something happened, with Wilson's interval, which keeps a width at 0 and at 1.

    A value between 0 and 1 is the probability that it happened.
    """

    def _interval(self, values: np.ndarray) -> Interval:
        return share_interval(values)


class WinTie(PromptShare):
    """The share of prompts, over all ranks, on which a response scores at least as high as its opponent's.

    `compute` gives its `mean`, and the `low` and `high` of Wilson's 95% interval.
    """

    higher_is_better = True

    def update(self, scores: Values, opponent_scores: Values | None = None) -> None:
        """Take both sides' scores, from a judge or a reward, or their differences alone."""
        margins = self._as_tensor(scores)
        if opponent_scores is not None:
            if len(theirs := self._as_tensor(opponent_scores)) != len(margins):
                raise SRSError(f"cannot pair {len(margins)} scores with {len(theirs)} of the opponent")
            margins = margins - theirs
        if margins.isnan().any():
            raise SRSError("a margin is NaN. Leave out a comparison that failed, since it is no tie")
        super().update(margins)

    def outcomes(self) -> dict[str, int]:
        margins = self.all_values()
        return {"wins": int((margins > 0).sum()), "ties": int((margins == 0).sum()), "losses": int((margins < 0).sum())}

    def _interval(self, values: np.ndarray) -> Interval:
        if not len(values):
            raise SRSError("there are no comparisons to take a win-tie rate of")
        return super()._interval(values >= 0)


class Diversity(PromptMean):
    """The mean `diversity` of responses."""

    higher_is_better = True

    def update(self, responses: Texts = (), known: Values | None = None) -> None:  # type: ignore[override]
        super().update(list(map(diversity, _texts(responses))) if known is None else known)


class Coherence(PromptMean):
    """The mean cosine similarity of each prompt's embedding and its response's.

    Args:
        embedder: An Embedder, or a sentence encoder's hub id or folder.
    """

    higher_is_better = True

    def __init__(self, embedder: Embedder | str | Path = SIMCSE, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.embedder = embedder if isinstance(embedder, Embedder) else Embedder(embedder)

    def update(self, prompts: Prompts = (), responses: Texts = (), known: Values | None = None) -> None:  # type: ignore[override]
        if known is None:
            known = self.embedder.coherence([prompt.text for prompt in as_prompts(prompts)], _texts(responses))
        super().update(known)


class MeanReward(PromptMean):
    """The mean raw reward of responses. A reward model's weights stay out of the module's checkpoints.

    Args:
        reward: A Reward, a function of prompts and responses, or the name of a reward model.
    """

    higher_is_better = True

    def __init__(self, reward: Reward | Callable | str, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.reward = as_reward(reward)

    def update(self, prompts: Prompts = (), responses: Texts = (), known: Values | None = None) -> None:  # type: ignore[override]
        super().update(self.reward.score(prompts, _texts(responses)) if known is None else known)


def _texts(responses: Texts) -> list[str]:
    texts = [responses] if isinstance(responses, str) else list(responses)
    if not all(isinstance(text, str) for text in texts):
        raise SRSError("every response must be text: of a Generation, give its `text`")
    return texts
