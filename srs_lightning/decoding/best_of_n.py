"""Best-of-N, hard and soft: choosing among whole responses."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.token_sampler import DecodeContext, TokenSampler
from srs_lightning.errors import SRSError, require_positive, require_within
from srs_lightning.files import seed_from
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import as_reward
from srs_lightning.rewards.reward import Reward
from srs_lightning.shaping import Shaper, Vanilla, kl_divergence


class BestOfN(Guide):
    """Samples N whole responses and keeps the one with the highest reward, or draws one if it has a strength.

    Args:
        reward: A Reward, a function of prompts and responses, or the name of a reward model.
        samples: N.
        guide: Steers the samples: ARGS, CD or Steer. By default they come from the base policy.
        shaper: Shapes the N rewards of a soft choice. None leaves them as they are.
        strength: Makes the choice soft: a response is drawn by softmax(strength · shaped reward).
    """

    reward: Reward
    needs_sampling = True
    shares_rows = True

    def __init__(
        self,
        reward: Reward | Callable | str,
        samples: int = 10,
        guide: Guide | None = None,
        shaper: Shaper | None = None,
        strength: float | None = None,
    ) -> None:
        require_positive(samples=samples)
        require_within(0, strength=strength)
        if not isinstance(guide, Guide | None) or (guide is not None and guide.samples > 1):
            raise SRSError("the guide of a BestOfN chooses its tokens: give ARGS, CD, Steer or None")
        if not isinstance(shaper, Shaper | None):
            raise SRSError(f"shaper must be a Shaper such as SRS(), not {shaper!r}")
        if shaper is not None and strength is None:
            raise SRSError("a shaper changes nothing when the best response is kept: give a strength too")
        self.reward, self.samples, self.guide = as_reward(reward), samples, guide or Guide()
        self.shaper, self.strength = shaper or Vanilla(), strength
        self.shares_rows = self.shares_rows and self.guide.shares_rows

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return self.reward.fits(prompt, new_tokens) and self.guide.fits(prompt, new_tokens)

    def prepared(self, policy: Policy) -> Policy:
        return self.guide.prepared(policy)

    def token_sampler(self, context: DecodeContext) -> TokenSampler:
        return self.guide.token_sampler(context)

    def weights(self, rewards: Tensor) -> Tensor:
        """The probability that each response is chosen, from rewards of shape (..., N)."""
        if self.strength is None:
            return one_hot(rewards.argmax(-1), rewards.shape[-1]).double()
        return (self.strength * self.shaper(rewards.double(), self.strength)).softmax(-1)

    def choice_kl(self, weights: Tensor) -> Tensor:
        """The choice's KL: from a uniform choice if it is soft, and the bound log N − (N − 1)/N if it is hard."""
        count = weights.shape[-1]
        if self.strength is None:
            return weights.new_full(weights.shape[:-1], math.log(count) - (count - 1) / count)
        return kl_divergence(weights, torch.full_like(weights, 1 / count)).clamp(min=0)

    def select(self, prompts: Sequence[Prompt], groups: list[list[Generation]], seed: int) -> list[Generation]:
        asked = [prompt for prompt in prompts for _ in range(self.samples)]
        rewards = self.reward.score(asked, [response.text for group in groups for response in group])
        chosen, repeats = [], Counter[str]()
        for prompt, group, group_rewards in zip(prompts, groups, rewards.view(-1, self.samples), strict=True):
            weights = self.weights(group_rewards)
            stream = np.random.default_rng(seed_from("choice", seed, prompt.id, repeats[prompt.id]))
            repeats[prompt.id] += 1
            response = group[stream.choice(self.samples, p=weights.numpy())]
            log_ratios, kl = [sample.log_ratio for sample in group], None
            if None not in log_ratios:  # the KL of the choice, and that of the guide which steered the samples
                kl = float(self.choice_kl(weights) + weights @ weights.new_tensor(log_ratios))
            is_bound = kl is not None and (response.kl_is_bound or (self.strength is None and self.samples > 1))
            chosen.append(replace(response, kl=kl, kl_is_bound=is_bound, log_ratio=None))
        return chosen
