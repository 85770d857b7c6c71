"""The loss of an additive Q, Q_t = Q_{t−1} + g(h_t, y_t), and the step sizes that go with it.

The constants here hold for any reward and model, because the rewards are divided by their standard deviation, and the
expected size of each weight follows from the mean length of a response and the policy's width.
"""

from typing import Any

import torch
from torch import Tensor, nn

from srs_lightning.errors import SRSError
from srs_lightning.heads.q import QHead
from srs_lightning.rollouts.batches import Batch, ShapedResponses
from srs_lightning.training.q.targets import discounted_returns, td_targets

_TD_LAMBDA = 0.9
_STATE_SCALE, _TOKEN_SCALE = 0.5, 2.0  # the prior's standard deviation of g's two terms, w · h and b[y]
_PENALTY = 3.0  # on the squared weights. It is shared among the responses, so more data outweighs it
_LEARNING_RATE, _STEADY_STEPS = 0.1, 20
_STEP_REWARD_WEIGHT, _STEP_REWARD_DISCOUNT = 5.0, 0.8


class PromptGroups:
    """Centres the values of a batch's responses on the mean of the responses to the same prompt.

    A response that has ended keeps its last value until the prompt's longest response ends. So `self.lengths` gives
    each response the length of that longest one.
    """

    def __init__(self, lengths: Tensor, sizes: Any) -> None:
        """`lengths` has the tokens of each response, and `sizes` the responses of each prompt."""
        self._sizes = sizes  # (prompts,)
        self._prompt_of = torch.repeat_interleave(sizes)  # (responses,)
        longest = torch.zeros_like(sizes).scatter_reduce(0, self._prompt_of, lengths, "amax")  # (prompts,)
        self.lengths = longest[self._prompt_of]  # (responses,)
        steps = torch.arange(int(lengths.max()) if len(lengths) else 0, device=lengths.device)
        self._has_token = steps < lengths[:, None]  # (responses, steps)
        self._compared = steps < self.lengths[:, None]  # (responses, steps)

    def centred(self, values: Tensor) -> Tensor:
        """Values of (responses, ...), less the mean over the responses to the same prompt."""
        sums = values.new_zeros(len(self._sizes), *values.shape[1:]).index_add(0, self._prompt_of, values)
        means = sums / self._sizes.view(-1, *[1] * (values.ndim - 1))  # (prompts, ...)
        return values - means[self._prompt_of]

    def running_sums(self, increments: Tensor) -> Tensor:
        """Q at each token, from what each token adds: (tokens,) to (tokens,)."""
        return self._rows(increments).cumsum(1)[self._has_token]

    def increments(self, values: Tensor) -> Tensor:
        """The inverse of `running_sums`."""
        rows = self._rows(values)
        return rows.diff(prepend=rows.new_zeros(len(rows), 1))[self._has_token]

    def centred_values(self, values: Tensor) -> Tensor:
        """Q less its prompt's mean, at each of `lengths` steps."""
        return self.centred(self._rows(self.increments(values)).cumsum(1))[self._compared]

    def centred_steps(self, increments: Tensor) -> Tensor:
        """The increments less their prompt's mean, at each of `lengths` steps."""
        return self.centred(self._rows(increments))[self._compared]

    def _rows(self, increments: Tensor) -> Tensor:
        """From (tokens,) to (responses, steps), padded with zeros."""
        return increments.new_zeros(self._has_token.shape).masked_scatter(self._has_token, increments)


class AdditiveObjective:
    """The TD(λ) loss of centred values, with a Gaussian prior on the weights, for heads that train on `responses`."""

    def __init__(self, responses: ShapedResponses, td_lambda: float | None = None) -> None:
        self._td_lambda = _TD_LAMBDA if td_lambda is None else td_lambda
        sizes = torch.tensor(list(map(len, responses.raw_rewards)))
        if sizes.max() < 2:
            raise SRSError("an additive Q learns from differences between a prompt's responses: it needs at least two")
        groups = PromptGroups(responses.lengths, sizes)
        self._reward_stds = {
            name: groups.centred(rewards).square().mean().sqrt().item() for name, rewards in responses.rewards.items()
        }
        self._responses, self._mean_length = len(responses), responses.lengths.float().mean().item()

    def calibrate(self, name: str, head: QHead) -> None:
        """Scale the output, so that the sum of independent increments of size 1 would vary as the rewards do."""
        head.output_mean.zero_()
        head.output_scale.fill_(self._reward_stds[name] / self._mean_length**0.5)

    def __call__(self, values: Tensor, batch: Batch, name: str, head: QHead) -> Tensor:
        """The sum over this rank's responses, each of which bears an equal share of the penalty."""
        squares = sum((weights.float() / scale).square().sum() for weights, scale in _prior_scales(head))
        return self.td_loss(values, batch, name) + _PENALTY * len(batch.lengths) / self._responses * squares

    def td_loss(self, values: Tensor, batch: Batch, name: str) -> Tensor:
        groups = PromptGroups(batch.lengths, batch.group_sizes)
        centred = groups.centred_values(values)
        targets = td_targets(centred.detach(), groups.lengths, groups.centred(batch.rewards[name]), self._td_lambda)
        loss = ((centred - targets).square() / groups.lengths.repeat_interleave(groups.lengths)).sum()
        if batch.step_rewards:
            credit = discounted_returns(batch.step_rewards[name].to(values.dtype), batch.lengths, _STEP_REWARD_DISCOUNT)
            loss = loss + _STEP_REWARD_WEIGHT * groups.centred_steps(groups.increments(values) - credit).square().sum()
        return loss / (self._reward_stds[name] ** 2 or 1)


def additive_optimizer(heads: list[QHead], network_rate: float, epsilon: float) -> dict:
    """Adam, with steps that shrink as 1/√t. So a run can be given more epochs, and goes on as a longer one would."""
    groups = [
        {"params": [weights], "lr": _LEARNING_RATE * scale} for head in heads for weights, scale in _prior_scales(head)
    ]
    groups += [{"params": head.layers.parameters(), "lr": network_rate} for head in heads if not _is_linear(head)]
    optimizer = torch.optim.Adam(groups, eps=epsilon)
    schedule = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: (1 + step / _STEADY_STEPS) ** -0.5)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


def _prior_scales(head: QHead) -> list[tuple[nn.Parameter, float]]:
    """The weights that have a prior, with its standard deviation. A deeper network has none."""
    linear = head.layers.parameters() if _is_linear(head) else ()
    scale = _STATE_SCALE / head.config.input_size**0.5
    return [*((weights, scale) for weights in linear), (head.token_values, _TOKEN_SCALE)]


def _is_linear(head: QHead) -> bool:
    return not (head.config.hidden_sizes or head.config.network)
