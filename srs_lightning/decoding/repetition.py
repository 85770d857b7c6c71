"""Detecting degenerate repetition in a response."""

from collections.abc import Sequence

_N, _MAX_REPEATED_SHARE = 4, 0.25


def loops(tokens: Sequence[int]) -> bool:
    """Whether over a quarter of the token 4-grams are repeats. Word n-grams would miss a repeated emoji."""
    return sum(repeats(tokens, _N)) > _MAX_REPEATED_SHARE * max(len(tokens) - _N + 1, 0)


def repeats(tokens: Sequence[int], size: int) -> list[bool]:
    """Whether each token ends an n-gram of this size that came before."""
    first_at: dict[tuple[int, ...], int] = {}
    ends = range(1, len(tokens) + 1)
    return [first_at.setdefault(tuple(tokens[max(end - size, 0) : end]), end) != end for end in ends]
