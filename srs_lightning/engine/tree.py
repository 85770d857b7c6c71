"""Token trees (sequences with a common prefix), and the ModelRunner protocol that gives their hidden states."""

from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import NamedTuple, Protocol

from torch import Tensor

from srs_lightning.engine.launching import Later, Launcher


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

    def sequences(self) -> list[list[int]]:
        return [self.prefix + branch for branch in self.branches.values()]


class ModelRunner(Protocol):
    """Runs a model over trees. Each tree belongs to a row, which lets a runner reuse that row's KV cache.

    Attributes:
        launcher: Runs its decoding steps, if they can be a part of a larger step.
    """

    launcher: Launcher | None = None

    def read(self, trees: Mapping[int, Tree]) -> Tensor:
        """The last hidden state at the end of each branch, in the order given: (branches, width)."""

    def defer(self, trees: Mapping[int, Tree], launcher: Launcher) -> Later:
        """As `read`. Where it can, it leaves the forward pass undone, for a step that `launcher` must run next."""
        return self.read(trees)

    def advance(self, trees: Mapping[int, Tree], launcher: Launcher) -> Callable[[Tensor], Tensor]:
        """The function that appends one token to each branch and reads, for a step that `launcher` must run next.

        The tokens may stay on the device, which saves a sync. The next read must have them in the same positions.
        """
        return lambda tokens: self.read(extended(trees, tokens.tolist()))

    def keep(self, rows: Collection[int]) -> None:
        """Free all other rows, which must not be read again."""


def extended(trees: Mapping[int, Tree], tokens: Iterable[int]) -> dict[int, Tree]:
    """The trees with one of `tokens` at the end of each branch."""
    remaining = iter(tokens)
    return {
        row: Tree(tree.prefix, {key: [*branch, next(remaining)] for key, branch in tree.branches.items()})
        for row, tree in trees.items()
    }


def common_length(first: list[int], second: list[int]) -> int:
    length = min(len(first), len(second))
    if first[:length] == second[:length]:
        return length
    return next(index for index in range(length) if first[index] != second[index])
