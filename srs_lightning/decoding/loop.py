"""The decoding loop: one batch of prompts, from their tokens to finished responses."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.decoding.guides import Guide, Step, Values
from srs_lightning.decoding.sampling import Sampling, gumbel, top_tokens
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt


class Candidate(NamedTuple):
    """One token that a guide weighed. Under CD both rewards are its Q value."""

    token_id: int
    text: str
    log_prob: float
    reward: float
    shaped_reward: float


class Departure(NamedTuple):
    """A step at which the guide left the base policy's first choice. The likeliest candidate comes first."""

    position: int
    chosen: int
    candidates: list[Candidate]


@dataclass
class Generation:
    """A response.

    Attributes:
        text: Its text, without an end token or stop string.
        token_ids: Its tokens, with the end token if it reached one.
        finished: Whether it ended by itself, and not at the length limit.
        log_probs: Each token's log-probability under the base policy.
        deviations: How many tokens were not the base policy's first choice.
        departures: Those steps in detail, if they were asked for.
        states: The policy's last hidden state at each token, if they were asked for.
    """

    text: str = ""
    token_ids: list[int] = field(default_factory=list)
    finished: bool = False
    log_probs: list[float] = field(default_factory=list, repr=False)
    deviations: int = 0
    departures: list[Departure] = field(default_factory=list, repr=False)
    states: Tensor | None = field(default=None, repr=False, compare=False)

    @property
    def nll(self) -> float:
        """The mean negative log-likelihood of a token under the base policy."""
        return -sum(self.log_probs) / len(self.log_probs)

    @property
    def deviation(self) -> float:
        """The share of steps that left the base policy's first choice."""
        return self.deviations / len(self.token_ids)


@dataclass(frozen=True)
class Plan:
    """How to decode. `sampling` is None for greedy decoding."""

    max_new_tokens: int = 128
    sampling: Sampling | None = None
    stop: tuple[str, ...] = ()
    explain: bool = False
    keep_states: bool = False

    def __post_init__(self) -> None:
        require_positive(max_new_tokens=self.max_new_tokens)
        if not all(self.stop):
            raise SRSError("a stop string is empty")


class Job(NamedTuple):
    """A prompt, its tokens, and one seed for each response to it. A guide steers one response."""

    prompt: Prompt
    tokens: list[int]
    seeds: list[int]


@dataclass
class _Writer:
    """A response in the making."""

    row: int
    sample: int
    stream: np.random.Generator
    result: Generation = field(default_factory=Generation)
    states: list[Tensor] = field(default_factory=list)


@torch.inference_mode()
def decode(policy: Policy, guide: Guide | None, plan: Plan, jobs: Sequence[Job]) -> list[list[Generation]]:
    """The responses of each job."""
    return _Batch(policy, guide, plan, jobs).run()


