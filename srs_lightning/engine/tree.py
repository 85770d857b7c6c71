"""Token trees (sequences with a common prefix), and the ModelRunner protocol that gives their hidden states."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor


class Tree(NamedTuple):
    """The sequences `prefix + branch`, one for each branch. A branch may be empty, and its key is at least 0."""

    prefix: list[int]
    branches: dict[int, list[int]]

    @classmethod
    def of(cls, sequences: Sequence[list[int]]) -> "Tree":
        shared = common_length(min(sequences), max(sequences))
        return cls(sequences[0][:shared], {key: sequence[shared:] for key, sequence in enumerate(sequences)})

    @property
    def size(self) -> int:
        return len(self.prefix) + sum(map(len, self.branches.values()))


class ModelRunner(Protocol):
    """Runs a model over trees. Each tree belongs to a row, which lets a runner reuse that row's KV cache."""

    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        """The last hidden state at the end of each branch, in the order given: (branches, width)."""

    def advance(self, trees: Mapping[int, Tree], tokens: Tensor) -> Tensor:
        """As `read`, with one of `tokens` appended to each branch. They may stay on the device, which saves a sync.

        The next read of these rows must have the same tokens in those positions.
        """
        return self.read(extended(trees, tokens.tolist()))

    def keep(self, rows: Collection[int]) -> None:
        """Free all other rows, which must not be read again."""


def extended(trees: Mapping[int, Tree], tokens: Iterable[int]) -> dict[int, Tree]:
    """The trees with one of `tokens` at the end of each branch."""
    coming = iter(tokens)
    return {
        row: Tree(tree.prefix, {key: [*branch, next(coming)] for key, branch in tree.branches.items()})
        for row, tree in trees.items()
    }


def common_length(first: list[int], second: list[int]) -> int:
    length = min(len(first), len(second))
    if first[:length] == second[:length]:
        return length
    return next(index for index in range(length) if first[index] != second[index])
