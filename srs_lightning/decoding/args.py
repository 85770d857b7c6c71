"""ARGS (Khanov et al., 2024): at each step, a reward scores the policy's top-M next tokens."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from srs_lightning.decoding.candidates import CandidateGuide, Step, Valuer, Values
from srs_lightning.engine.launching import Later, Launcher, computed, later
from srs_lightning.errors import SRSError
from srs_lightning.models.policy import Detokenizer, Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.counting import reward_calls
from srs_lightning.rewards.reward import Reward, ScoringBatch
from srs_lightning.shaping import Meanstd, Shaper, Vanilla


class ARGS(CandidateGuide):
    """A candidate's value is the shaped reward of the response if it ended there.

    Args:
        reward: A Reward, a function of prompts and responses, or the name of a reward model.
        shaper: Shapes each step's M rewards. None leaves them as they are.
        strength: 1/β, the weight of the value against the log-probability.
        candidates: M, how many of the likeliest tokens are scored.
        raw_ids: Give the reward model the policy's own ids with no closing tokens, as the authors' released code does.
        min_p: Score only the candidates that are at least this share as likely as the likeliest. Off by default.
    """

    reward: Reward

    def __init__(
        self,
        reward: Reward | Callable | str,
        shaper: Shaper | None = None,
        strength: float = 0.5,
        candidates: int = 10,
        raw_ids: bool = False,
        min_p: float | None = None,
    ) -> None:
        super().__init__(strength, candidates, min_p=min_p)
        if not isinstance(shaper, Shaper | None):
            raise SRSError(f"shaper must be a Shaper such as SRS(), not {shaper!r}")
        self.reward, self.shaper, self.raw_ids = as_reward(reward), shaper or Vanilla(), raw_ids

    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        return self._valuer(policy.detokenizer, prompts, new_tokens)

    def start_for(
        self, detokenizer: Detokenizer, prompts: Sequence[Prompt], new_tokens: int
    ) -> Callable[[Step], Values]:
        """As `start`, for a caller with no Policy, such as a logits processor. The values are finite, on the CPU."""
        value = self._valuer(detokenizer, prompts, new_tokens)

        def on_host(step: Step) -> Values:
            values = Values(*torch.as_tensor(value(step, Launcher(torch.device("cpu")))).cpu().unbind(-1))
            self.check(step, values, [prompts[row] for row in step.rows])
            return values

        return on_host

    def check(self, step: Step, values: Values, prompts: Sequence[Prompt]) -> None:
        if not np.isfinite(raw := values.raw.numpy()).all():
            self.reward.checked(raw.flatten(), [prompt for prompt in prompts for _ in range(raw.shape[1])])

    def _valuer(self, detokenizer: Detokenizer, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        scorer = self.reward.candidate_scorer(ScoringBatch(detokenizer, prompts, new_tokens, self.raw_ids))
        # A shaper that is not built in is promised finite rewards on the CPU, without pruned candidates. Meanstd is
        # given the same, since it ignores the weights and so would count those candidates.
        is_built_in = type(self.shaper).__module__ == Shaper.__module__
        shapes_on_device = is_built_in and not (self.min_p and isinstance(self.shaper, Meanstd))

        def value(step: Step, launcher: Launcher) -> Later | np.ndarray:
            scorer.keep(step.rows)
            if not (undecided := self._undecided(step)):
                return step.zero_values()
            asked = {step.rows[i]: (step.responses[i], step.candidates[i]) for i in undecided}
            with reward_calls.counting(sum(len(tokens) for _, tokens in asked.values())):
                rewards = scorer.defer(asked, launcher) if shapes_on_device else scorer(asked)
            indices = step.flat_indices(undecided)
            if not shapes_on_device:
                candidate_prompts = [prompts[row] for row, (_, tokens) in asked.items() for _ in tokens]
                return self._shaped_on_host(step, indices, self.reward.checked(rewards, candidate_prompts))
            strength = np.array(self.strength, np.float32)
            shaped = later(_shaped, self.shaper, strength, step.log_probs.numpy(), indices, rewards)
            return Launcher(rewards.device).run(shaped) if isinstance(rewards, Tensor) else shaped

        return value

    def _shaped_on_host(self, step: Step, indices: np.ndarray, rewards: Tensor) -> np.ndarray:
        """The step's Values as (rows, M, 2). The rows that have equally many candidates are shaped together."""
        values, counts, weights = step.zero_values(), (indices >= 0).sum(-1), step.log_probs.softmax(-1)
        for count in sorted(set(counts.tolist()) - {0}):
            rows = np.flatnonzero(counts == count)
            values[rows, :count, 0] = raw = rewards[indices[rows, :count]]
            shaped = self.shaper.shape(raw, self.strength, weights[rows, :count])
            values[rows, :count, 1] = shaped.to(raw).reshape(raw.shape)
        if np.isnan(values).any():  # argmax would take NaN for the best score
            raise SRSError(f"the shaper {type(self.shaper).__name__} gave NaN")
        return values

    def _undecided(self, step: Step) -> list[int]:
        """The rows that need rewards. A greedy step is decided if its top-2 margin exceeds strength × shaper.span."""
        if self.strength == 0 or (log_probs := step.log_probs.numpy()).shape[1] == 1:
            return []
        max_shift = self.strength * self.shaper.span if step.is_greedy else np.inf
        is_close = log_probs[:, 0] - log_probs[:, 1] <= max_shift
        return [i for i in np.flatnonzero(is_close).tolist() if len(step.candidates[i]) > 1]


def _shaped(
    shaper: Shaper,
    strength: Any,  # a tensor, so that one graph serves every strength
    log_probs: Tensor,  # (rows, M)
    indices: Tensor,  # (rows, M), as from `Step.flat_indices`
    rewards: Later,  # (scored candidates,)
) -> Tensor:
    """Tensor code for a step's Values. A pruned candidate has no weight, and the first one's reward stands in."""
    is_scored, raw = indices >= 0, computed(rewards)[indices]
    raw = torch.where(is_scored, raw, raw[:, :1])
    values = torch.stack([raw, shaper.shape(raw, strength, log_probs.softmax(-1))], -1)
    return torch.where(is_scored[..., None], values, 0).float()
