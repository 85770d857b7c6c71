"""The guides: each gives a value to the candidates for the next token."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor

from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.heads.q import QHead
from srs_lightning.models.policy import Policy, Voice
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.reward import Reward, Writing
from srs_lightning.shaping import Shaper, Vanilla


@dataclass
class Step:
    """One choice of token, for every row that is still writing.

    Attributes:
        rows: Each row's place among the batch's prompts.
        responses: Its tokens so far.
        candidates: Its M candidates, the likeliest first.
        log_probs: Their log-probabilities under the base policy: (rows, M), on the CPU.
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
"""Values a step. Its second argument runs the policy on the candidates, for states of (rows, M, width)."""


class Guide(ABC):
    """Scores each of M candidates as log π_base + strength · value."""

    def __init__(self, strength: float, candidates: int, sample_candidates: bool = False) -> None:
        require_within(0, strength=strength)
        require_positive(candidates=candidates)
        self.strength, self.candidates, self.sample_candidates = strength, candidates, sample_candidates

    @abstractmethod
    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        """Begin a batch."""

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return True


class ARGS(Guide):
    """A candidate's value is the shaped reward of the response if it ended there.

    Args:
        reward: A Reward, a function of prompts and responses, or the name of a reward model.
        shaper: Shapes each step's M rewards. None leaves them as they are.
        strength: 1/β, the weight of the value against the log-probability.
        candidates: M, how many of the likeliest tokens are scored.
        raw_ids: Give the reward model the policy's own ids with no closing tokens, as the authors' released code does.
    """

    def __init__(
        self,
        reward: Reward | Callable | str,
        shaper: Shaper | None = None,
        strength: float = 0.5,
        candidates: int = 10,
        raw_ids: bool = False,
    ) -> None:
        super().__init__(strength, candidates)
        if not isinstance(shaper, Shaper | None):
            raise SRSError(f"shaper must be a Shaper such as SRS(), not {shaper!r}")
        self.reward, self.shaper, self.raw_ids = as_reward(reward), shaper or Vanilla(), raw_ids

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return self.reward.fits(prompt, new_tokens)

    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        value = self.start_for(policy.voice, prompts, new_tokens)
        return lambda step, look_ahead: value(step)

    def start_for(self, voice: Voice, prompts: Sequence[Prompt], new_tokens: int) -> Callable[[Step], Values]:
        """Begin a batch with no more of the policy than its tokens."""
        scorer = self.reward.candidate_scorer(Writing(voice, prompts, new_tokens, self.raw_ids))

        def value(step: Step) -> Values:
            scorer.keep(step.rows)
            raw, shaped = torch.zeros(2, *step.log_probs.shape)
            if open_ := self._undecided(step):
                raw[open_] = scorer({step.rows[i]: (step.responses[i], step.candidates[i]) for i in open_}).view(
                    len(open_), -1
                )
                shaped[open_] = self.shaper.shape(raw[open_], self.strength, step.log_probs[open_].softmax(-1))
            return Values(raw, shaped)

        return value

    def _undecided(self, step: Step) -> list[int]:
        """The rows that need rewards. No bounded value overturns a lead above strength × its span."""
        if self.strength == 0 or step.log_probs.shape[1] == 1:
            return []
        lead = step.log_probs[:, 0] - step.log_probs[:, 1]
        reach = self.strength * self.shaper.span if step.is_greedy else torch.inf
        return (lead <= reach).nonzero()[:, 0].tolist()


class CD(Guide):
    """Controlled Decoding: a candidate's value is Q at the policy's hidden state for that token.

    Args:
        q: A trained QHead, or any module from hidden states of (..., width) to values of (...).
        strength: 1/β. By default the strength that the head's rewards were shaped for.
        candidates: M, how many tokens are scored.
        sample_candidates: Whether to draw them from the base policy, without replacement, or take the likeliest.
    """

    def __init__(
        self, q: torch.nn.Module, strength: float | None = None, candidates: int = 10, sample_candidates: bool = False
    ) -> None:
        trained_for = q.config.strength if isinstance(q, QHead) else 1.5
        super().__init__(trained_for if strength is None else strength, candidates, sample_candidates)
        self.q = q

    @classmethod
    def from_checkpoint(cls, path: str | Path, head: str | None = None, **settings: Any) -> "CD":
        """Use one head of a checkpoint that `srs fit` wrote. `settings` are the constructor's."""
        return cls(QHead.from_checkpoint(path, head), **settings)

    @classmethod
    def from_pretrained(cls, name: str | Path, revision: str | None = None, **settings: Any) -> "CD":
        """Use a shared head, from a folder or the hub. `settings` are the constructor's."""
        return cls(QHead.from_pretrained(name, revision), **settings)

    def save_pretrained(self, folder: str | Path) -> None:
        if not isinstance(self.q, QHead):
            raise SRSError("only a QHead can be saved")
        self.q.save_pretrained(folder)

    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        if isinstance(self.q, QHead):
            self.q.require_policy(policy)

        def value(step: Step, look_ahead: Callable[[], Tensor]) -> Values:
            states = look_ahead()
            with torch.inference_mode(False):  # moved in inference mode, the head could never train again
                self.q.to(states.device)
            values = self.q(states.float()).float().cpu().view_as(step.log_probs)
            if not values.isfinite().all():
                raise SRSError("the Q head gave NaN or an infinite value")
            return Values(values, values)

        return value


class BestOfN:
    """Samples N whole responses from the base policy and keeps the one with the highest reward.

    Args:
        reward: A Reward, a function of prompts and responses, or the name of a reward model.
        samples: N.
    """

    def __init__(self, reward: Reward | Callable | str, samples: int = 10) -> None:
        require_positive(samples=samples)
        self.reward, self.samples = as_reward(reward), samples

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return self.reward.fits(prompt, new_tokens)
