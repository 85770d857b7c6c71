"""Detecting degenerate repetition in a response."""

from collections.abc import Sequence

_N, _MAX_REPEATED_SHARE = 4, 0.25


def loops(tokens: Sequence[int]) -> bool:
    """Whether over a quarter of the token 4-grams are repeats. Word n-grams would miss a repeated emoji."""
    grams = [tuple(tokens[start : start + _N]) for start in range(len(tokens) - _N + 1)]
    return len(grams) - len(set(grams)) > _MAX_REPEATED_SHARE * len(grams)
