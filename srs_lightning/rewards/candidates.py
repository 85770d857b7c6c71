"""How ARGS asks a causal reward model about next tokens. The rewards stay on the model's device."""

from collections.abc import Callable, Collection, Sequence
from functools import partial

from torch import Tensor

from srs_lightning.engine.launching import Later, Launcher
from srs_lightning.engine.tree import ModelRunner, Tree
from srs_lightning.models.policy import Detokenizer
from srs_lightning.rewards.reward import Candidates, CandidateScorer


class BranchScorer(CandidateScorer):
    """Scores candidates as branches of the reward model's KV cache.

    Args:
        runner: Holds that cache.
        head: The function from last hidden states to rewards.
        tree_makers: For each row, the function from its response so far and its candidates to the model's tokens.
    """

    def __init__(
        self, runner: ModelRunner, head: Callable[[Tensor], Tensor], tree_makers: Sequence[Callable[..., Tree]]
    ) -> None:
        self._runner, self._head, self._tree_makers = runner, head, tree_makers

    def __call__(self, candidates: Candidates) -> Tensor:
        return self._head(self._runner.read(self._trees(candidates)))

    def defer(self, candidates: Candidates, launcher: Launcher) -> Later:
        states = self._runner.defer(self._trees(candidates), launcher)
        return self._head(states) if isinstance(states, Tensor) else partial(_rewards, self._head, states)

    def keep(self, rows: Collection[int]) -> None:
        self._runner.keep(rows)

    def _trees(self, candidates: Candidates) -> dict[int, Tree]:
        return {row: self._tree_makers[row](so_far, tokens) for row, (so_far, tokens) in candidates.items()}


def _rewards(head: Callable[[Tensor], Tensor], states: Callable[[], Tensor]) -> Tensor:
    return head(states())


def retokenised_tree(
    detokenizer: Detokenizer, encode: Callable[[str], list[int]], so_far: list[int], tokens: list[int]
) -> Tree:
    """Each candidate's text in the reward model's own tokens. The cache still serves whatever stayed the same."""
    return Tree.of([encode(detokenizer.text([*so_far, token])) for token in tokens])


def raw_ids_tree(opening: list[int], vocabulary_size: int, so_far: list[int], tokens: list[int]) -> Tree:
    """All that the policy has read and written, less the ids that the reward model has no embedding for."""
    branches = {key: [token] if token < vocabulary_size else [] for key, token in enumerate(tokens)}
    return Tree(opening + [token for token in so_far if token < vocabulary_size], branches)
