"""The held-out prompts on which settings are chosen: a sweep's, and those that every strength is calibrated on."""

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.datamodule import RolloutDataModule


def validation_prompts(data: RolloutDataModule, purpose: str) -> list[Prompt]:
    if not (data.has_training_data or data.sources["validation"]) or not data.validation_prompts:
        raise SRSError(f"{purpose} needs validation prompts: give --data.validation, or hold some out of --data.train")
    return data.validation_prompts


def calibration_prompts(data: RolloutDataModule, count: int, top_up: bool = False) -> list[Prompt]:
    """The first `count` of the untested validation prompts, truncated. With `top_up`, training prompts follow them."""
    if top_up:
        prompts = data.untested_prompts + data.train_prompts
    else:
        validation_prompts(data, "finding the strength for a kl")
        prompts = data.untested_prompts
    if not prompts:
        raise SRSError("every validation prompt is a test prompt too, so none is left to find the strength for a kl")
    return data.experiment.truncate_prompts(prompts[:count])[0]
