"""The token sampler, which picks each sequence's next token and records its log-probability and KL."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.sampling import best_token
from srs_lightning.decoding.sequences import Request, SamplingParams, SequenceState
from srs_lightning.engine.tree import ModelRunner, Tree
from srs_lightning.errors import SRSError
from srs_lightning.models.policy import Policy

_ROWS_AT_ONCE = 32  # on a CPU, so that a chunk's logits stay in the processor's cache


class DecodeContext(NamedTuple):
    """What a token sampler needs for one batch. `runner` holds the policy's KV cache."""

    policy: Policy
    params: SamplingParams
    requests: Sequence[Request]
    runner: ModelRunner


class TokenSampler:
    """Samples from the base policy's logits, with one device sync a step. Guides subclass it to change the scores."""

    def __init__(self, context: DecodeContext) -> None:
        self.policy, self.params, self.requests, self.runner = context
        self._noted: list[SequenceState] = []
        self._stats: list[Tensor] = []

    def pick(self, sequences: list[SequenceState], hidden: Tensor) -> tuple[list[int], Tensor | None]:
        """The next tokens, and the policy's hidden states at them if the sampler has computed those already."""
        size = _ROWS_AT_ONCE if hidden.is_cpu else len(sequences)
        parts = [self._pick(sequences[at : at + size], hidden[at : at + size]) for at in range(0, len(sequences), size)]
        return torch.cat(parts).tolist(), None

    def _pick(self, sequences: list[SequenceState], hidden: Tensor) -> Tensor:
        logits, sampling = self.policy.logits(hidden), self.params.sampling
        tokens = self.draw(scores := self.adjust(logits, sequences), sequences)
        self.note(sequences, logits, tokens, scores if scores is not logits or (sampling and sampling.cuts) else None)
        return tokens

    def adjust(self, logits: Tensor, sequences: list[SequenceState]) -> Tensor:
        """The scores to pick by, of shape (sequences, vocabulary). It must not change `logits` in place."""
        return logits

    def trees(self, sequences: list[SequenceState]) -> dict[int, Tree]:
        """The responses so far. A prompt's responses are branches of its one KV cache row."""
        trees: dict[int, Tree] = {}
        for sequence in sequences:
            if sequence.row not in trees:
                trees[sequence.row] = Tree(self.requests[sequence.row].tokens, {})
            trees[sequence.row].branches[sequence.sample] = sequence.result.token_ids
        return trees

    def finish(self) -> None:
        """Copy the recorded statistics to the host and into the results, after the last step."""
        if self._noted:
            stats = torch.cat(self._stats).cpu()
            self.require_finite(stats[:, 0])
            for sequence, (log_prob, deviates, *divergence) in zip(self._noted, stats.tolist(), strict=True):
                sequence.note(log_prob, bool(deviates), *divergence)

    def draw(self, scores: Tensor, sequences: list[SequenceState]) -> Tensor:
        sampling = self.params.sampling
        if sampling and self.params.keep_choices:
            for sequence, likely, chances in zip(sequences, *sampling.likeliest(scores), strict=True):
                sequence.choices.append((likely, chances))
        return sampling.draw(scores, [sequence.stream for sequence in sequences]) if sampling else best_token(scores)

    def tempered(self, log_probs: Tensor) -> Tensor:
        """The base policy's log-probabilities at the sampling temperature."""
        temperature = self.params.sampling.temperature if self.params.sampling else 1
        return log_probs if temperature == 1 else (log_probs / temperature).log_softmax(-1)

    def kl_and_log_ratio(self, scores: Tensor, base: Tensor, choice: Tensor) -> list[Tensor]:
        """The KL of sampling by `scores` from the log-probabilities `base`, and the log-ratio at `choice`."""
        ours = self.params.sampling.log_probs(scores) if self.params.sampling else scores.log_softmax(-1)
        ratios = (ours - base).nan_to_num_(0, neginf=0)  # where ours is −inf
        chances = ours.softmax(-1)  # a CPU's exp is several times as slow at −inf
        return [chances.mul_(ratios).sum(-1).clamp(min=0), ratios.gather(-1, choice[:, None])[:, 0]]

    def note(self, sequences: list[SequenceState], logits: Tensor, tokens: Tensor, scores: Tensor | None) -> None:
        """Record the statistics of tokens drawn by `scores`. None means the base policy's own distribution."""
        log_probs = logits.log_softmax(-1)
        stats = [log_probs.gather(-1, tokens[:, None])[:, 0], tokens != best_token(logits)]
        if self.params.measure_kl and scores is None:
            stats += [torch.zeros_like(tokens)] * 2
        elif self.params.measure_kl and scores is not None:
            stats += self.kl_and_log_ratio(scores, self.tempered(log_probs), tokens)
        self.record(sequences, stats)

    def record(self, sequences: list[SequenceState], stats: list[Tensor]) -> None:
        """Buffer the arguments of `SequenceState.note` on the device until `finish`, to avoid a sync."""
        self._noted += sequences
        self._stats.append(torch.stack([column.float() for column in stats], -1))

    def require_finite(self, values: Tensor) -> None:
        if not values.isfinite().all():
            raise SRSError(f"the policy {self.policy.name} gave NaN logits: try the dtype float32 or bfloat16")
