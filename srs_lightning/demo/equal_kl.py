"""Strengths at which a shaped method and its unshaped one diverge equally from the base policy."""

from collections.abc import Sequence
from dataclasses import replace

from srs_lightning.decoding.calibration import OutOfReachError
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.methods import Method
from srs_lightning.prompts.prompt import Prompt

KL = 0.15  # nats a token: the study's lowest budget, at which responses keep to their questions
TOLERANCE = 0.1


def strengths_at_equal_kl(
    evaluator: Evaluator, methods: Sequence[Method], prompts: Sequence[Prompt]
) -> dict[str, dict[str, dict[str, float]]]:
    """The setting `per_shaper` for ARGS, CD and Steer. The first shaper aims at `KL`, and the others at its real KL.

    The search looks only at KL, so it may use the test prompts. Its last trial is then the test's own decoding.
    """
    strengths: dict[str, dict[str, dict[str, float]]] = {}
    spent: dict[str, float] = {}
    indexed = dict(enumerate(prompts))
    for method in methods:
        if method.proposal.identity is None:  # base and Best-of-N have no strength
            continue
        try:
            budget = max(spent.get(method.family, 0), 0) or KL
            strength = evaluator.calibrated(replace(method, budget=budget), indexed, TOLERANCE).strength or 0.0
        except OutOfReachError as error:
            strength = error.strength
        spent.setdefault(method.family, evaluator.kl_per_token(method.at(strength), indexed))
        strengths.setdefault(method.family, {})[method.shaper] = {"strength": strength}
    return strengths
