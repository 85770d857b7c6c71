"""Decoding's data types: requests, sampling parameters, sequence state and generations."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from srs_lightning.decoding.sampling import Sampling, best_token
from srs_lightning.engine.tree import ModelRunner
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.models.chat import BROKEN
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt

_SPARE_TOKENS = 5  # a character may take four tokens, so a new token can change the text of the four before it


class Candidate(NamedTuple):
    """One next token that a guide scored. Under CD and Steer, `reward` and `shaped_reward` are the head's value."""

    token_id: int
    text: str
    log_prob: float
    reward: float
    shaped_reward: float


class Departure(NamedTuple):
    """A step at which the guide did not take the base policy's likeliest token.

    Attributes:
        position: The token's index in the response.
        chosen: The index of the chosen token in `candidates`.
        candidates: The tokens that were scored, the likeliest first.
    """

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
        kl: If it was asked for, the sum of each step's KL from the base policy at the same temperature, in nats.
            Greedy steps count the softmax of their scores. ARGS and CD are set against the base policy over the same
            candidates. It is None if the guide forced tokens and stated no KL for them.
        log_ratio: With `kl`, log π(response) − log π_base(response), where that is known.
        kl_is_bound: Whether `kl` is only an upper bound.
    """

    text: str = ""
    token_ids: list[int] = field(default_factory=list)
    finished: bool = False
    log_probs: list[float] = field(default_factory=list, repr=False)
    deviations: int = 0
    departures: list[Departure] = field(default_factory=list, repr=False)
    states: Tensor | None = field(default=None, repr=False, compare=False)
    kl: float | None = field(default=None, repr=False)
    log_ratio: float | None = field(default=None, repr=False)
    kl_is_bound: bool = field(default=False, repr=False)

    @property
    def nll(self) -> float:
        """The mean negative log-likelihood of a token under the base policy."""
        return -sum(self.log_probs) / len(self.log_probs)

    @property
    def deviation(self) -> float:
        """The share of steps that left the base policy's first choice."""
        return self.deviations / len(self.token_ids)


@dataclass(frozen=True)
class SamplingParams:
    """How to decode. `sampling` is None for greedy decoding."""

    max_new_tokens: int = 128
    sampling: Sampling | None = None
    stop: tuple[str, ...] = ()
    explain: bool = False
    keep_states: bool = False
    measure_kl: bool = False

    def __post_init__(self) -> None:
        require_positive(max_new_tokens=self.max_new_tokens)
        if not all(self.stop):
            raise SRSError("a stop string is empty")

    def draw(self, scores: Tensor, streams: Sequence[np.random.Generator]) -> Tensor:
        """One index for each row of `scores`, each from that row's random stream: (rows,)."""
        return self.sampling.draw(scores, streams) if self.sampling else best_token(scores)

    def noise(self, streams: Sequence[np.random.Generator], size: int) -> np.ndarray | None:
        """The host's half of `draw`: the random numbers for choosing among `size` indices."""
        return self.sampling.noise(streams, size) if self.sampling else None

    def choose(self, scores: Tensor, noise: Any) -> Tensor:
        """The device's half of `draw`."""
        return self.sampling.choose(scores, noise) if self.sampling else best_token(scores)

    def identity(self) -> dict[str, Any]:
        """The fields that go into cache keys. Measuring the KL changes no response."""
        return {name: value for name, value in asdict(self).items() if name != "measure_kl"}


class Request(NamedTuple):
    """A prompt, its tokens, and one seed for each response to it."""

    prompt: Prompt
    tokens: list[int]
    seeds: list[int]


@dataclass
class SequenceState:
    """An unfinished response.

    Attributes:
        row: Its row of the KV cache.
        sample: Its branch in that row.
        stream: Its random numbers, which do not depend on the batch.
        result: The response so far, in `token_ids`.
        states: The policy's hidden state at each of those tokens, if they are to be kept.
        forced: The tokens that its guide has chosen already, and that come next.
        states_ahead: The hidden states that the last look-ahead computed, by the tokens of the longer response.
    """

    row: int
    sample: int
    stream: np.random.Generator
    result: Generation = field(default_factory=Generation)
    states: list[Tensor] = field(default_factory=list)
    forced: deque[int] = field(default_factory=deque)
    states_ahead: dict[tuple[int, ...], Tensor] = field(default_factory=dict)

    def record(self, log_prob: float, deviates: bool, kl: float | None = None, log_ratio: float = 0.0) -> None:
        """Record the next token's statistics against the base policy."""
        self.result.log_probs.append(log_prob)
        self.result.deviations += deviates
        if kl is not None:
            self.add_kl(kl, log_ratio)

    def add_kl(self, kl: float = math.nan, log_ratio: float = math.nan) -> None:
        """NaN stands for a term that is not known, and so makes the sum unknown."""
        result = self.result
        result.kl, result.log_ratio = (result.kl or 0.0) + kl, (result.log_ratio or 0.0) + log_ratio


class DecodeContext(NamedTuple):
    """What a token sampler needs for one batch. `runner` holds the policy's KV cache, with a row for each request."""

    policy: Policy
    params: SamplingParams
    requests: Sequence[Request]
    runner: ModelRunner

    def tokens_of(self, sequence: SequenceState) -> list[int]:
        """Its prompt and its response so far."""
        return self.requests[sequence.row].tokens + sequence.result.token_ids

    def has_ended(self, response: list[int]) -> bool:
        """Whether a response's last token ends it, as an end token or by completing a stop string."""
        if response[-1] in self.policy.detokenizer.end_tokens:
            return True
        if not (stop := self._stop) or stop_index(self._recent_text(response, max(map(len, stop))), stop) is None:
            return False
        return stop_index(self.policy.detokenizer.text(response), stop) is not None

    def _recent_text(self, response: list[int], length: int) -> str:
        """The end of the response's text: that of its last token, and at least `length` characters before it."""
        text, count = self.policy.detokenizer.text, length + _SPARE_TOKENS
        while count < len(response):
            before = text(response[-count:-_SPARE_TOKENS])
            if len(before) >= length and not before.startswith(BROKEN):
                break
            count = 2 * count + 1
        return text(response[-count:])

    def text(self, response: list[int]) -> str:
        text = self.policy.detokenizer.text(response)
        return text[: stop_index(text, self._stop)]

    @property
    def _stop(self) -> tuple[str, ...]:
        return (*self.params.stop, *self.policy.stop_strings)


def stop_index(text: str, stop: Sequence[str]) -> int | None:
    """Where the first of the stop strings begins, if the text has any."""
    return min((text.index(string) for string in stop if string in text), default=None)