class _Batch:
    def __init__(self, policy: Policy, guide: Guide | None, plan: Plan, jobs: Sequence[Job]) -> None:
        self.policy, self.guide, self.plan, self.jobs = policy, guide, plan, jobs
        self.stop = (*plan.stop, *policy.stop_strings)
        reserve = plan.max_new_tokens * max(len(job.seeds) for job in jobs) + (guide.candidates if guide else 0)
        self.reader = policy.backbone.reader(len(jobs), reserve)
        self.valuer = guide.start(policy, [job.prompt for job in jobs], plan.max_new_tokens) if guide else None
        self.writers = [
            [_Writer(row, sample, np.random.default_rng(seed)) for sample, seed in enumerate(job.seeds)]
            for row, job in enumerate(jobs)
        ]

    def run(self) -> list[list[Generation]]:
        active = [writer for row in self.writers for writer in row]
        hidden = self._read(active)
        while active:
            logits = self.policy.logits(hidden)
            normaliser = logits.logsumexp(-1, keepdim=True)
            if not normaliser.isfinite().all():
                raise SRSError(f"the policy {self.policy.name} gave NaN logits: try the dtype float32 or bfloat16")
            first_choice = logits.argmax(-1)
            tokens, ahead = self._choose(active, logits, normaliser, first_choice)
            log_probs = (logits.gather(-1, tokens[:, None]) - normaliser)[:, 0]
            steps = zip(active, tokens.tolist(), log_probs.tolist(), first_choice.tolist(), strict=True)
            going = [index for index, step in enumerate(steps) if self._write(*step)]

            if self.plan.keep_states:  # a response's last token runs too, for its state alone
                ahead = self._read(active) if ahead is None else ahead
                for writer, state in zip(active, ahead.cpu(), strict=True):
                    writer.states.append(state)
            active = [active[index] for index in going]
            if active:
                self.reader.keep({writer.row for writer in active})
                hidden = self._read(active) if ahead is None else ahead[going]
        return [[self._finish(writer) for writer in row] for row in self.writers]

    def _read(self, writers: list[_Writer]) -> Tensor:
        """The state at the end of each response. A prompt's responses are branches of its one cache row."""
        trees: dict[int, Tree] = {}
        for writer in writers:
            tree = trees.setdefault(writer.row, Tree(self.jobs[writer.row].tokens, {}))
            tree.branches[writer.sample] = writer.result.token_ids
        return self.reader.read(trees)

    def _choose(
        self, writers: list[_Writer], logits: Tensor, normaliser: Tensor, first_choice: Tensor
    ) -> tuple[Tensor, Tensor | None]:
        """The next tokens, and the policy's states at them if the guide has already computed those."""
        streams, sampling = [writer.stream for writer in writers], self.plan.sampling
        if self.guide is None or self.valuer is None:
            return (sampling.draw(logits, streams) if sampling else first_choice), None

        if self.guide.sample_candidates:
            drawn = top_tokens(logits + gumbel(streams, logits.shape[-1], logits.device), self.guide.candidates)
            candidates = drawn.gather(-1, top_tokens(logits.gather(-1, drawn), drawn.shape[-1]))
        else:
            candidates = top_tokens(logits, self.guide.candidates)
        step = Step(
            rows=[writer.row for writer in writers],
            responses=[writer.result.token_ids for writer in writers],
            candidates=candidates.tolist(),
            log_probs=(logits.gather(-1, candidates) - normaliser).cpu(),
            is_greedy=sampling is None,
        )
        states: Tensor | None = None

        def look_ahead() -> Tensor:
            nonlocal states
            trees = {
                row: Tree(self.jobs[row].tokens + response, {key: [token] for key, token in enumerate(tokens)})
                for row, response, tokens in zip(step.rows, step.responses, step.candidates, strict=True)
            }
            states = self.reader.read(trees).unflatten(0, candidates.shape)
            return states

        values = self.valuer(step, look_ahead)
        scores = step.log_probs + self.guide.strength * values.shaped
        choice = sampling.draw(scores, streams) if sampling else scores.argmax(-1)
        if self.plan.explain:
            self._explain(writers, step, values, choice.tolist(), first_choice.tolist())
        winners = (torch.arange(len(writers)), choice)
        return candidates[winners], None if states is None else states[winners]

    def _explain(
        self, writers: list[_Writer], step: Step, values: Values, choice: list[int], firsts: list[int]
    ) -> None:
        for index, (writer, tokens) in enumerate(zip(writers, step.candidates, strict=True)):
            if tokens[choice[index]] != firsts[index]:
                texts = [self.policy.tokenizer.decode([token]) for token in tokens]
                numbers = (column[index].tolist() for column in (step.log_probs, *values))
                weighed = [Candidate(*fields) for fields in zip(tokens, texts, *numbers, strict=True)]
                writer.result.departures.append(Departure(len(writer.result.token_ids), choice[index], weighed))

    def _write(self, writer: _Writer, token: int, log_prob: float, first_choice: int) -> bool:
        """Add a token, and say whether the response goes on."""
        result = writer.result
        result.token_ids.append(token)
        result.log_probs.append(log_prob)
        result.deviations += token != first_choice
        result.finished = token in self.policy.voice.end_tokens or (
            bool(self.stop) and _stop_at(self.policy.voice.text(result.token_ids), self.stop) is not None
        )
        return not result.finished and len(result.token_ids) < self.plan.max_new_tokens

    def _finish(self, writer: _Writer) -> Generation:
        text = self.policy.voice.text(writer.result.token_ids)
        writer.result.text = text[: _stop_at(text, self.stop)]
        if self.plan.keep_states:
            writer.result.states = torch.stack(writer.states)
        return writer.result


def _stop_at(text: str, stop: Sequence[str]) -> int | None:
    return min((text.index(string) for string in stop if string in text), default=None)
