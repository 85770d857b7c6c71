"""ARGS (Khanov et al., 2024): at each step, a reward scores the policy's top-M next tokens."""

from collections import Counter
from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from srs_lightning.decoding.candidates import CandidateGuide, Step, Valuer, Values
from srs_lightning.engine.transfers import download, upload
from srs_lightning.errors import SRSError
from srs_lightning.models.policy import Detokenizer, Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.counting import reward_calls
from srs_lightning.rewards.reward import Reward, ScoringBatch
from srs_lightning.shaping import Shaper, Vanilla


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
        value = self._value_function(policy.detokenizer, prompts, new_tokens)
        return lambda step, look_ahead: value(step)

    def start_for(self, voice: Detokenizer, prompts: Sequence[Prompt], new_tokens: int) -> Callable[[Step], Values]:
        """As `start`, for a logits processor, which has no Policy. Its values are finite, and on the CPU."""
        value = self._value_function(voice, prompts, new_tokens)

        def on_host(step: Step) -> Values:
            values = Values(*download(*value(step)))
            self.require_finite(values.raw, [prompts[row] for row in step.rows])
            return values

        return on_host

    def require_finite(self, raw: Tensor, prompts: Sequence[Prompt]) -> None:
        self.reward.checked(raw.flatten(), [prompt for prompt in prompts for _ in range(raw.shape[1])])

    def _value_function(
        self, detokenizer: Detokenizer, prompts: Sequence[Prompt], new_tokens: int
    ) -> Callable[[Step], Values]:
        scorer = self.reward.candidate_scorer(ScoringBatch(detokenizer, prompts, new_tokens, self.raw_ids))
        is_built_in = type(self.shaper).__module__ == Shaper.__module__

        def value(step: Step) -> Values:
            scorer.keep(step.rows)
            # Pruned candidates are left out of shaping, so rows are sorted to batch those with equally many.
            undecided = sorted(self._undecided(step), key=lambda i: len(step.candidates[i]))
            if not undecided:
                return Values(*torch.zeros(2, *step.log_probs.shape))
            with reward_calls.counting(sum(len(step.candidates[i]) for i in undecided)):
                rewards = scorer({step.rows[i]: (step.responses[i], step.candidates[i]) for i in undecided})
            if not is_built_in:  # a user's shaper is promised finite rewards on the CPU
                rewards = self.reward.checked(
                    rewards, [prompts[step.rows[i]] for i in undecided for _ in step.candidates[i]]
                )
            return self._shaped(step, undecided, rewards)

        return value

    def _shaped(self, step: Step, undecided: list[int], rewards: Tensor) -> Values:
        counts, width = [len(step.candidates[i]) for i in undecided], step.log_probs.shape[1]
        cells = torch.tensor([i * width + j for i, count in zip(undecided, counts, strict=True) for j in range(count)])
        weights = upload(step.log_probs.softmax(-1).flatten()[cells], rewards.device)
        sizes = {count: count * rows for count, rows in Counter(counts).items()}
        groups = zip(sizes, rewards.split(list(sizes.values())), weights.split(list(sizes.values())), strict=True)
        shaped = [self.shaper.shape(raw.view(-1, m), self.strength, p.view(-1, m)).flatten() for m, raw, p in groups]
        values = rewards.new_zeros(2, step.log_probs.numel())
        values[:, upload(cells, rewards.device)] = torch.stack([rewards, torch.cat(shaped).to(rewards)])
        return Values(*values.unflatten(1, step.log_probs.shape))

    def _undecided(self, step: Step) -> list[int]:
        """The rows that need rewards. A greedy step is decided if its top-2 margin exceeds strength × shaper.span."""
        if self.strength == 0 or step.log_probs.shape[1] == 1:
            return []
        margin = step.log_probs[:, 0] - step.log_probs[:, 1]
        max_shift = self.strength * self.shaper.span if step.is_greedy else torch.inf
        return [i for i in (margin <= max_shift).nonzero()[:, 0].tolist() if len(step.candidates[i]) > 1]
