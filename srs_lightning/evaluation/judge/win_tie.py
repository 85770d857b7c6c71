"""The win-tie rate as a torchmetrics Metric."""

import numpy as np
import torch
from torch import Tensor

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.metrics.means import PromptShare, Values
from srs_lightning.results.intervals import Interval


class WinTie(PromptShare):
    """The share of prompts, over all ranks, on which a response scores at least as high as its opponent's.

    `compute` gives its `mean`, and the `low` and `high` of Wilson's 95% interval.
    """

    higher_is_better = True

    def update(self, scores: Values, opponent_scores: Values | None = None) -> None:
        """Take both sides' scores, from a judge or a reward, or their differences alone."""
        margins = _flat(scores)
        if opponent_scores is not None:
            if len(theirs := _flat(opponent_scores)) != len(margins):
                raise SRSError(f"cannot pair {len(margins)} scores with {len(theirs)} of the opponent")
            margins = margins - theirs
        if margins.isnan().any():
            raise SRSError("a margin is NaN. Leave out a comparison that failed, since it is no tie")
        self._add(margins)

    def outcomes(self) -> dict[str, int]:
        margins = self.all_values()
        return {"wins": int((margins > 0).sum()), "ties": int((margins == 0).sum()), "losses": int((margins < 0).sum())}

    def _interval(self, values: np.ndarray) -> Interval:
        if not len(values):
            raise SRSError("there are no comparisons to take a win-tie rate of")
        return super()._interval(values >= 0)


def _flat(scores: Values) -> Tensor:
    return torch.as_tensor(scores, dtype=torch.float64, device="cpu").flatten()
