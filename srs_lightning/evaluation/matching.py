"""The N at which plain Best-of-N earns as much reward as a given method."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.schema import Match


def sample_counts(pool: int) -> list[int]:
    """1, 2, 3, 4, 6, 8, 12, 16, 24 and so on, up to the whole pool."""
    counts = {step * 2**power for power in range(pool.bit_length()) for step in (1, 3)}
    return [*sorted(count for count in counts if count < pool), pool]


def matching_n(rewards: np.ndarray, best_of: Mapping[int, np.ndarray]) -> Match:
    """The N at which Best-of-N's mean reward reaches that of `rewards`, with the range that the prompts leave open.

    `low` is where Best-of-N stops being clearly worse, and `high` where it starts being clearly better, by their
    paired differences. None means that no N of the pool gets there.
    """
    differences = [mean_interval(values - rewards) for values in best_of.values()]
    counts = list(best_of)
    mean = _first_crossing(counts, [difference.mean for difference in differences])
    if len(rewards) == 1:
        return Match(mean=mean)
    low = _first_crossing(counts, [difference.high or 0.0 for difference in differences])
    return Match(
        mean=mean, low=low, high=_first_crossing(counts, [difference.low or 0.0 for difference in differences])
    )


def _first_crossing(counts: Sequence[int], differences: Sequence[float]) -> float | None:
    """Between two counts, the best of N rises about as log N."""
    reached = next((index for index, difference in enumerate(differences) if difference >= 0), None)
    if reached is None:
        return None
    if reached == 0 or differences[reached] == 0:
        return float(counts[reached])
    share = differences[reached - 1] / (differences[reached - 1] - differences[reached])
    return math.exp((1 - share) * math.log(counts[reached - 1]) + share * math.log(counts[reached]))
