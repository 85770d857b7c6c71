"""Steer a frozen language model toward a reward while it decodes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from srs_lightning.decoding.generation import generate
    from srs_lightning.decoding.guides import ARGS, CD, BestOfN
    from srs_lightning.decoding.logits_processor import ARGSLogitsProcessor
    from srs_lightning.decoding.loop import Generation
    from srs_lightning.decoding.settings import ARGSSettings, CDSettings, DecodingSettings
    from srs_lightning.errors import SRSError
    from srs_lightning.evaluation.callbacks import Evaluation
    from srs_lightning.evaluation.coherence import Embedder
    from srs_lightning.evaluation.judge import JudgeCallback, JudgeSettings
    from srs_lightning.models.policy import Policy
    from srs_lightning.models.q_head import QHead
    from srs_lightning.models.reward_model import RewardModel
    from srs_lightning.models.rewards import FunctionReward, NoisyReward, Reward, WeightedReward
    from srs_lightning.prompts.prompt import Prompt
    from srs_lightning.prompts.reading import read_prompts
    from srs_lightning.rollouts.datamodule import RolloutDataModule
    from srs_lightning.rollouts.experiment import Experiment
    from srs_lightning.shaping import (
        SRS,
        Cap,
        HardSRS,
        Mean,
        Meanstd,
        Minmax,
        Shaper,
        Vanilla,
        kl_divergence,
        threshold,
        tilted_policy,
        utility,
    )
    from srs_lightning.training.grpo import GRPOReward
    from srs_lightning.training.module import QModule

# Names load on first use, so that the shapers and `srs --help` do not wait for transformers or Lightning.
_HOMES = {
    "decoding.generation": ["generate"],
    "decoding.guides": ["ARGS", "CD", "BestOfN"],
    "decoding.logits_processor": ["ARGSLogitsProcessor"],
    "decoding.loop": ["Generation"],
    "decoding.settings": ["ARGSSettings", "CDSettings", "DecodingSettings"],
    "errors": ["SRSError"],
    "evaluation.callbacks": ["Evaluation"],
    "evaluation.coherence": ["Embedder"],
    "evaluation.judge": ["JudgeCallback", "JudgeSettings"],
    "models.policy": ["Policy"],
    "models.q_head": ["QHead"],
    "models.reward_model": ["RewardModel"],
    "models.rewards": ["FunctionReward", "NoisyReward", "Reward", "WeightedReward"],
    "prompts.prompt": ["Prompt"],
    "prompts.reading": ["read_prompts"],
    "rollouts.datamodule": ["RolloutDataModule"],
    "rollouts.experiment": ["Experiment"],
    "shaping": [
        "SRS",
        "Cap",
        "HardSRS",
        "Mean",
        "Meanstd",
        "Minmax",
        "Shaper",
        "Vanilla",
        "kl_divergence",
        "threshold",
        "tilted_policy",
        "utility",
    ],
    "training.grpo": ["GRPOReward"],
    "training.module": ["QModule"],
}

__all__ = [
    "ARGS",
    "CD",
    "SRS",
    "ARGSLogitsProcessor",
    "ARGSSettings",
    "BestOfN",
    "CDSettings",
    "Cap",
    "DecodingSettings",
    "Embedder",
    "Evaluation",
    "Experiment",
    "FunctionReward",
    "GRPOReward",
    "Generation",
    "HardSRS",
    "JudgeCallback",
    "JudgeSettings",
    "Mean",
    "Meanstd",
    "Minmax",
    "NoisyReward",
    "Policy",
    "Prompt",
    "QHead",
    "QModule",
    "Reward",
    "RewardModel",
    "RolloutDataModule",
    "SRSError",
    "Shaper",
    "Vanilla",
    "WeightedReward",
    "generate",
    "kl_divergence",
    "read_prompts",
    "threshold",
    "tilted_policy",
    "utility",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
