"""What is measured of a response: diversity, coherence, reward, openings and cost."""

from srs_lightning.evaluation.metrics.means import (
    Coherence,
    Diversity,
    MeanInterval,
    MeanReward,
    PairedDifference,
    diversity,
)

__all__ = ["Coherence", "Diversity", "MeanInterval", "MeanReward", "PairedDifference", "diversity"]
