"""Finding the strength at which a method spends its KL budget."""

from collections.abc import Sequence
from dataclasses import replace

from srs_lightning.decoding.calibration import find_strength
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.methods import Method
from srs_lightning.prompts.prompt import Prompt


def calibrated(evaluator: Evaluator, method: Method, prompts: Sequence[Prompt], tolerance: float) -> Method:
    """The trials go through the cache, so all ranks and reruns agree."""

    def spend(strength: float) -> float:
        return evaluator.outcome(method.tuned_part().at(strength), prompts).kl_a_token

    strength = find_strength(spend, method.budget or 0.0, method.strength or 1.0, tolerance)
    return replace(method.at(strength), is_calibrated=True)
