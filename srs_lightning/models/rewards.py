"""What a reward is, and the rewards that are made of functions or of other rewards."""

import inspect
import uuid
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from functools import cached_property, partial
from logging import getLogger
from pathlib import Path
from pkgutil import resolve_name
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.errors import SRSError, first_line, require_within
from srs_lightning.files import digest, seed_from
from srs_lightning.models.policy import Voice
from srs_lightning.prompts.prompt import Prompt, PromptLike, as_prompts

log = getLogger(__name__)

_THIS_PROCESS = uuid.uuid4().hex

Candidates = Mapping[int, tuple[list[int], list[int]]]
"""For each row: the response so far, and the tokens that might come next. Both are the policy's ids."""


class Writing(NamedTuple):
    """A batch that a policy is about to answer. With `raw_ids`, a reward model reads the policy's ids as they are."""

    voice: Voice
    prompts: Sequence[Prompt]
    new_tokens: int
    raw_ids: bool = False


class CandidateScorer(ABC):
    """Scores the possible next tokens of one batch of prompts, step after step."""

    @abstractmethod
    def __call__(self, candidates: Candidates) -> Tensor:
        """The reward of each response if it ended after each candidate: (rows, M), fp32, on the CPU."""

    def keep(self, rows: Collection[int]) -> None:  # noqa: B027
        """Promise to score no other rows again."""


class Reward(ABC):
    """Subclass this with a `compute` method to add a reward."""

    @property
    def name(self) -> str:
        return type(self).__name__

    def score(self, prompts: Iterable[PromptLike] | PromptLike, responses: Sequence[str] | str) -> Tensor:
        """One raw reward for each pair, in fp32 on the CPU."""
        prompts, responses = as_prompts(prompts), [responses] if isinstance(responses, str) else list(responses)
        if len(prompts) != len(responses):
            raise SRSError(f"got {len(prompts)} prompts but {len(responses)} responses")
        if not all(isinstance(response, str) for response in responses):
            raise SRSError("every response must be text")
        return self.checked(self.compute(prompts, responses), prompts) if prompts else torch.zeros(0)

    @abstractmethod
    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor | Sequence[float]:
        """One number for each pair."""

    def checked(self, rewards: Any, prompts: Sequence[Prompt]) -> Tensor:
        try:
            values = torch.as_tensor(rewards).detach().float().cpu()
        except (TypeError, ValueError, RuntimeError) as error:
            raise SRSError(f"the reward {self.name} gave something other than numbers: {first_line(error)}") from error
        if values.shape not in ((len(prompts),), (len(prompts), 1)):
            raise SRSError(f"the reward {self.name} gave the shape {tuple(values.shape)} for {len(prompts)} responses")
        values = values.flatten()
        if not (finite := values.isfinite()).all():
            first = int(finite.int().argmin())
            value = "NaN" if values[first].isnan() else "an infinite value"
            raise SRSError(f"the reward {self.name} gave {value} for a response to prompt {prompts[first].id}")
        return values

    def candidate_scorer(self, batch: Writing) -> CandidateScorer:
        """How ARGS asks this reward about next tokens. By default, by scoring each candidate's whole text."""
        _ = self._has_explained_slowness
        return _WholeTexts(self, batch)

    def identity(self) -> Any:
        """All that determines the scores, as JSON values. Stored scores are reused only while it stays the same."""
        return [_source_digest(type(self)), {k: _plain(v) for k, v in vars(self).items() if not k.startswith("_")}]

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        """Whether there is room to read `prompt` and a response of that length."""
        return True

    def parts(self) -> Sequence["Reward"]:
        return ()

    def place(self, device: torch.device) -> None:
        """Use `device` for any model that was given none."""
        for part in self.parts():
            part.place(device)

    def release(self) -> None:
        """Free any weights. They load again when they are next needed."""
        for part in self.parts():
            part.release()

    def _why_slow(self) -> str:
        return "it has no cache to share"

    @cached_property
    def _has_explained_slowness(self) -> bool:
        log.warning("The reward %s reads each candidate's whole text, which is slower: %s", self.name, self._why_slow())
        return True


class FunctionReward(Reward):
    """Any Python function as a reward.

    Args:
        function: Takes a list of Prompts and a list of responses, and returns a number for each pair.
            It may be given by name, as `module:function`.
    """

    def __init__(self, function: str | Callable[[list[Prompt], list[str]], Any]) -> None:
        if isinstance(function, str):
            try:
                function = resolve_name(function)
            except (ImportError, AttributeError, ValueError) as error:
                raise SRSError(f"cannot import the reward function {function!r}: {first_line(error)}") from error
        if not callable(function):
            raise SRSError(f"a reward is a model's name, a Reward or a function, not {type(function).__name__}")
        self.function = function

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", type(self.function).__name__)

    def compute(self, prompts: list[Prompt], responses: list[str]) -> Any:
        return self.function(prompts, responses)

    def identity(self) -> Any:
        return _plain(self.function)


