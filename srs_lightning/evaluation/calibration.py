"""Giving a method the strength that spends its budget."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from srs_lightning.decoding.calibration import TOLERANCE, OutOfReachError, find_strength
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.methods import Method
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.datamodule import RolloutDataModule

log = logging.getLogger(__name__)


def needs_calibration(method: Method) -> bool:
    return method.budget is not None and not method.is_calibrated


def calibrated(evaluator: Evaluator, method: Method, prompts: Sequence[Prompt], tolerance: float = TOLERANCE) -> Method:
    """Every trial is journalled and shared between the ranks, so all find the same strength, and find it once."""
    if method.budget is None or method.is_calibrated:
        return method
    tuned = method.tuned_part()

    def spend(strength: float) -> float:
        return evaluator.outcome(tuned.at(strength), prompts).kl_a_token

    strength = find_strength(spend, method.budget, method.strength or 1.0, tolerance)
    return replace(method.at(strength), is_calibrated=True)


def all_calibrated(evaluator: Evaluator, methods: Sequence[Method], prompts: Sequence[Prompt]) -> list[Method]:
    found = []
    for method in methods:
        try:
            found.append(calibrated(evaluator, method, prompts))
        except OutOfReachError as error:
            raise SRSError(f"{method.name}: {error}") from None
        if needs_calibration(method):
            log.info("%s spends %g nats a token at the strength %.3g", method.name, method.budget, found[-1].strength)
    return found


def validation_prompts(data: RolloutDataModule, purpose: str) -> list[Prompt]:
    if not (data.has_training_data or data.sources["validation"]) or not data.validation_prompts:
        raise SRSError(f"{purpose} needs validation prompts: give --data.validation, or hold some out of --data.train")
    return data.validation_prompts


def calibration_prompts(data: RolloutDataModule, count: int) -> list[Prompt]:
    validation_prompts(data, "finding the strength for a kl")
    if not data.untested_prompts:
        raise SRSError("every validation prompt is a test prompt too, so none is left to find the strength for a kl")
    return data.experiment.truncate_prompts(data.untested_prompts[:count])[0]
