"""What ARGS and CD share: reranking the top-M next tokens by log-probability + strength × value."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sampling import best_token, gumbel, top_tokens
from srs_lightning.decoding.sequences import Candidate, Departure, SequenceState
from srs_lightning.decoding.token_sampler import DecodeContext, TokenSampler
from srs_lightning.engine.transfers import download, upload
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt


@dataclass
class Step:
    """One decoding step, for every unfinished row.

    Attributes:
        rows: Each row's index among the batch's prompts.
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

    @classmethod
    def of(
        cls,
        rows: list[int],
        responses: list[list[int]],
        tokens: Tensor,
        log_probs: Tensor,
        is_greedy: bool,
        min_p: float | None,
    ) -> "Step":
        """From M `tokens` a row, less those whose probability is below `min_p` times the first one's."""
        pruned = log_probs < log_probs[:, :1] + (math.log(min_p) if min_p else -math.inf)
        kept = [row[:count] for row, count in zip(tokens.tolist(), (~pruned).sum(-1).tolist(), strict=True)]
        return cls(rows, responses, kept, log_probs.masked_fill(pruned, -torch.inf), is_greedy)


class Values(NamedTuple):
    """Each candidate's reward, and the value that is added to its log-probability: (rows, M), on any device."""

    raw: Tensor
    shaped: Tensor


Valuer = Callable[[Step, Callable[[], Tensor]], Values]
"""Gives a step's values. Calling its second argument returns the policy's hidden state at every candidate."""


class CandidateGuide(Guide, ABC):
    """Scores each of M candidates as log π_base + strength · value."""

    strength: float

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
        """Set up any cache that a batch needs, and return the function that gives each step's values."""

    def require_finite(self, raw: Tensor, prompts: Sequence[Prompt]) -> None:
        """Check the raw values of a step, a row for each prompt, once they have reached the host."""
        if not raw.isfinite().all():
            raise SRSError(f"the guide {type(self).__name__} gave NaN or an infinite value")

    def token_sampler(self, context: DecodeContext) -> TokenSampler:
        return _CandidateSampler(context, self)


class TruncatedBase(CandidateGuide):
    """The base policy over another guide's candidates: what that guide is at the strength 0.

    Sampling among M tokens is more fluent than sampling among all, whatever the reward. So this is the fair baseline.
    """

    def __init__(self, guide: CandidateGuide) -> None:
        super().__init__(0.0, guide.candidates, guide.sample_candidates, guide.min_p)

    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        return lambda step, look_ahead: Values(*torch.zeros(2, *step.log_probs.shape))


class _Proposal(NamedTuple):
    """The base policy's candidates and their log-probabilities, both (rows, M), and its argmax, (rows,)."""

    tokens: Tensor
    log_probs: Tensor
    first_choice: Tensor


