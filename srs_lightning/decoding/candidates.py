"""What ARGS and CD share: reranking the top-M next tokens by log-probability + strength × value."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sampling import best_token, top_tokens
from srs_lightning.decoding.sequences import Candidate, Departure, SamplingParams, SequenceState
from srs_lightning.decoding.token_sampler import DecodeContext, TokenSampler, kl_and_log_ratio
from srs_lightning.engine.launching import Later, Launcher, later, now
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
        tokens: Tensor | np.ndarray,
        log_probs: Tensor | np.ndarray,
        is_greedy: bool,
        min_p: float | None,
    ) -> "Step":
        """From M `tokens` a row, less those whose probability is below `min_p` times the first one's."""
        values = np.asarray(log_probs)
        pruned = values < values[:, :1] + (math.log(min_p) if min_p else -math.inf)
        kept = [row[:count] for row, count in zip(tokens.tolist(), (~pruned).sum(-1).tolist(), strict=True)]
        return cls(rows, responses, kept, torch.from_numpy(np.where(pruned, np.float32(-np.inf), values)), is_greedy)

    def cells(self, indices: Sequence[int] | slice = slice(None)) -> np.ndarray:
        """Each candidate's place in the list of these rows' candidates, or −1 if it is not in it: (rows, M)."""
        counts = np.zeros(len(self.rows), np.int64)
        counts[indices] = np.array(list(map(len, self.candidates)))[indices]
        is_listed = np.arange(self.log_probs.shape[1]) < counts[:, None]
        return np.where(is_listed, is_listed.cumsum().reshape(is_listed.shape) - 1, -1)

    def no_values(self) -> np.ndarray:
        return np.zeros((*self.log_probs.shape, 2), np.float32)


class Values(NamedTuple):
    """Each candidate's reward, and the value that is added to its log-probability: (rows, M), and 0 where unscored."""

    raw: Tensor
    shaped: Tensor


Valuer = Callable[[Step, Launcher], Later | np.ndarray]
"""Gives a step's Values, stacked as (rows, M, 2), or the tensor code that will give them when the launcher runs it."""


class CandidateGuide(Guide, ABC):
    """Scores each of M candidates as log π_base + strength · value.

    Attributes:
        reads_states: Whether its tensor code takes the policy's hidden state at each candidate: (candidates, width).
    """

    strength: float
    reads_states = False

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

    def is_traceable(self) -> bool:
        """Whether its tensor code can be a part of a graph."""
        return True

    def check(self, step: Step, values: Values, prompts: Sequence[Prompt]) -> None:
        """Called with each step's values once they have reached the host, and the prompt of each row."""
        if not np.isfinite(values.raw.numpy()).all():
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
        return lambda step, launcher: step.no_values()


