"""Counting the texts that rewards score, which is part of what a decoding method costs."""

from collections.abc import Iterator
from contextlib import contextmanager


class CallCounter:
    """`total` is the number of texts scored in this process. A reward's calls to its own parts add nothing."""

    def __init__(self) -> None:
        self.total, self._depth = 0, 0

    @contextmanager
    def counting(self, texts: int) -> Iterator[None]:
        if self._depth == 0:
            self.total += texts
        self._depth += 1
        try:
            yield
        finally:
            self._depth -= 1


reward_calls = CallCounter()
