"""The threshold, the shapers and the finite game, in pure torch."""

from srs_lightning.shaping.game import kl_divergence, tilted_policy, utility
from srs_lightning.shaping.optimal_threshold import threshold
from srs_lightning.shaping.shapers import SRS, Cap, HardSRS, Mean, Meanstd, Minmax, Shaper, Vanilla

__all__ = [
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
]
