"""The columns that several tables share."""

from collections.abc import Iterable

from srs_lightning.reporting.render.table import Column
from srs_lightning.results import names
from srs_lightning.results.schema import Metrics

COUNT = Column("n", "n")
_PAIRED = "Differences are paired by prompt."
VERSUS_BASE = Column("reward_vs_base", "Reward vs base", difference=True, note=_PAIRED)
VERSUS_UNSHAPED = Column("reward_vs_unshaped", "Reward vs unshaped", difference=True, note=_PAIRED)

_TOKENS = "Tokens are multiples of base's policy tokens."
COSTS = [
    Column("relative_policy_tokens", "Policy tokens", decimals=2, note=_TOKENS),
    Column("relative_reward_tokens", "Reward model tokens", decimals=2, note=_TOKENS),
    Column("reward_calls", "Reward calls", decimals=1, note="Reward calls are the texts scored for one prompt."),
    Column("relative_total", "All tokens", decimals=2, note="In all tokens, a call that runs no model counts as one."),
    Column("relative_seconds", "Time", decimals=2, note="Time is a multiple of base's, with any measuring of KL."),
]

_DECIMALS = {
    **dict.fromkeys(["correct", "diversity", "coherence", "deviation", "loops", "win_tie"], 3),
    **{"kl": 2, "nll": 2, "length": 1},
}


def metric_columns(entries: Iterable[Metrics]) -> list[Column]:
    return [
        Column(
            metric,
            names.title(metric),
            decimals=_DECIMALS.get(metric),
            more_is_better=names.is_reward(metric) or metric in ("correct", "diversity", "coherence"),
        )
        for metric in names.order_metrics(metric for entry in entries for metric in entry)
    ]
