"""What a reward is, and how ARGS asks one about next tokens."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, Generic, NamedTuple, Protocol, TypeVar

import torch
from torch import Tensor

from srs_lightning.engine.launching import Later, Launcher
from srs_lightning.errors import SRSError, first_line, require_within
from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import Prompt, PromptLike, as_prompts
from srs_lightning.rewards.counting import reward_calls
from srs_lightning.rewards.identity import UNSTATED, Identified, is_users, key_of
from srs_lightning.rewards.texts import GrowingText

Candidates = Mapping[int, tuple[list[int], list[int]]]
"""For each row: the response so far, and the tokens that might come next. Both are the policy's ids."""


class ScoringBatch(NamedTuple):
    """A batch that a policy is about to answer. With `raw_ids`, a reward model reads the policy's ids as they are."""

    detokenizer: Detokenizer
    prompts: Sequence[Prompt]
    new_tokens: int
    raw_ids: bool = False


class CandidateScorer(ABC):
    """Scores the possible next tokens of one batch of prompts, step after step.

    A row's response may grow by any number of tokens between calls, and a call may leave rows out.
    """

    @abstractmethod
    def __call__(self, candidates: Candidates) -> Tensor:
        """The reward of each response if it ended after each candidate, row after row: (candidates,), in fp32."""

    def defer(self, candidates: Candidates, launcher: Launcher) -> Later:
        """The same rewards, or a function of tensors that computes them when `launcher` runs its next step."""
        return self(candidates)

    def keep(self, rows: Collection[int]) -> None:  # noqa: B027
        """Free the state of all other rows, which will not be scored again."""


class Reward(Identified, ABC):
    """Subclass this with a `compute` method to add a reward.

    Attributes:
        reads_last: Set it if a score depends only on that many characters at the end of the response. ARGS and Steer
            then hand `compute` no more than those, so a candidate costs the same however long the response is.
    """

    reads_last: int | None = None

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
        with reward_calls.counting(len(prompts)):
            return self.checked(self.compute(prompts, responses), prompts) if prompts else torch.zeros(0)

    @abstractmethod
    def compute(self, prompts: list[Prompt], responses: list[str]) -> Tensor | Sequence[float]:
        """One number for each pair."""

    def checked(self, rewards: Any, prompts: Sequence[Prompt]) -> Tensor:
        """What `compute` gave, as a tensor of shape (prompts,). Anything but one finite number each is refused."""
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
        """How ARGS asks this reward about next tokens. By default, by scoring each candidate's text."""
        return WholeTexts(self, batch)

    def also_reads(self, prompt: Prompt) -> Any:
        """What its scores depend on besides the prompt's record and the response, as JSON values, or None."""
        reads = [key_of(prompt.columns) or UNSTATED] if is_users(self) else []  # a user's reward may read any column
        reads += [read for part in self.parts() if (read := part.also_reads(prompt)) is not None]
        return reads or None

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        """Whether there is room to read `prompt` and a response of that length."""
        return all(part.fits(prompt, new_tokens) for part in self.parts())

    def parts(self) -> Sequence["Reward"]:
        """The rewards that this one is made of."""
        return ()

    def walk(self) -> Iterator["Reward"]:
        """This reward, its parts, their parts and so on, as `nn.Module.modules` gives a module's."""
        yield self
        for part in self.parts():
            yield from part.walk()

    def place(self, device: torch.device) -> None:
        """Use `device` for any model that was given none."""
        for part in self.parts():
            part.place(device)

    def pair_with(self, detokenizer: Detokenizer) -> None:
        """Say which policy writes the responses, for a reward that counts in that policy's tokens."""
        self.follow_policy(continues_text=detokenizer.chat.format == "raw")
        for part in self.parts():
            part.pair_with(detokenizer)

    def follow_policy(self, continues_text: bool) -> None:
        """Say whether the policy continues text or replies to it, for a reward that reads the two differently."""
        for part in self.parts():
            part.follow_policy(continues_text)

    def release(self) -> None:
        """Free any weights. They load again when they are next needed."""
        for part in self.parts():
            part.release()


class Reader(Protocol):
    """Is given one response piece by piece, and keeps what it needs. No later token changes a piece."""

    def add(self, text: str) -> None: ...


R = TypeVar("R", bound=Reader)


class TextScorer(CandidateScorer, Generic[R]):
    """Decodes each row's response as it grows, and gives the text to a Reader for that row."""

    def __init__(self, detokenizer: Detokenizer, new_reader: Callable[[], R]) -> None:
        self._detokenizer, self._new_reader = detokenizer, new_reader
        self._rows: dict[int, tuple[GrowingText, R]] = {}

    def read(self, candidates: Candidates) -> Iterator[tuple[int, R, str]]:
        """For each candidate: its row, that row's reader, and the text that follows what the reader has taken in."""
        for row, (so_far, tokens) in candidates.items():
            if row not in self._rows or not self._rows[row][0].is_start_of(so_far):
                self._rows[row] = GrowingText(self._detokenizer), self._new_reader()
            text, reader = self._rows[row]
            if settled := text.advance(so_far):
                reader.add(settled)
            for ending in text.endings(tokens):
                yield row, reader, ending


class _Text:
    """The text so far, or only its last characters."""

    def __init__(self, last: int | None) -> None:
        self._text, self._start = "", -last if last else 0

    def add(self, text: str) -> None:
        self._text = self.followed_by(text)

    def followed_by(self, ending: str) -> str:
        return (self._text + ending)[self._start :]


class WholeTexts(TextScorer[_Text]):
    """Asks the reward for the score of each candidate's text, or of as much of it as the reward reads."""

    def __init__(self, reward: Reward, batch: ScoringBatch) -> None:
        require_within(1, reads_last=reward.reads_last)
        super().__init__(batch.detokenizer, partial(_Text, reward.reads_last))
        self._reward, self._prompts = reward, batch.prompts
        reward.pair_with(batch.detokenizer)

    def __call__(self, candidates: Candidates) -> Tensor:
        pairs = [(self._prompts[row], text.followed_by(ending)) for row, text, ending in self.read(candidates)]
        return self._reward.score([prompt for prompt, _ in pairs], [text for _, text in pairs])
