"""The choice of a strength, on made-up responses."""

from types import SimpleNamespace

import pytest
import torch

from srs_lightning import SteerSettings
from srs_lightning.heads.steer import LoRAHead, SteerConfig
from srs_lightning.results.intervals import mean_interval
from srs_lightning.training.steer.strength import StrengthSearch


class Curve:
    """Stands for a Validation. Guards break above `limit`, and on long sampled responses above `long_limit`."""

    def __init__(self, gain, limit=9, long_limit=9, **settings):
        self._gain, self._limit, self._long_limit = gain, limit, long_limit
        self.run = SimpleNamespace(steer=SteerSettings(["vanilla"], **settings))

    def on_long_responses(self, tokens, sample):
        return Curve(self._gain, self._long_limit if sample else 9)

    def decode(self, guide):
        return [guide.strength]

    def measure(self, strengths):
        return [{"strength": strengths[0], "kl": 1, "length": 1}]

    def gain(self, rows):
        return mean_interval([self._gain(rows[0]["strength"])])

    def changes(self, rows):
        return SimpleNamespace(broken_guards=lambda *_, **__: ["loops"] * (rows[0]["strength"] > self._limit))

    def summary(self, rows):
        return dict.fromkeys(["n", "reward_gain", "kl", "loops", "base_loops"], 0) | {"max_new_tokens": 256}


def search(curve):
    head = LoRAHead(SteerConfig("", ""), {"layer": (torch.ones(1, 1), torch.ones(1, 1))})
    return StrengthSearch(head, "vanilla", curve).run()


@pytest.mark.parametrize(
    ("curve", "strength", "tried"),
    [
        (Curve(lambda s: 1), 1.0, 2),
        (Curve(lambda s: min(s, 2)), 2.0, 4),
        (Curve(lambda s: s), 2.8, 4),
        (Curve(lambda s: s, limit=1.5), 1.4, 3),
        (Curve(lambda s: s, limit=0.6), 0.5, 3),
        (Curve(lambda s: s, limit=2, long_limit=0.8), 0.7, 5),
        (Curve(lambda s: s, long_limit=0.8, check_tokens=None), 2.8, 4),
        (Curve(lambda s: s, limit=0.6, strength=3), 3, 1),
    ],
)
def test_the_gentlest_strength_that_wins_nearly_all_is_chosen(curve, strength, tried):
    head, points = search(curve)
    assert [head.config.strength] == [point["strength"] for point in points if point["chosen"]] == [strength]
    assert len(points) == tried


@pytest.mark.parametrize(
    ("curve", "cause"),
    [(Curve(lambda s: -s), "no strength"), (Curve(lambda s: s, long_limit=0.1), "loops (256 tokens, sampled)")],
)
def test_a_head_that_gains_nothing_or_keeps_no_guard_changes_nothing(curve, cause):
    head, _ = search(curve)
    assert head.config.strength == 0 and cause in head.config.validation["nothing_learned"]
