"""The configuration of soft Best-of-N: the `soft` section."""

from dataclasses import dataclass, field

from srs_lightning.decoding.settings import FamilySettings
from srs_lightning.shaping import Shaper


@dataclass
class SoftSettings(FamilySettings):
    """The shapers to run soft Best-of-N with. It chooses among the `decoding.best_of` samples that Best-of-N sees.

    Args:
        shapers: As for `args`. None by default.
        strength: 1/β: a response is drawn by softmax(strength · shaped reward).
    """

    shapers: list[str | Shaper] = field(default_factory=list)
    strength: float = 1.0
    range_scale: float | None = 1.5
    candidates: int = field(default=1, init=False)
    min_p: float | None = field(default=None, init=False)