class WeightedReward(Reward):
    """A weighted sum of rewards. Each part keeps its own fast path.

    Args:
        rewards: The parts.
        weights: One for each part. By default all are 1.
    """

    def __init__(self, rewards: list[Reward], weights: list[float] | None = None) -> None:
        self.rewards = [part if isinstance(part, Reward) else FunctionReward(part) for part in rewards]
        self.weights = [1.0] * len(rewards) if weights is None else [float(weight) for weight in weights]
        if not rewards or len(self.weights) != len(rewards) or not np.isfinite(self.weights).all():
            raise SRSError(f"a weighted sum of {len(rewards)} rewards needs one finite weight for each, not {weights}")

    @property
    def name(self) -> str:
        return " + ".join(f"{weight:g} × {part.name}" for weight, part in zip(self.weights, self.rewards, strict=True))

    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor:
        return _weighted_sum([part.score(prompts, responses) for part in self.rewards], self.weights)

    def candidate_scorer(self, batch: Writing) -> CandidateScorer:
        return _Sum([part.candidate_scorer(batch) for part in self.rewards], self.weights)

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return all(part.fits(prompt, new_tokens) for part in self.rewards)

    def parts(self) -> Sequence[Reward]:
        return self.rewards


class NoisyReward(WeightedReward):
    """r + N(0, std²). The noise is seeded by the prompt and the response, so batching cannot change it.

    Args:
        reward: The clean reward.
        std: The noise's standard deviation.
        seed: Picks the noise.
    """

    def __init__(self, reward: Reward, std: float = 1.0, seed: int = 0) -> None:
        require_within(0, std=std)
        super().__init__([reward, _Noise(seed)], [1.0, std])


class _Noise(Reward):
    name = "N(0, 1)"

    def __init__(self, seed: int) -> None:
        self.seed = seed

    def compute(self, prompts: list[Prompt], responses: list[str]) -> list[float]:
        return [
            np.random.default_rng(seed_from("noise", self.seed, prompt.id, response)).standard_normal()
            for prompt, response in zip(prompts, responses, strict=True)
        ]

    def candidate_scorer(self, batch: Writing) -> CandidateScorer:
        return _WholeTexts(self, batch)


class _WholeTexts(CandidateScorer):
    def __init__(self, reward: Reward, batch: Writing) -> None:
        self._reward, self._voice, self._prompts = reward, batch.voice, batch.prompts

    def __call__(self, candidates: Candidates) -> Tensor:
        prompts = [self._prompts[row] for row, (_, tokens) in candidates.items() for _ in tokens]
        texts = [self._voice.text([*so_far, token]) for so_far, tokens in candidates.values() for token in tokens]
        return self._reward.score(prompts, texts).view(len(candidates), -1)


class _Sum(CandidateScorer):
    def __init__(self, parts: list[CandidateScorer], weights: list[float]) -> None:
        self._parts, self._weights = parts, weights

    def __call__(self, candidates: Candidates) -> Tensor:
        return _weighted_sum([part(candidates) for part in self._parts], self._weights)

    def keep(self, rows: Collection[int]) -> None:
        for part in self._parts:
            part.keep(rows)


def _weighted_sum(values: list[Tensor], weights: list[float]) -> Tensor:
    return torch.stack([weight * value for weight, value in zip(weights, values, strict=True)]).sum(0)


def _plain(value: Any) -> Any:
    """A JSON value that changes when `value` does. One that cannot be seen into differs from run to run."""
    if isinstance(value, Reward):
        return value.identity()
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if inspect.isfunction(value):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return [_source_digest(value), _described([captured, value.__defaults__, value.__kwdefaults__])]
    if isinstance(value, partial):
        return _plain([value.func, value.args, sorted(value.keywords.items())])
    return [_source_digest(type(value)), _described(value)] if callable(value) else _described(value)


def _described(value: Any) -> str:
    """An address may recur in another process, where it means another object."""
    return repr(value).replace(" at 0x", f" in {_THIS_PROCESS} at 0x")


def _source_digest(code: Any) -> str:
    """Covers the whole file of a user's code, since the helpers beside it matter too. Our own goes by name."""
    if code.__module__.startswith("srs_lightning."):
        return code.__qualname__
    try:
        return digest(code.__qualname__, Path(inspect.getfile(code)).read_bytes().hex(), inspect.getsource(code))
    except (OSError, TypeError):
        return f"{code!r} in {_THIS_PROCESS} at {id(code)}"
