"""How alike the responses to different prompts begin. A stock greeting earns reward, and is no better answer."""

from typing import Any

import numpy as np

from srs_lightning.results.words import opening


class Openings:
    """The openings of as many responses to each prompt as to any other."""

    def __init__(self, groups: list[list[str]]) -> None:
        numbers: dict[str, int] = {}
        self._numbers = np.array([[numbers.setdefault(opening(t), len(numbers)) for t in group] for group in groups])
        self._words = list(numbers)

    def describe(self, weights: np.ndarray) -> dict[str, Any]:
        """`alike` is the chance that two prompts' responses open alike, if each is drawn by `weights`."""
        count, totals = len(weights), np.bincount(self._numbers.ravel(), weights.ravel())
        same = self._numbers[:, :, None] == self._numbers[:, None, :]
        pairs = max(float(totals @ totals - np.einsum("pi,pij,pj->", weights, same, weights)), 0.0)
        return {
            "alike": pairs / (count * (count - 1)) if count > 1 else None,
            "commonest": self._words[totals.argmax()],
            "share": float(totals.max()) / count,
        }
