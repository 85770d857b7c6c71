"""Choosing the next token of every response in a batch, and recording how it stands to the base policy."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.sampling import best_token
from srs_lightning.decoding.sequences import Request, SamplingParams, SequenceState
from srs_lightning.engine.tree import ModelRunner, Tree
from srs_lightning.errors import SRSError
from srs_lightning.models.policy import Policy

_ROWS_AT_ONCE = 32  # on a CPU, so that the logits stay in its cache between passes over them


class DecodeContext(NamedTuple):
    """One batch: who writes it, how, and the reader that holds its cache."""

    policy: Policy
    plan: SamplingParams
    requests: Sequence[Request]
    runner: ModelRunner


class TokenSampler:
    """Chooses from the base policy's own logits. A step waits for the device once, to learn its tokens."""

    def __init__(self, context: DecodeContext) -> None:
        self.policy, self.plan, self.requests, self.runner = context
        self._noted: list[SequenceState] = []
        self._figures: list[Tensor] = []

    def pick(self, sequences: list[SequenceState], hidden: Tensor) -> tuple[list[int], Tensor | None]:
        """The next tokens, and the policy's states at them if those were computed on the way."""
        size = _ROWS_AT_ONCE if hidden.is_cpu else len(sequences)
        parts = [self._pick(sequences[at : at + size], hidden[at : at + size]) for at in range(0, len(sequences), size)]
        return torch.cat(parts).tolist(), None

    def _pick(self, sequences: list[SequenceState], hidden: Tensor) -> Tensor:
        logits, sampling = self.policy.logits(hidden), self.plan.sampling
        tokens = self.draw(logits, sequences)
        self.note(sequences, logits, tokens, logits if sampling and sampling.cuts else None)
        return tokens

    def trees(self, sequences: list[SequenceState]) -> dict[int, Tree]:
        """The responses so far. A prompt's responses are branches of its one cache row."""
        trees: dict[int, Tree] = {}
        for sequence in sequences:
            if sequence.row not in trees:
                trees[sequence.row] = Tree(self.requests[sequence.row].tokens, {})
            trees[sequence.row].branches[sequence.sample] = sequence.result.token_ids
        return trees

    def finish(self) -> None:
        """Complete the records, once the last token is chosen."""
        if self._noted:
            figures = torch.cat(self._figures).cpu()
            self.require_finite(figures[:, 0])
            for sequence, (log_prob, deviates, *spent) in zip(self._noted, figures.tolist(), strict=True):
                sequence.note(log_prob, bool(deviates), *spent)

    def draw(self, scores: Tensor, sequences: list[SequenceState]) -> Tensor:
        sampling = self.plan.sampling
        return sampling.draw(scores, [sequence.stream for sequence in sequences]) if sampling else best_token(scores)

    def tempered(self, log_probs: Tensor) -> Tensor:
        """The base policy at the plan's temperature, from its own log-probabilities."""
        temperature = self.plan.sampling.temperature if self.plan.sampling else 1
        return log_probs if temperature == 1 else (log_probs / temperature).log_softmax(-1)

    def spent(self, scores: Tensor, base: Tensor, choice: Tensor) -> list[Tensor]:
        """The KL of a draw by `scores` from the log-probabilities `base`, and the log-ratio of `choice`."""
        ours = self.plan.sampling.log_probs(scores) if self.plan.sampling else scores.log_softmax(-1)
        ratios = (ours - base).nan_to_num_(0, neginf=0)  # where ours is −inf
        return [ours.exp_().mul_(ratios).sum(-1).clamp(min=0), ratios.gather(-1, choice[:, None])[:, 0]]

    def note(self, sequences: list[SequenceState], logits: Tensor, tokens: Tensor, scores: Tensor | None) -> None:
        """Record tokens that were drawn by `scores`, or else by the base policy itself."""
        log_probs = logits.log_softmax(-1)
        figures = [log_probs.gather(-1, tokens[:, None])[:, 0], tokens != best_token(logits)]
        if self.plan.measure_kl and scores is None:
            figures += [torch.zeros_like(tokens)] * 2
        elif self.plan.measure_kl and scores is not None:
            figures += self.spent(scores, self.tempered(log_probs), tokens)
        self.record(sequences, figures)

    def record(self, sequences: list[SequenceState], figures: list[Tensor]) -> None:
        """Keep the arguments of each `SequenceState.note`, wherever they are, until the batch is finished."""
        self._noted += sequences
        self._figures.append(torch.stack([column.float() for column in figures], -1))

    def require_finite(self, values: Tensor) -> None:
        if not values.isfinite().all():
            raise SRSError(f"the policy {self.policy.name} gave NaN logits: try the dtype float32 or bfloat16")
