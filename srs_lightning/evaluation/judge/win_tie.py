"""The win-tie rate as a torchmetrics Metric."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.outcomes import Outcomes, count_outcomes

Scores = Tensor | Sequence[float] | float


class WinTie(Metric):
    """The share of prompts, over all ranks, on which a response scores at least as high as its opponent's."""

    is_differentiable = False
    higher_is_better = True
    full_state_update = False
    counts: Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("counts", torch.zeros(3, dtype=torch.long), dist_reduce_fx="sum")

    def update(self, scores: Scores, opponent_scores: Scores | None = None) -> None:
        """Take both sides' scores, from a judge or a reward, or their differences alone."""
        margins = _flat(scores)
        if opponent_scores is not None:
            if len(theirs := _flat(opponent_scores)) != len(margins):
                raise SRSError(f"cannot pair {len(margins)} scores with {len(theirs)} of the opponent")
            margins = margins - theirs
        self.counts = self.counts + self.counts.new_tensor(count_outcomes(margins.tolist()))

    def compute(self) -> dict[str, Tensor]:
        """`mean`, and the `low` and `high` of Wilson's 95% interval, in float64."""
        rate = Outcomes(*self.counts.tolist()).win_tie.as_dict()
        return {name: self.counts.new_tensor(value, dtype=torch.float64) for name, value in rate.items()}


def _flat(scores: Scores) -> Tensor:
    return torch.as_tensor(scores, dtype=torch.float64, device="cpu").flatten()