class _CandidateSampler(TokenSampler):
    """Waits for the device once a step: this step's choice and the next step's candidates come in one copy.

    So the host knows the candidates when it lays out a step, and may write them in a reward model's own tokens.
    """

    def __init__(self, context: DecodeContext, guide: CandidateGuide) -> None:
        super().__init__(context)
        self._guide, self._graph = guide, self._graph if guide.is_traceable() else None
        self._valuer = guide.start(
            self.policy, [request.prompt for request in self.requests], self.params.max_new_tokens
        )
        self._proposals: dict[int, np.ndarray] = {}  # by row, as `_propose` gave them in the last step

    def pick(self, sequences: list[SequenceState], hidden: Tensor) -> tuple[list[int], Tensor | None]:
        launcher, logits = self._graph or (Launcher(hidden.device), self.policy.logits)
        rows, responses = [each.row for each in sequences], [each.result.token_ids for each in sequences]
        if not self._proposals:
            first = Launcher(hidden.device).run(partial(self._proposer(sequences, self.policy.logits), hidden))
            self._proposals = dict(zip(rows, first.cpu().numpy(), strict=True))
        proposals = np.stack([self._proposals[row] for row in rows])
        first_choices = proposals[:, 0].astype(int).tolist()
        ids, log_probs = np.split(proposals[:, 1:], 2, axis=1)
        self.require_finite(log_probs[:, 0])
        tokens, is_greedy = ids.astype(np.int64), self.params.sampling is None and not self.params.measure_kl
        step = Step.of(rows, responses, tokens, log_probs, is_greedy, self._guide.min_p)
        outcomes, *next_hidden = launcher.run(self._tensor_code(sequences, step, tokens, launcher, logits))
        chosen = self._take_in(sequences, step, first_choices, outcomes.cpu().numpy()[: len(rows)])
        return chosen, next_hidden[0][: len(rows)] if next_hidden else None

    def _tensor_code(
        self, sequences: list[SequenceState], step: Step, tokens: np.ndarray, launcher: Launcher, logits: Callable
    ) -> partial:
        values, streams = self._valuer(step, launcher), [sequence.stream for sequence in sequences]
        noise, strength = self.params.noise(streams, tokens.shape[1]), np.array(self._guide.strength, np.float32)
        choose = later(_choose, self.params, step.log_probs.numpy(), strength, noise)
        # A graph runs the policy after the last token too, since leaving that out would make it another graph.
        continues = launcher.is_graph or len(step.responses[0]) + 1 < self.params.max_new_tokens
        propose = self._proposer(sequences, logits) if continues else None
        if self._guide.reads_states:
            states = self.runner.defer(self._candidate_trees(step), launcher)
            return later(_step_from_states, states, step.cells(), values, choose, propose)
        advance = self.runner.advance(self.trees(sequences), launcher) if continues else None
        return later(_step_from_values, values, tokens, choose, advance, propose)

    def _take_in(
        self, sequences: list[SequenceState], step: Step, first_choices: list[int], outcomes: np.ndarray
    ) -> list[int]:
        """Check and record the columns that `_choose` and then `_propose` gave. Returns the chosen tokens."""
        log_probs, count = step.log_probs.numpy(), step.log_probs.shape[1]
        choices, divergences, raw, shaped, proposals = np.split(outcomes, np.cumsum([1, 2, count, count]), axis=1)
        values, choice = Values(torch.from_numpy(raw), torch.from_numpy(shaped)), choices[:, 0].astype(int).tolist()
        self._guide.check(step, values, [self.requests[row].prompt for row in step.rows])
        self._proposals = dict(zip(step.rows, proposals, strict=True))
        tokens = [candidates[index] for candidates, index in zip(step.candidates, choice, strict=True)]
        for row, sequence in enumerate(sequences):
            measured = divergences[row].tolist() if self.params.measure_kl else ()
            sequence.note(float(log_probs[row, choice[row]]), tokens[row] != first_choices[row], *measured)
        if self.params.explain:
            self._explain(sequences, step, values, choice, first_choices)
        return tokens

    def _proposer(self, sequences: list[SequenceState], logits: Callable[[Tensor], Tensor]) -> partial:
        uniform = None
        if self._guide.sample_candidates:  # the logarithms that make Gumbel noise of these are left to the device
            uniform = np.empty((len(sequences), self.policy.projection.vocabulary_size), np.float32)
            for row, sequence in zip(uniform, sequences, strict=True):
                row[:] = sequence.stream.random(len(row))
        return later(_propose, logits, self._guide.candidates, uniform)

    def _candidate_trees(self, step: Step) -> dict[int, Tree]:
        return {
            row: Tree(self.requests[row].tokens + response, {key: [token] for key, token in enumerate(tokens)})
            for row, response, tokens in zip(step.rows, step.responses, step.candidates, strict=True)
        }

    def _explain(
        self, sequences: list[SequenceState], step: Step, values: Values, choice: list[int], firsts: list[int]
    ) -> None:
        for index, (sequence, tokens) in enumerate(zip(sequences, step.candidates, strict=True)):
            if tokens[choice[index]] != firsts[index]:
                texts = [self.policy.tokenizer.decode([token]) for token in tokens]
                numbers = (column[index, : len(tokens)].tolist() for column in (step.log_probs, *values))
                weighed = [Candidate(*fields) for fields in zip(tokens, texts, *numbers, strict=True)]
                sequence.result.departures.append(Departure(len(sequence.result.token_ids), choice[index], weighed))


def _step_from_values(
    values: Later, tokens: Tensor, choose: Callable, advance: Any, propose: Any
) -> tuple[Tensor, ...]:
    """ARGS: value the candidates, choose, and run the policy on the winner."""
    choice, outcome = choose(now(values))
    if advance is None:
        return (outcome,)
    hidden = advance(_chosen(tokens, choice))
    return torch.cat([outcome, propose(hidden)], 1), hidden


def _step_from_states(states: Later, cells: Tensor, values: Any, choose: Callable, propose: Any) -> tuple[Tensor, ...]:
    """CD: run the policy on all candidates, value their states, choose, and keep the winner's state."""
    at_candidates = now(states)  # (candidates, width)
    choice, outcome = choose(values(at_candidates))
    hidden = at_candidates[_chosen(cells, choice)]
    return outcome if propose is None else torch.cat([outcome, propose(hidden)], 1), hidden


def _choose(
    params: SamplingParams, log_probs: Tensor, strength: Tensor, noise: Tensor | None, values: Tensor
) -> tuple[Tensor, Tensor]:
    """Each row's choice. And for the host, side by side: that choice, its KL and log-ratio, and the Values."""
    raw, shaped = values.unbind(-1)  # (rows, M)
    # The first candidate's value is subtracted, since a large common offset would round away the log-probabilities.
    scores = log_probs + strength * (shaped - shaped[:, :1])
    choice = params.choose(scores, noise)
    columns = [choice.float()] * 3
    if params.measure_kl:  # from the base policy over the same candidates
        columns[1:] = kl_and_log_ratio(params.sampling, scores, log_probs.log_softmax(-1), choice)
    return choice, torch.cat([torch.stack(columns, 1), raw, shaped], 1)


def _propose(logits_of: Callable[[Tensor], Tensor], count: int, uniform: Tensor | None, hidden: Tensor) -> Tensor:
    """Side by side: the policy's first choice, M candidates, and their log-probabilities. Float32 holds any id."""
    logits = logits_of(hidden)
    if uniform is None:
        tokens = top_tokens(logits, count)
    else:  # the best after Gumbel noise are a sample without replacement
        drawn = top_tokens(logits - (-(-uniform).log1p()).log(), count)
        tokens = drawn.gather(-1, top_tokens(logits.gather(-1, drawn), count))
    log_probs = logits.log_softmax(-1).gather(-1, tokens)
    return torch.cat([best_token(logits)[:, None].float(), tokens.float(), log_probs], 1)


def _chosen(values: Tensor, choice: Tensor) -> Tensor:
    return values.gather(-1, choice[:, None])[:, 0]
