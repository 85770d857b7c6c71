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
    A response's changes add up to its final reward, minus the reward of an empty response.
    """
    prefix_lengths = [range(0, len(tokens), stride) for tokens in responses]
    prefixes = [
        [(prompt.id, detokenizer.text(tokens[:length])) for length in lengths]
        for prompt, tokens, lengths in zip(prompts, responses, prefix_lengths, strict=True)
    ]
    distinct = {prefix: prompt for prompt, group in zip(prompts, prefixes, strict=True) for prefix in group}
    scores = dict(zip(distinct, reward.score(distinct.values(), [text for _, text in distinct]).tolist(), strict=True))
    changes = []
    for group, lengths, final in zip(prefixes, prefix_lengths, final_rewards.tolist(), strict=True):
        widths = torch.tensor([*lengths, lengths.stop]).diff()  # (prefixes,): the tokens from each prefix to the next
        gains = torch.tensor([*map(scores.get, group), final]).diff()  # (prefixes,)
        changes.append((gains / widths).repeat_interleave(widths))
    return torch.cat(changes)
