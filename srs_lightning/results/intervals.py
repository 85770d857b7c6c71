"""Means and proportions with their 95% intervals."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, replace
from functools import lru_cache

import numpy as np
from scipy import special, stats

from srs_lightning.errors import SRSError

_CONFIDENCE = 0.95
_UPPER_QUANTILE = (1 + _CONFIDENCE) / 2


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
        """An estimate from the interval's width. It is 0 where the spread is unknown."""
        return (self.bounds[1] - self.bounds[0]) / 4 if self.bounds else 0.0

    @property
    def format_spec(self) -> str:
        """The format for a reward in a sentence. It has no fixed scale, so a small one gets significant digits."""
        return ".3g" if 0 < abs(self.mean) < 0.05 else ".2f"

    @property
    def is_gain(self) -> bool:
        return self.mean > 0 and self.excludes(0)

    def as_dict(self) -> dict[str, float | None]:
        return asdict(self)

    def excludes(self, value: float) -> bool:
        return self.bounds is not None and not self.bounds[0] <= value <= self.bounds[1]

    def format(self, spec: str) -> str:
        """For example "0.52 [0.40, 0.64]", with the format ".2f"."""
        return format(self.mean, spec) + (f" [{self.low:{spec}}, {self.high:{spec}}]" if self.bounds else "")

    def signed(self) -> str:
        """A difference in reward as a sentence shows it, such as "+0.52 [+0.40, +0.64]"."""
        return self.format(f"+{self.format_spec}")


class UpperBound(Interval):
    """A quantity that is only known to be at most its mean."""

    def format(self, spec: str) -> str:
        return f"≤{self.mean:{spec}}"


@dataclass(frozen=True)
class OverSeeds(Interval):
    """A mean over seeds, with the standard deviation between them."""

    std: float = 0.0


def over_seeds(by_seed: Sequence[Interval]) -> OverSeeds:
    """The mean of two or more seeds' results on the same prompts.

    More seeds do not make those prompts more typical, so the interval keeps the width of one seed's. Student's
    interval between the seeds is added to that as an independent error.
    """
    means = [seed.mean for seed in by_seed]
    between, std = mean_interval(means), float(np.std(means, ddof=1))
    bounds = [seed.bounds for seed in by_seed if seed.bounds]
    if len(bounds) < len(by_seed) or between.high is None:
        return OverSeeds(between.mean, std=std)
    below, above = np.hypot(np.mean(bounds, axis=0) - between.mean, between.high - between.mean).tolist()
    return OverSeeds(between.mean, between.mean - below, between.mean + above, std)


def mean_interval(values: Iterable[float]) -> Interval:
    """The mean, with Student's t interval."""
    array = np.sort(np.fromiter(values, dtype=np.float64))  # so that any order of the values gives the same bits
    if not array.size:
        raise SRSError("there are no values to average")
    if not np.isfinite(array).all():
        raise SRSError(f"cannot average values that include {array[~np.isfinite(array)][0]}")
    mean, n = float(array.mean()), array.size
    if n == 1:
        return Interval(mean)
    margin = float(special.stdtrit(n - 1, _UPPER_QUANTILE)) * math.sqrt(array.var(ddof=1) / n)
    return Interval(mean, mean - margin, mean + margin)


@lru_cache(4096)  # SciPy's distributions are slow to call, and a frontier asks for thousands of intervals
def proportion_interval(successes: int, n: int) -> Interval:
    """The share of successes, with Wilson's interval, which keeps a width at 0 and at 1."""
    if n < 1 or not 0 <= successes <= n:
        raise SRSError(f"{successes} out of {n} is not a proportion")
    bounds = stats.binomtest(successes, n).proportion_ci(_CONFIDENCE, method="wilson")
    return Interval(successes / n, float(bounds.low), float(bounds.high))


def share_interval(probs: Sequence[float] | np.ndarray) -> Interval:
    """The same for each prompt's probability of a success, which is 0 or 1 unless its response is a random choice."""
    total = math.fsum(probs)  # exact, so that the order in which ranks saw the prompts changes no digit
    return replace(proportion_interval(round(total), len(probs)), mean=total / len(probs))


def paired_proportion_interval(gained: int, lost: int, n: int) -> Interval:
    """The change in a share, from the pairs that differ. Agresti and Min's interval keeps a width where none do."""
    centre = (gained - lost) / (n + 2)
    error = math.sqrt(gained + lost + 1 - (gained - lost) * centre) / (n + 2)
    margin = float(special.ndtri(_UPPER_QUANTILE)) * error
    return Interval((gained - lost) / n, max(centre - margin, -1.0), min(centre + margin, 1.0))
