"""Counts of wins, ties and losses, and the win-tie rate."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from srs_lightning.errors import SRSError
from srs_lightning.results.intervals import Interval, proportion_interval


class Outcomes(NamedTuple):
    wins: int
    ties: int
    losses: int

    @property
    def win_tie(self) -> Interval:
        """The share that are not losses, with Wilson's interval."""
        if not any(self):
            raise SRSError("there are no comparisons to take a win-tie rate of")
        return proportion_interval(self.wins + self.ties, sum(self))


def count_outcomes(margins: Iterable[float]) -> Outcomes:
    """A margin is a response's score minus its opponent's."""
    margins = list(margins)
    if any(map(math.isnan, margins)):
        raise SRSError("a margin is NaN. Leave out a comparison that failed, since it is no tie")
    return Outcomes(sum(margin > 0 for margin in margins), margins.count(0), sum(margin < 0 for margin in margins))
