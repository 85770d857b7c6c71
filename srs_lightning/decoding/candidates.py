"""What ARGS and CD share: reranking the top-M next tokens by log-probability + strength × value."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.decoding.candidate_step import choose, propose, step_from_states, step_from_values
from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sequences import Candidate, Departure, SequenceState
from srs_lightning.decoding.token_sampler import DecodeContext, TokenSampler
from srs_lightning.engine.launching import Later, Launcher, later
from srs_lightning.engine.tree import Tree
from srs_lightning.engine.uniforms import uniforms
from srs_lightning.errors import require_positive, require_within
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
        log_probs = np.asarray(log_probs)
        is_pruned = log_probs < log_probs[:, :1] + (math.log(min_p) if min_p else -math.inf)
        candidates = [row[:count] for row, count in zip(tokens.tolist(), (~is_pruned).sum(-1).tolist(), strict=True)]
        log_probs = torch.from_numpy(np.where(is_pruned, np.float32(-np.inf), log_probs))
        return cls(rows, responses, candidates, log_probs, is_greedy)

    def flat_indices(self, among: Sequence[int] | slice = slice(None)) -> np.ndarray:
        """Each candidate's index when those of the rows `among` are listed one after another, or else −1: (rows, M)."""
        counts = np.zeros(len(self.rows), np.int64)
        counts[among] = np.array(list(map(len, self.candidates)))[among]
        is_listed = np.arange(self.log_probs.shape[1]) < counts[:, None]
        return np.where(is_listed, is_listed.cumsum().reshape(is_listed.shape) - 1, -1)

    def zero_values(self) -> np.ndarray:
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

    def token_sampler(self, context: DecodeContext) -> TokenSampler:
        return _CandidateSampler(context, self)


class TruncatedBase(CandidateGuide):
    """The base policy over another guide's candidates: what that guide is at the strength 0.

    Sampling among M tokens is more fluent than sampling among all, whatever the reward. So this is the fair baseline.
    """

    def __init__(self, guide: CandidateGuide) -> None:
        super().__init__(0.0, guide.candidates, guide.sample_candidates, guide.min_p)

    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        return lambda step, launcher: step.zero_values()


class _CandidateSampler(TokenSampler):
    """Waits for the device once a step: this step's choice and the next step's candidates come in one copy.

    So the host knows the candidates when it lays out a step, and may write them in a reward model's own tokens.
    """

    def __init__(self, context: DecodeContext, guide: CandidateGuide) -> None:
        super().__init__(context)
        self._guide, self._graph = guide, self._graph if guide.is_traceable() else None
        self._prompts = [request.prompt for request in self.requests]
        self._valuer = guide.start(self.policy, self._prompts, self.params.max_new_tokens)
        self._proposals: dict[int, np.ndarray] = {}  # by row, as `propose` gave them in the last step

    def pick(self, sequences: list[SequenceState], hidden: Tensor) -> tuple[list[int], Tensor | None]:
        launcher, logits = self._graph or (Launcher(hidden.device), self.policy.logits)
        rows = [sequence.row for sequence in sequences]
        if not self._proposals:
            first_proposals = partial(self._proposer(sequences, self.policy.logits, hidden.device), hidden)
            self._proposals = dict(zip(rows, Launcher(hidden.device).run(first_proposals).cpu().numpy(), strict=True))
        proposals = np.stack([self._proposals[row] for row in rows])  # (rows, 1 + 2M)
        likeliest = proposals[:, 0].astype(int).tolist()
        ids, log_probs = np.split(proposals[:, 1:], 2, axis=1)
        self.require_finite(log_probs[:, 0])

        tokens, responses = ids.astype(np.int64), [sequence.result.token_ids for sequence in sequences]
        is_greedy = self.params.sampling is None and not self.params.measure_kl
        step = Step.of(rows, responses, tokens, log_probs, is_greedy, self._guide.min_p)
        outcomes, next_hidden = launcher.run(self._tensor_code(sequences, step, tokens, launcher, logits))
        chosen = self._read_outcomes(sequences, step, likeliest, outcomes.cpu().numpy()[: len(rows)])
        return chosen, None if next_hidden is None else next_hidden[: len(rows)]

    def _tensor_code(
        self, sequences: list[SequenceState], step: Step, tokens: np.ndarray, launcher: Launcher, logits: Callable
    ) -> partial:
        values = self._valuer(step, launcher)
        noise = self.params.noise([sequence.stream for sequence in sequences], tokens.shape[1])
        strength = np.array(self._guide.strength, np.float32)
        chooser = later(choose, self.params, step.log_probs.numpy(), strength, noise)
        # A graph runs the policy after the last token too, since leaving that out would make it another graph.
        continues = launcher.is_graph or len(step.responses[0]) + 1 < self.params.max_new_tokens
        proposer = self._proposer(sequences, logits, launcher.device) if continues else None
        if self._guide.reads_states:
            states = self.runner.defer(self._candidate_trees(step), launcher)
            return later(step_from_states, states, step.flat_indices(), values, chooser, proposer)
        advance = self.runner.advance(self.trees(sequences), launcher) if continues else None
        return later(step_from_values, values, tokens, chooser, advance, proposer)

    def _proposer(self, sequences: list[SequenceState], logits: Callable, device: torch.device) -> partial:
        draws = None
        if self._guide.sample_candidates:
            streams = [sequence.stream for sequence in sequences]
            draws = uniforms(streams, self.policy.projection.vocabulary_size, device)
        return later(propose, logits, self._guide.candidates, draws)

    def _candidate_trees(self, step: Step) -> dict[int, Tree]:
        return {
            row: Tree(self.requests[row].tokens + response, {key: [token] for key, token in enumerate(tokens)})
            for row, response, tokens in zip(step.rows, step.responses, step.candidates, strict=True)
        }

    def _read_outcomes(
        self, sequences: list[SequenceState], step: Step, likeliest: list[int], outcomes: np.ndarray
    ) -> list[int]:
        """Check and record the columns that `choose` and then `propose` gave. Returns the chosen tokens."""
        log_probs, count = step.log_probs.numpy(), step.log_probs.shape[1]
        choices, divergences, raw, shaped, proposals = np.split(outcomes, np.cumsum([1, 2, count, count]), axis=1)
        values = Values(torch.from_numpy(raw), torch.from_numpy(shaped))
        self._guide.check(step, values, [self._prompts[row] for row in step.rows])
        self._proposals = dict(zip(step.rows, proposals, strict=True))
        chosen = []
        for index, (sequence, choice) in enumerate(zip(sequences, choices[:, 0].astype(int).tolist(), strict=True)):
            tokens = step.candidates[index]
            chosen.append(tokens[choice])
            deviates = tokens[choice] != likeliest[index]
            kl_and_log_ratio = divergences[index].tolist() if self.params.measure_kl else ()
            sequence.record(float(log_probs[index, choice]), deviates, *kl_and_log_ratio)
            if deviates and self.params.explain:
                texts = [self.policy.tokenizer.decode([token]) for token in tokens]
                numbers = (column[index].tolist() for column in (log_probs, raw, shaped))
                candidates = list(map(Candidate, tokens, texts, *numbers))
                sequence.result.departures.append(Departure(len(sequence.result.token_ids), choice, candidates))
        return chosen
