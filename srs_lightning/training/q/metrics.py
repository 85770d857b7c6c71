"""Q's validation metrics. Decoding needs Q to order two responses to one prompt as the reward does, and early."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torchmetrics import Metric

from srs_lightning.results.intervals import mean_interval

STAGES = {"order_quarter": 0.25, "order_half": 0.5, "order_whole": 1.0}


def at_stages(values: Tensor, lengths: Tensor) -> Tensor:
    """From a value for each token, response after response, to those at each stage: (responses, 3)."""
    reached = (lengths[:, None] * torch.tensor(list(STAGES.values()), device=lengths.device)).ceil().long()
    return values[(lengths.cumsum(0) - lengths)[:, None] + reached - 1]


def pairwise_accuracy(values: Tensor, rewards: Sequence[Tensor]) -> dict[str, float]:
    """The share of pairs that `values`, of shape (responses, 3), orders as each prompt's `rewards` do.

    Prompts count equally, pairs with equal rewards not at all, and equal values half. `order` is the mean of the
    stages, and `order_low` the lower end of its 95% interval. With no pair to order, the result is empty.
    """
    shares = []
    for predicted, true in zip(values.cpu().split(list(map(len, rewards))), rewards, strict=True):
        if (better := true[:, None] > true).any():  # (responses, responses)
            signs = (predicted[:, None] - predicted)[better].sign().double()  # (pairs, stages)
            shares.append((signs.mean(0) + 1) / 2)
    if not shares:
        return {}
    by_prompt = torch.stack(shares)  # (prompts, stages)
    metrics = {**dict(zip(STAGES, by_prompt.mean(0).tolist(), strict=True)), "order": by_prompt.mean().item()}
    if (low := mean_interval(by_prompt.mean(1).tolist()).low) is not None:
        metrics["order_low"] = max(low, 0.0)
    return metrics


class ExplainedVariance(Metric):
    """1 − mean squared error / variance of the target: 1 is perfect, and no constant gets above 0.

    Unlike torchmetrics' R2Score it sums in float64, and takes the empty batches that a rank may get.
    """

    sums: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.add_state("sums", torch.zeros(4, dtype=torch.float64), dist_reduce_fx="sum")

    def update(self, predictions: Tensor, targets: Tensor) -> None:
        targets = targets.double()
        # The count, the targets' sum and sum of squares, and the sum of squared errors.
        self.sums += torch.stack([targets**0, targets, targets**2, (predictions - targets) ** 2]).sum(-1)

    def compute(self) -> Tensor:
        count, total, squares, errors = self.sums
        variance = squares - total**2 / count
        return torch.where(variance > 1e-9 * squares, 1 - errors / variance, 0.0).float()


class PairwiseAccuracy(Metric):
    """`pairwise_accuracy` over batches and ranks, for a fixed set of responses with these rewards."""

    values: Tensor
    seen: Tensor

    def __init__(self, rewards: Sequence[Tensor]) -> None:
        super().__init__()
        self._rewards = rewards
        self.add_state("values", torch.zeros(sum(map(len, rewards)), len(STAGES)), dist_reduce_fx="sum")
        self.add_state("seen", torch.zeros(len(self.values)), dist_reduce_fx="sum")

    def update(self, values: Tensor, lengths: Tensor, indices: Tensor) -> None:
        self.values[indices] = at_stages(values, lengths)
        self.seen[indices] = 1

    def compute(self) -> dict[str, float]:
        """Over the responses that were seen, since `limit_val_batches` may leave some out."""
        seen = self.seen.cpu() > 0
        parts = zip(self._rewards, seen.split(list(map(len, self._rewards))), strict=True)
        return pairwise_accuracy(self.values.cpu()[seen], [rewards[kept] for rewards, kept in parts])
