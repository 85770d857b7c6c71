"""What a head records of the run that fitted it, so that an export can repeat it and say it."""

from pathlib import Path
from typing import Any

from srs_lightning.models.policy import Policy
from srs_lightning.rewards.classifier import RewardModel
from srs_lightning.rewards.reward import Reward
from srs_lightning.rewards.sums import WeightedReward


def prompting_of(policy: Policy) -> dict[str, Any]:
    """The arguments with which another `Policy` writes prompts as this one does."""
    format, _, variables, *extras = policy.chat.identity()
    template = policy.chat.template
    return {
        "format": format,
        "template_options": dict(variables),
        "date": template.date if template and template.prints_date else None,
        "final_channel": any("header" in extra for extra in extras),
    }


def describe_reward(reward: Reward) -> str:
    """Its name and its label, since a classifier's name alone does not say which way a head steers."""
    if isinstance(reward, WeightedReward):
        parts = zip(reward.weights, reward.rewards, strict=True)
        return " + ".join(f"{weight:g} × {describe_reward(part)}" for weight, part in parts)
    model = getattr(reward, "_reader", reward)  # a ServedReward formats its texts with a RewardModel
    if not isinstance(model, RewardModel):
        return reward.name
    labels = model.files.config.id2label
    details = [f"label {labels.get(model.label, model.label)}"] if len(labels) > 1 or model.label else []
    details += [] if model.output == "logit" else [model.output.replace("_", "-")]
    return public_name(model.name) + (f" ({', '.join(details)})" if details else "")


def public_name(name: str) -> str:
    """A hub id as it is, and of a folder the last part alone: its path means nothing on another machine."""
    return Path(name).resolve().name if name and (Path(name).is_absolute() or Path(name).exists()) else name
