"""Finding the strength at which a guide spends a given budget."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from srs_lightning.decoding.best_of_n import BestOfN
from srs_lightning.decoding.generation import generate
from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.sequences import Generation
from srs_lightning.errors import SRSError, require_positive
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import PromptLike, as_prompts

TOLERANCE = 0.04
_MOST_TRIALS = 14
_LARGEST_STEP = math.log(16)  # in the logarithm of the strength
_PLATEAU_STEP = math.log(1e4)  # taken where the KL hardly changes with the strength


class OutOfReachError(SRSError):
    """No strength spends the budget. `strength` comes nearest, and spends `kl`."""

    def __init__(self, budget: float, strength: float, kl: float, has_inner_guide: bool = False) -> None:
        if kl < budget:
            cause = f"the most that this guide spends is {kl:.3g}, at the strength {strength:.3g}"
        elif has_inner_guide:
            cause = f"the samples of its guide spend {kl:.3g} before one is chosen. Calibrate that guide to less first"
        else:
            cause = f"sampling with top_k and top_p alone spends {kl:.3g}"
        super().__init__(f"no strength spends {budget:g} nats a token: {cause}")
        self.budget, self.strength, self.kl, self._has_inner_guide = budget, strength, kl, has_inner_guide

    def __reduce__(self) -> tuple:
        return type(self), (self.budget, self.strength, self.kl, self._has_inner_guide)


class UnknownKLError(SRSError):
    """A guide's KL is needed, and it has none."""

    def __init__(self, message: str = "the guide forces tokens and states no KL, so it cannot be calibrated") -> None:
        super().__init__(message)


def calibrate(
    policy: Policy, prompts: Iterable[PromptLike] | PromptLike, guide: Guide, kl: float = 0.25, **decoding: Any
) -> float:
    """The strength at which `guide` spends `kl` nats a token on `prompts`. `guide.at(strength)` then has it.

    It decodes the prompts a few times, so some dozens of them are enough.

    Args:
        policy: The language model.
        prompts: Validation prompts.
        guide: A guide with a strength, or a BestOfN whose soft choice is to be calibrated. It is left as it is.
        kl: The budget: the KL from the base policy, summed over all steps and divided by their number.
        **decoding: The options of `generate` that the guide will be used with, such as `sample` and `max_new_tokens`.
    """
    if not isinstance(guide, Guide):
        raise SRSError("calibrate takes a Policy, then the prompts, then a guide such as Steer, ARGS, CD or BestOfN")
    if not (asked := as_prompts(prompts, decoding.get("continue_reply", False))):
        raise SRSError("calibration needs at least one prompt")

    decoding["measure_kl"] = True
    try:
        return find_strength(
            lambda strength: nats_a_token(generate(policy, asked, guide.at(strength), **decoding)),
            kl,
            guide.strength or 1.0,
        )
    except OutOfReachError as error:
        has_inner_guide = isinstance(guide, BestOfN) and bool(guide.guide.strength)
        raise OutOfReachError(kl, error.strength, error.kl, has_inner_guide) from None


def nats_a_token(results: Sequence[Generation]) -> float:
    if any(result.kl is None for result in results):
        raise UnknownKLError
    return sum(result.kl or 0.0 for result in results) / sum(len(result.token_ids) for result in results)


def find_strength(
    spend: Callable[[float], float], kl: float, start: float = 1.0, tolerance: float = TOLERANCE
) -> float:
    """The strength at which `spend` is within that share of `kl`, or nearest to it if `spend` jumps across it.

    KL grows about as a power of the strength, so this follows the secant between their logarithms.
    """
    require_positive(kl=kl)
    tried: dict[float, float] = {}
    strength: float | None = start
    while strength is not None and len(tried) < _MOST_TRIALS:
        tried[strength] = spend(strength)
        if abs(tried[strength] - kl) <= tolerance * kl:
            return strength
        strength = _next_strength(tried, kl)
    # Of the strengths that come about equally near, the lowest is taken.
    gap = min(abs(spent - kl) for spent in tried.values())
    nearest = min(strength for strength, spent in tried.items() if abs(spent - kl) <= gap + 0.01 * spent + 1e-6)
    if not min(tried.values()) < kl < max(tried.values()):
        raise OutOfReachError(kl, nearest, round(tried[nearest], 5))
    return nearest


def _next_strength(tried: dict[float, float], kl: float) -> float | None:
    """The strength to try after those `tried`, or None once another trial would tell nothing new."""
    # x is the logarithm of a strength, and its error is the logarithm of its KL over the budget.
    points = [(math.log(strength), math.log(max(spent, 1e-6) / kl)) for strength, spent in tried.items()]
    x, error = points[-1]
    if other_side := [point for point in points if (point[1] > 0) != (error > 0)]:  # the budget is bracketed
        other_x, other_error = other_side[-1]
        width, secant_share = other_x - x, min(max(error / (error - other_error), 0.1), 0.9)
        share = 0.5 if abs(width) > 1.01 * _LARGEST_STEP else secant_share
        return math.exp(x + share * width) if abs(width) > 0.02 else None
    last_step = x - points[-2][0] if len(points) > 1 else 0
    slope = (error - points[-2][1]) / last_step if last_step else 1.5
    if slope < 0.02 and abs(last_step) > _LARGEST_STEP / 2:  # one long step may cross a plateau, but a second is futile
        return None if abs(last_step) > _PLATEAU_STEP - 1 else math.exp(x - math.copysign(_PLATEAU_STEP, error))
    newton_step = -error / max(slope, 1e-3)
    return math.exp(x + min(max(newton_step, -_LARGEST_STEP), _LARGEST_STEP))
