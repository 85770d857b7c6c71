"""How alike the responses to different prompts begin. A stock greeting earns reward, and is no better answer."""

import re
from typing import Any

import numpy as np

_WORDS = 3
# Scripts that are written without spaces count a character as a word.
_UNSPACED = "\u0e00-\u0e7f\u3040-\u30ff\u3400-\u9fff"
_WORD = re.compile(rf"[{_UNSPACED}]|[^\s{_UNSPACED}]+")


def opening(text: str) -> str:
    """The first three words, without their case and punctuation."""
    words = _WORD.findall(text.casefold().replace("’", "'"))[:_WORDS]
    return " ".join(word.strip('.,:;!?"*') or word for word in words)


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
