"""A transformers pipeline as a reward model."""

import logging
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.rewards.classifier_head import Activation, Output

log = logging.getLogger(__name__)


def is_pipeline(value: Any) -> bool:
    return _is_a(value, "Pipeline")


def scoring_of(pipeline: Any, label: int | str | None) -> tuple[int | str | None, Output, Activation | None]:
    """The label, the output and the activation with which a classifier's head gives the pipeline's own scores."""
    if not _is_a(pipeline, "TextClassificationPipeline"):
        raise SRSError(
            f"a {type(pipeline).__name__} is no text classifier: call it in a function of (prompts, responses) "
            "that returns a number for each response"
        )
    config = pipeline.model.config
    labels = list(config.id2label.values())
    if label is None and (positive := [name for name in labels if name.lower() == "positive"]):
        label = positive[0]
        log.info("The reward is the pipeline's label %s. RewardModel(pipeline, label=...) takes another", label)
    if label is None and len(labels) > 1:
        raise SRSError(
            f"choose among the pipeline's labels {labels!s:.200}, as in RewardModel(pipeline, {labels[-1]!r})"
        )
    function: Any = getattr(pipeline._postprocess_params.get("function_to_apply"), "value", None)
    if function == "softmax" and config.num_labels == 1:
        raise SRSError("the softmax of one label is always 1: set the pipeline's function_to_apply to sigmoid or none")
    if function == "none" or (function is None and config.problem_type == "regression"):
        return label, "logit", None
    return label, "probability", function


def _is_a(value: Any, name: str) -> bool:
    """`isinstance` by the name of one of transformers' classes, since importing its pipelines takes seconds."""
    return any(base.__name__ == name and base.__module__.startswith("transformers.") for base in type(value).__mro__)