class _CandidateSampler(TokenSampler):
    """Syncs with the device once a step: this step's choice and the next step's candidates come in one copy."""

    def __init__(self, context: DecodeContext, guide: CandidateGuide) -> None:
        super().__init__(context)
        self._guide = guide
        self._value_function = guide.start(
            self.policy, [request.prompt for request in self.requests], self.params.max_new_tokens
        )
        self._prefetched: list[Tensor] = []  # the next step's _Proposal, for the rows of the last step
        self._places: dict[int, int] = {}

    def pick(self, sequences: list[SequenceState], hidden: Tensor) -> tuple[list[int], Tensor | None]:
        rows = [sequence.row for sequence in sequences]
        responses = [sequence.result.token_ids for sequence in sequences]
        active = [self._places[row] for row in rows] if self._prefetched else slice(None)
        proposal = _Proposal(
            *(part[active] for part in self._prefetched or download(*self._propose(sequences, hidden)))
        )
        self.require_finite(proposal.log_probs[:, 0])
        is_greedy = self.params.sampling is None and not self.params.measure_kl
        step = Step.of(rows, responses, proposal.tokens, proposal.log_probs, is_greedy, self._guide.min_p)
        states: Tensor | None = None

        def look_ahead() -> Tensor:
            nonlocal states
            trees = {
                row: Tree(self.requests[row].tokens + response, {key: [token] for key, token in enumerate(tokens)})
                for row, response, tokens in zip(step.rows, step.responses, step.candidates, strict=True)
            }
            states = self.runner.read(trees)
            return states

        values, device = self._value_function(step, look_ahead), hidden.device
        choice = self.draw(self._scores(upload(step.log_probs, device), upload(values.shaped, device)), sequences)
        continues, next_hidden = len(responses[0]) + 1 < self.params.max_new_tokens, None
        if states is not None:
            counts = torch.tensor(list(map(len, step.candidates)))
            # A NaN can make a pruned candidate win. It is refused below, and must not index past the end first.
            next_hidden = states[(upload(counts.cumsum(0) - counts, device) + choice).clamp(max=len(states) - 1)]
        elif continues:
            next_hidden = self.runner.advance(self.trees(sequences), _chosen(upload(proposal.tokens, device), choice))
        prefetched = self._propose(sequences, next_hidden) if continues and next_hidden is not None else ()
        choice, raw, shaped, *self._prefetched = download(choice, *values, *prefetched)
        self._places = {row: place for place, row in enumerate(rows)}
        self._guide.require_finite(raw, [self.requests[row].prompt for row in rows])
        self._record_step(sequences, step, proposal, Values(raw, shaped), choice)
        return _chosen(proposal.tokens, choice).tolist(), next_hidden

    def _scores(self, log_probs: Tensor, shaped: Tensor) -> Tensor:
        """Subtracts the first candidate's value, since a large common offset would round away the log-probabilities."""
        return log_probs + self._guide.strength * (shaped - shaped[:, :1])

    def _propose(self, sequences: list[SequenceState], hidden: Tensor) -> _Proposal:
        logits = self.policy.logits(hidden)
        tokens, log_probs = self._candidates(sequences, logits), logits.log_softmax(-1)
        return _Proposal(tokens, log_probs.gather(-1, tokens), best_token(logits))

    def _record_step(
        self, sequences: list[SequenceState], step: Step, proposal: _Proposal, values: Values, choice: Tensor
    ) -> None:
        stats = [_chosen(proposal.log_probs, choice), _chosen(proposal.tokens, choice) != proposal.first_choice]
        if self.params.measure_kl:
            base = self.tempered(step.log_probs.log_softmax(-1))  # the base policy over the same candidates
            stats += self.kl_and_log_ratio(self._scores(step.log_probs, values.shaped), base, choice)
        self.record(sequences, stats)
        if self.params.explain:
            self._explain(sequences, step, values, choice.tolist(), proposal.first_choice.tolist())

    def _candidates(self, sequences: list[SequenceState], logits: Tensor) -> Tensor:
        if not self._guide.sample_candidates:
            return top_tokens(logits, self._guide.candidates)
        noise = gumbel([sequence.stream for sequence in sequences], logits.shape[-1], logits.device)
        drawn = top_tokens(logits + noise, self._guide.candidates)
        return drawn.gather(-1, top_tokens(logits.gather(-1, drawn), drawn.shape[-1]))

    def _explain(
        self, sequences: list[SequenceState], step: Step, values: Values, choice: list[int], firsts: list[int]
    ) -> None:
        for index, (sequence, tokens) in enumerate(zip(sequences, step.candidates, strict=True)):
            if tokens[choice[index]] != firsts[index]:
                texts = [self.policy.tokenizer.decode([token]) for token in tokens]
                numbers = (column[index, : len(tokens)].tolist() for column in (step.log_probs, *values))
                weighed = [Candidate(*fields) for fields in zip(tokens, texts, *numbers, strict=True)]
                sequence.result.departures.append(Departure(len(sequence.result.token_ids), choice[index], weighed))


def _chosen(values: Tensor, choice: Tensor) -> Tensor:
    return values.gather(-1, choice[:, None])[:, 0]
