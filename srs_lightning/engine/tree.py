"""Token sequences that share a beginning, and what reads them."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor


class Tree(NamedTuple):
    """The sequences `stem + branch`, one for each branch. A branch may be empty, and its key is at least 0."""

    stem: list[int]
    branches: dict[int, list[int]]

    @classmethod
    def of(cls, sequences: Sequence[list[int]]) -> "Tree":
        shared = common_length(min(sequences), max(sequences))
        return cls(sequences[0][:shared], {key: sequence[shared:] for key, sequence in enumerate(sequences)})

    @property
    def size(self) -> int:
        return len(self.stem) + sum(map(len, self.branches.values()))


class Reader(Protocol):
    """Runs a model over trees. Each tree belongs to a row, which lets a reader reuse that row's earlier work."""

    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        """The last hidden state at the end of each branch, in the order given: (branches, width)."""

    def keep(self, rows: Collection[int]) -> None:
        """Promise to read no other rows again."""


def common_length(first: list[int], second: list[int]) -> int:
    length = min(len(first), len(second))
    if first[:length] == second[:length]:
        return length
    return next(index for index in range(length) if first[index] != second[index])
