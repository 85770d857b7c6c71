"""Choosing the next token of every response in a batch, and recording how it stands to the base policy."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.writing import Job, Plan, Writer
from srs_lightning.engine.tree import Reader
from srs_lightning.errors import SRSError
from srs_lightning.models.policy import Policy


class Setting(NamedTuple):
    """One batch: who writes it, how, and the reader that holds its cache."""

    policy: Policy
    plan: Plan
    jobs: Sequence[Job]
    reader: Reader


class Picker:
    """Chooses from the base policy's own logits."""

    def __init__(self, setting: Setting) -> None:
        self.policy, self.plan, self.jobs, self.reader = setting

    def pick(self, writers: list[Writer], hidden: Tensor) -> tuple[list[int], Tensor | None]:
        """The next tokens, and the policy's states at them if those were computed on the way."""
        logits = self.policy.logits(hidden)
        tokens = self.draw(logits, writers)
        self.note(writers, logits, tokens, *(self.spent(logits, logits, tokens) if self.plan.measure_kl else ()))
        return tokens.tolist(), None

    def finish(self) -> None:
        """Complete the records, once the last token is chosen."""

    def draw(self, scores: Tensor, writers: list[Writer]) -> Tensor:
        sampling = self.plan.sampling
        return sampling.draw(scores, [writer.stream for writer in writers]) if sampling else scores.argmax(-1)

    def spent(self, scores: Tensor, logits: Tensor, choice: Tensor, among: Tensor | None = None) -> list[Tensor]:
        """The KL of a draw by `scores` from one by `logits`, and the log-ratio of `choice`.

        `among` are the tokens that `scores` covers. Leaving out the others costs a sampler nats, and greed none.
        """
        sampling = self.plan.sampling
        ours = sampling.log_probs(scores) if sampling else scores.log_softmax(-1)
        base = (logits / sampling.temperature if sampling else logits).log_softmax(-1)
        if among is not None:
            base = base.gather(-1, among)
            base = base if sampling else base.masked_fill(ours.isneginf(), -torch.inf).log_softmax(-1)
        ratios = (ours - base).masked_fill(ours.isneginf(), 0)
        return [(ours.exp() * ratios).sum(-1).clamp(min=0), ratios.gather(-1, choice[:, None])[:, 0]]

    def note(self, writers: list[Writer], logits: Tensor, tokens: Tensor, *spent: Tensor) -> None:
        log_probs = logits.gather(-1, tokens[:, None])[:, 0] - logits.logsumexp(-1)
        self.require_finite(log_probs)
        columns = (column.tolist() for column in (log_probs, tokens != logits.argmax(-1), *spent))
        for writer, *figures in zip(writers, *columns, strict=True):
            writer.note(*figures)

    def require_finite(self, values: Tensor) -> None:
        if not values.isfinite().all():
            raise SRSError(f"the policy {self.policy.name} gave NaN logits: try the dtype float32 or bfloat16")
