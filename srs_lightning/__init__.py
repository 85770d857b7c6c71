"""Steer a frozen language model toward a reward while it decodes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from srs_lightning.decoding.generation import Generation, generate
    from srs_lightning.decoding.guides import ARGS, CD, BestOfN
    from srs_lightning.decoding.logits_processor import ARGSLogitsProcessor
    from srs_lightning.errors import SRSError
    from srs_lightning.models.policy import Policy
    from srs_lightning.models.q_head import QHead
    from srs_lightning.models.reward_model import RewardModel
    from srs_lightning.models.rewards import FunctionReward, NoisyReward, Reward, WeightedReward
    from srs_lightning.prompts.prompt import Prompt
    from srs_lightning.prompts.reading import read_prompts
    from srs_lightning.shaping import SRS, Cap, HardSRS, Mean, Meanstd, Minmax, Shaper, Vanilla, threshold
    from srs_lightning.training.grpo import GRPOReward

# Names load on first use, so that the shapers and `srs --help` do not wait for transformers or Lightning.
_HOMES = {
    "decoding.generation": ["Generation", "generate"],
    "decoding.guides": ["ARGS", "CD", "BestOfN"],
    "decoding.logits_processor": ["ARGSLogitsProcessor"],
    "errors": ["SRSError"],
    "models.policy": ["Policy"],
    "models.q_head": ["QHead"],
    "models.reward_model": ["RewardModel"],
    "models.rewards": ["FunctionReward", "NoisyReward", "Reward", "WeightedReward"],
    "prompts.prompt": ["Prompt"],
    "prompts.reading": ["read_prompts"],
    "shaping": ["SRS", "Cap", "HardSRS", "Mean", "Meanstd", "Minmax", "Shaper", "Vanilla", "threshold"],
    "training.grpo": ["GRPOReward"],
}

__all__ = [
    "ARGS",
    "CD",
    "SRS",
    "ARGSLogitsProcessor",
    "BestOfN",
    "Cap",
    "FunctionReward",
    "GRPOReward",
    "Generation",
    "HardSRS",
    "Mean",
    "Meanstd",
    "Minmax",
    "NoisyReward",
    "Policy",
    "Prompt",
    "QHead",
    "Reward",
    "RewardModel",
    "SRSError",
    "Shaper",
    "Vanilla",
    "WeightedReward",
    "generate",
    "read_prompts",
    "threshold",
]


def __getattr__(name: str) -> Any:
    for home, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{home}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
