"""How alike the responses to different prompts begin. A stock greeting earns reward, and is no better answer."""

import numpy as np

from srs_lightning.results import schema
from srs_lightning.results.words import opening


class Openings:
    """The openings of as many responses to each prompt as to any other."""

    def __init__(self, groups: list[list[str]]) -> None:
        numbers: dict[str, int] = {}
        self._numbers = np.array([[numbers.setdefault(opening(t), len(numbers)) for t in group] for group in groups])
        self._words = list(numbers)

    def describe(self, weights: np.ndarray) -> schema.Openings:
        """How alike they are, if each response is drawn by its weight."""
        count, totals = len(weights), np.bincount(self._numbers.ravel(), weights.ravel())
        same = self._numbers[:, :, None] == self._numbers[:, None, :]
        pairs = max(float(totals @ totals - np.einsum("pi,pij,pj->", weights, same, weights)), 0.0)
        alike = pairs / (count * (count - 1)) if count > 1 else None
        return schema.Openings(alike=alike, commonest=self._words[totals.argmax()], share=totals.max() / count)
