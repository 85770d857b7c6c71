"""Scoring the prefixes of responses, which shows the token that earned a reward."""

from collections.abc import Sequence

import torch
from torch import Tensor

from srs_lightning.models.policy import Detokenizer
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.reward import Reward


def step_rewards(
    reward: Reward,
    detokenizer: Detokenizer,
    prompts: Sequence[Prompt],
    responses: Sequence[list[int]],
    final_rewards: Tensor,
    stride: int = 1,
) -> Tensor:
    """The change that each token made to its response's reward: (tokens,), response after response.

    Every `stride`-th prefix is scored, the empty one first. The tokens between two share the change equally.
    A response's changes add up to its final reward, less the reward of an empty response.
    """
    keys = [
        [(prompt.id, detokenizer.text(tokens[:end])) for end in range(0, len(tokens), stride)]
        for prompt, tokens in zip(prompts, responses, strict=True)
    ]
    distinct = {key: prompt for prompt, own in zip(prompts, keys, strict=True) for key in own}
    scores = dict(zip(distinct, reward.score(distinct.values(), [text for _, text in distinct]).tolist(), strict=True))
    changes = []
    for own, tokens, final in zip(keys, responses, final_rewards.tolist(), strict=True):
        widths = torch.tensor([*range(0, len(tokens), stride), len(tokens)]).diff()
        changes.append((torch.tensor([*map(scores.get, own), final]).diff() / widths).repeat_interleave(widths))
    return torch.cat(changes)
