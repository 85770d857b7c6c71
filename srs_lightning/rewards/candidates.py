"""How ARGS asks a causal reward model about next tokens. The rewards stay on the model's device."""

from abc import abstractmethod
from collections.abc import Callable, Collection, Sequence
from functools import partial

from torch import Tensor

from srs_lightning.engine.launching import Later, Launcher
from srs_lightning.engine.tree import ModelRunner, Tree
from srs_lightning.rewards.reward import Candidates, CandidateScorer, ScoringBatch
from srs_lightning.rewards.splicing import Frame, Splicer

Head = Callable[[Tensor], Tensor]
"""From last hidden states to rewards."""


class _Cached(CandidateScorer):
    """Scores candidates as branches of the reward model's KV cache. A subclass writes each row's tree."""

    def __init__(self, runner: ModelRunner, head: Head) -> None:
        self._runner, self._head = runner, head

    def __call__(self, candidates: Candidates) -> Tensor:
        return self._head(self._runner.read(self._trees(candidates)))

    def defer(self, candidates: Candidates, launcher: Launcher) -> Later:
        states = self._runner.defer(self._trees(candidates), launcher)
        return self._head(states) if isinstance(states, Tensor) else partial(_rewards, self._head, states)

    def keep(self, rows: Collection[int]) -> None:
        self._runner.keep(rows)

    def _trees(self, candidates: Candidates) -> dict[int, Tree]:
        return {row: self._tree(row, so_far, tokens) for row, (so_far, tokens) in candidates.items()}

    @abstractmethod
    def _tree(self, row: int, so_far: list[int], tokens: list[int]) -> Tree: ...


def _rewards(head: Head, states: Callable[[], Tensor]) -> Tensor:
    return head(states())


class SharedTokens(_Cached):
    """The policy's own ids, between the reward model's opening and closing tokens."""

    def __init__(self, runner: ModelRunner, head: Head, splicer: Splicer, frames: Sequence[Frame]) -> None:
        super().__init__(runner, head)
        self._splicer, self._frames = splicer, frames

    def _tree(self, row: int, so_far: list[int], tokens: list[int]) -> Tree:
        return self._splicer.tree(self._frames[row], so_far, tokens)


class Retokenising(_Cached):
    """Each candidate's text in the reward model's own tokens. The cache still serves whatever stayed the same."""

    def __init__(
        self, runner: ModelRunner, head: Head, batch: ScoringBatch, encoders: Sequence[Callable[[str], list[int]]]
    ) -> None:
        super().__init__(runner, head)
        self._detokenizer, self._encoders = batch.detokenizer, encoders

    def _tree(self, row: int, so_far: list[int], tokens: list[int]) -> Tree:
        return Tree.of([self._encoders[row](self._detokenizer.text([*so_far, token])) for token in tokens])


class RawIds(_Cached):
    """All that the policy has read and written, less the ids that the reward model has no embedding for."""

    def __init__(self, runner: ModelRunner, head: Head, batch: ScoringBatch, embeddings: int) -> None:
        super().__init__(runner, head)
        self._openings, self._size = [batch.detokenizer.chat.open_turn(prompt) for prompt in batch.prompts], embeddings

    def _tree(self, row: int, so_far: list[int], tokens: list[int]) -> Tree:
        branches = {key: [token] if token < self._size else [] for key, token in enumerate(tokens)}
        return Tree(self._openings[row] + [token for token in so_far if token < self._size], branches)
