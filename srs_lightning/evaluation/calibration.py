"""Calibration: finding the strength at which a method spends its KL budget."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

from srs_lightning.decoding.calibration import TOLERANCE, OutOfReachError, strength_for
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.methods import Method
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.held_out import calibration_prompts

log = logging.getLogger(__name__)


def calibrated(evaluator: Evaluator, method: Method, prompts: Sequence[Prompt], tolerance: float) -> Method:
    def spend(trial: Method) -> float:
        return evaluator.outcome(trial, prompts).kl_a_token

    strength = strength_for(method.budget or 0.0, method.tuned_part(), spend, tolerance)
    return replace(method.at(strength), is_calibrated=True)


class Calibration:
    """Calibrates on `count` held-out prompts. Trials go through the cache, so all ranks and reruns agree."""

    def __init__(self, evaluator: Evaluator, data: RolloutDataModule, count: int) -> None:
        self._evaluator, self._data, self._count = evaluator, data, count

    def __call__(self, method: Method, prompts: Sequence[Prompt] = (), tolerance: float = TOLERANCE) -> Method:
        """The method at its budget's strength. Raises OutOfReachError if there is none."""
        if not method.needs_calibration:
            return method
        return calibrated(self._evaluator, method, prompts or self._prompts, tolerance)

    def required(self, method: Method) -> Method:
        """The same, where a budget that is out of reach is the user's error."""
        try:
            found = self(method)
        except OutOfReachError as error:
            raise SRSError(f"{method.name}: {error}") from None
        if method.needs_calibration:
            log.info("%s spends %g nats a token at the strength %.3g", method.name, method.budget, found.strength)
        return found

    @cached_property
    def _prompts(self) -> list[Prompt]:
        return calibration_prompts(self._data, self._count)
