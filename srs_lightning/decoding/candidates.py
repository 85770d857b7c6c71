"""Choosing each token among a few candidates, by a value that a guide gives to each."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.picking import Picker, Setting
from srs_lightning.decoding.sampling import gumbel, top_tokens
from srs_lightning.decoding.writing import Candidate, Departure, Writer
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import require_positive, require_within
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt


@dataclass
class Step:
    """One choice of token, for every row that is still writing.

    Attributes:
        rows: Each row's place among the batch's prompts.
        responses: Its tokens so far.
        candidates: Its candidates, the likeliest first: M, or fewer if they were pruned.
        log_probs: Their log-probabilities under the base policy: (rows, M), on the CPU, and −inf where pruned.
        is_greedy: Whether only the best score matters.
    """

    rows: list[int]
    responses: list[list[int]]
    candidates: list[list[int]]
    log_probs: Tensor
    is_greedy: bool


class Values(NamedTuple):
    """Each candidate's reward, and the value that is added to its log-probability: (rows, M), on the CPU."""

    raw: Tensor
    shaped: Tensor


Valuer = Callable[[Step, Callable[[], Tensor]], Values]
"""Values a step. Its second argument runs the policy on the candidates, for their states, row after row."""


class CandidateGuide(Guide, ABC):
    """Scores each of M candidates as log π_base + strength · value."""

    strength: float
    shares_rows = False

    def __init__(
        self, strength: float, candidates: int, sample_candidates: bool = False, min_p: float | None = None
    ) -> None:
        require_within(0, strength=strength)
        require_within(0, 1, min_p=min_p)
        require_positive(candidates=candidates)
        self.strength, self.candidates = strength, candidates
        self.sample_candidates, self.min_p = sample_candidates, min_p

    @abstractmethod
    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        """Begin a batch."""

    def picker(self, setting: Setting) -> Picker:
        return _CandidatePicker(setting, self)


class _CandidatePicker(Picker):
    def __init__(self, setting: Setting, guide: CandidateGuide) -> None:
        super().__init__(setting)
        self._guide = guide
        self._valuer = guide.start(self.policy, [job.prompt for job in self.jobs], self.plan.max_new_tokens)

    def pick(self, writers: list[Writer], hidden: Tensor) -> tuple[list[int], Tensor | None]:
        logits = self.policy.logits(hidden)
        candidates = self._candidates(writers, logits)
        log_probs = (logits.gather(-1, candidates) - logits.logsumexp(-1, keepdim=True)).cpu()
        self.require_finite(log_probs[:, 0])
        kept = torch.ones_like(log_probs, dtype=torch.bool)
        if self._guide.min_p:
            kept = log_probs >= log_probs[:, :1] + math.log(self._guide.min_p)
        counts = kept.sum(-1)
        step = Step(
            rows=[writer.row for writer in writers],
            responses=[writer.result.token_ids for writer in writers],
            candidates=[row[:count] for row, count in zip(candidates.tolist(), counts.tolist(), strict=True)],
            log_probs=log_probs.masked_fill(~kept, -torch.inf),
            is_greedy=self.plan.sampling is None and not self.plan.measure_kl,
        )
        states: Tensor | None = None

        def look_ahead() -> Tensor:
            nonlocal states
            trees = {
                row: Tree(self.jobs[row].tokens + response, {key: [token] for key, token in enumerate(tokens)})
                for row, response, tokens in zip(step.rows, step.responses, step.candidates, strict=True)
            }
            states = self.reader.read(trees)
            return states

        values = self._valuer(step, look_ahead)
        scores = step.log_probs + self._guide.strength * values.shaped
        choice = self.draw(scores, writers)
        tokens = candidates[torch.arange(len(writers)), choice]
        if self.plan.explain:
            self._explain(writers, step, values, choice.tolist(), logits.argmax(-1).tolist())
        device = logits.device
        spent = self.spent(scores.to(device), logits, choice.to(device), candidates) if self.plan.measure_kl else ()
        self.note(writers, logits, tokens, *spent)
        return tokens.tolist(), None if states is None else states[counts.cumsum(0) - counts + choice]

    def _candidates(self, writers: list[Writer], logits: Tensor) -> Tensor:
        if not self._guide.sample_candidates:
            return top_tokens(logits, self._guide.candidates)
        noise = gumbel([writer.stream for writer in writers], logits.shape[-1], logits.device)
        drawn = top_tokens(logits + noise, self._guide.candidates)
        return drawn.gather(-1, top_tokens(logits.gather(-1, drawn), drawn.shape[-1]))

    def _explain(self, writers: list[Writer], step: Step, values: Values, choice: list[int], firsts: list[int]) -> None:
        for index, (writer, tokens) in enumerate(zip(writers, step.candidates, strict=True)):
            if tokens[choice[index]] != firsts[index]:
                texts = [self.policy.tokenizer.decode([token]) for token in tokens]
                numbers = (column[index, : len(tokens)].tolist() for column in (step.log_probs, *values))
                weighed = [Candidate(*fields) for fields in zip(tokens, texts, *numbers, strict=True)]
                writer.result.departures.append(Departure(len(writer.result.token_ids), choice[index], weighed))
