"""What a reward is, and how ARGS asks one about next tokens."""

from abc import ABC, abstractmethod
from collections.abc import Collection, Iterable, Mapping, Sequence
from functools import cached_property
from logging import getLogger
from typing import Any, NamedTuple

import torch
from torch import Tensor

from srs_lightning.errors import SRSError, first_line
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import Prompt, PromptLike, as_prompts
from srs_lightning.rewards.identity import Identified, columns_digest, mentions_columns

log = getLogger(__name__)


Candidates = Mapping[int, tuple[list[int], list[int]]]
"""For each row: the response so far, and the tokens that might come next. Both are the policy's ids."""


class ScoringBatch(NamedTuple):
    """A batch that a policy is about to answer. With `raw_ids`, a reward model reads the policy's ids as they are."""

    detokenizer: Detokenizer
    prompts: Sequence[Prompt]
    new_tokens: int
    raw_ids: bool = False


class CandidateScorer(ABC):
    """Scores the possible next tokens of one batch of prompts, step after step."""

    @abstractmethod
    def __call__(self, candidates: Candidates) -> Tensor:
        """The reward of each response if it ended after each candidate, row after row: (candidates,), in fp32."""

    def keep(self, rows: Collection[int]) -> None:  # noqa: B027
        """Promise to score no other rows again."""


class Reward(Identified, ABC):
    """Subclass this with a `compute` method to add a reward."""

    @property
    def name(self) -> str:
        return type(self).__name__

    @property
    def is_about_length(self) -> bool:
        """Whether it is meant to change how long responses are, so that Steer should not hold their length still."""
        return any(part.is_about_length for part in self.parts())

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

    def candidate_scorer(self, batch: ScoringBatch) -> CandidateScorer:
        """How ARGS asks this reward about next tokens. By default, by scoring each candidate's whole text."""
        _ = self._has_explained_slowness
        return WholeTexts(self, batch)

    def also_reads(self, prompt: Prompt) -> Any:
        """What its scores depend on besides the prompt's record and the response, as JSON values, or None."""
        own = [columns_digest(prompt.columns)] if self._mentions_columns else []
        return own + [read for part in self.parts() if (read := part.also_reads(prompt)) is not None] or None

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        """Whether there is room to read `prompt` and a response of that length."""
        return True

    def parts(self) -> Sequence["Reward"]:
        return ()

    def place(self, device: torch.device) -> None:
        """Use `device` for any model that was given none."""
        for part in self.parts():
            part.place(device)

    def pair_with(self, voice: Detokenizer) -> None:
        """Say which policy writes the responses, for a reward that counts in that policy's tokens."""
        for part in self.parts():
            part.pair_with(voice)

    def release(self) -> None:
        """Free any weights. They load again when they are next needed."""
        for part in self.parts():
            part.release()

    def _why_slow(self) -> str:
        return "it has no cache to share"

    @cached_property
    def _mentions_columns(self) -> bool:
        return mentions_columns(self)

    @cached_property
    def _has_explained_slowness(self) -> bool:
        log.warning("The reward %s reads each candidate's whole text, which is slower: %s", self.name, self._why_slow())
        return True


class WholeTexts(CandidateScorer):
    def __init__(self, reward: Reward, batch: ScoringBatch) -> None:
        self._reward, self._detokenizer, self._prompts = reward, batch.detokenizer, batch.prompts
        reward.pair_with(batch.detokenizer)

    def __call__(self, candidates: Candidates) -> Tensor:
        prompts = [self._prompts[row] for row, (_, tokens) in candidates.items() for _ in tokens]
        texts = [self._detokenizer.text([*so_far, token]) for so_far, tokens in candidates.values() for token in tokens]
        return self._reward.score(prompts, texts)
