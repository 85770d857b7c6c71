"""Telling a response that has fallen into a loop."""

from collections.abc import Sequence

_RUN, _MOST_REPEATS = 4, 0.25


def loops(tokens: Sequence[int]) -> bool:
    """Whether over a quarter of its runs of four tokens are repeats. A count of words would miss one emoji's loop."""
    runs = [tuple(tokens[start : start + _RUN]) for start in range(len(tokens) - _RUN + 1)]
    return len(runs) - len(set(runs)) > _MOST_REPEATS * len(runs)
