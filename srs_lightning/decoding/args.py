"""ARGS: a reward scores the candidates."""

from collections.abc import Callable, Sequence

import torch

from srs_lightning.decoding.candidates import CandidateGuide, Step, Valuer, Values
from srs_lightning.errors import SRSError
from srs_lightning.models.policy import Policy, Voice
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.reward import Reward, Writing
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
                rewards = scorer({step.rows[i]: (step.responses[i], step.candidates[i]) for i in open_}).cpu()
                counts = [len(step.candidates[i]) for i in open_]
                for i, row in zip(open_, rewards.split(counts), strict=True):
                    raw[i, : len(row)] = row
                for count in set(counts):  # a pruned candidate is no member of its group
                    cells = [i for i in open_ if len(step.candidates[i]) == count], slice(count)
                    shaped[cells] = self.shaper.shape(raw[cells], self.strength, step.log_probs[cells].softmax(-1))
            return Values(raw, shaped)

        return value

    def _undecided(self, step: Step) -> list[int]:
        """The rows that need rewards. No bounded value overturns a lead above strength × its span."""
        if self.strength == 0 or step.log_probs.shape[1] == 1:
            return []
        lead = step.log_probs[:, 0] - step.log_probs[:, 1]
        reach = self.strength * self.shaper.span if step.is_greedy else torch.inf
        return [i for i in (lead <= reach).nonzero()[:, 0].tolist() if len(step.candidates[i]) > 1]
