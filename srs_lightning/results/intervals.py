"""Means and proportions with their 95% intervals."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import lru_cache

import numpy as np
from scipy import special, stats

from srs_lightning.errors import SRSError

CONFIDENCE = 0.95
_UPPER = (1 + CONFIDENCE) / 2


@dataclass(frozen=True)
class Interval:
    """An estimate and its 95% interval. The bounds are None where one value leaves the spread unknown."""

    mean: float
    low: float | None = None
    high: float | None = None

    @property
    def bounds(self) -> tuple[float, float] | None:
        return None if self.low is None or self.high is None else (self.low, self.high)

    @property
    def standard_error(self) -> float:
        """Roughly, from the interval's width. It is 0 where the spread is unknown."""
        return (self.bounds[1] - self.bounds[0]) / 4 if self.bounds else 0.0

    def as_dict(self) -> dict[str, float | None]:
        return asdict(self)

    def excludes(self, value: float) -> bool:
        return self.bounds is not None and not self.bounds[0] <= value <= self.bounds[1]

    def format(self, form: str) -> str:
        """As in "0.52 [0.40, 0.64]", for the format ".2f"."""
        return format(self.mean, form) + (f" [{self.low:{form}}, {self.high:{form}}]" if self.bounds else "")


class UpperBound(Interval):
    """A figure that is only known to be at most its mean."""


def mean_interval(values: Iterable[float]) -> Interval:
    """The mean, with Student's t interval."""
    return interval_from_moments(*moments(values))


@lru_cache(4096)  # SciPy's distributions are slow to call, and a frontier asks for thousands of intervals
def proportion_interval(successes: int, n: int) -> Interval:
    """The share of successes, with Wilson's interval, which keeps a width at 0 and at 1."""
    if n < 1 or not 0 <= successes <= n:
        raise SRSError(f"{successes} out of {n} is not a proportion")
    bounds = stats.binomtest(successes, n).proportion_ci(CONFIDENCE, method="wilson")
    return Interval(successes / n, float(bounds.low), float(bounds.high))


def paired_proportion_interval(gained: int, lost: int, n: int) -> Interval:
    """The change in a share, from the pairs that differ. Agresti and Min's interval keeps a width where none do."""
    centre = (gained - lost) / (n + 2)
    error = math.sqrt(gained + lost + 1 - (gained - lost) * centre) / (n + 2)
    margin = float(special.ndtri(_UPPER)) * error
    return Interval((gained - lost) / n, max(centre - margin, -1.0), min(centre + margin, 1.0))


def moments(values: Iterable[float]) -> tuple[int, float, float]:
    """The count, the mean, and the sum of squared deviations from it."""
    array = np.fromiter(values, dtype=np.float64)
    if not np.isfinite(array).all():
        raise SRSError(f"cannot average values that include {array[~np.isfinite(array)][0]}")
    if not array.size:
        return 0, 0.0, 0.0
    return array.size, float(array.mean()), float(array.var() * array.size)


def interval_from_moments(n: int, mean: float, squared_deviations: float) -> Interval:
    if n == 0:
        raise SRSError("there are no values to average")
    if n == 1:
        return Interval(mean, None, None)
    margin = float(special.stdtrit(n - 1, _UPPER)) * math.sqrt(squared_deviations / (n - 1) / n)
    return Interval(mean, mean - margin, mean + margin)
