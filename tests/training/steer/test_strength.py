"""Which budgets the search tries, and which it keeps, on made-up curves."""

from types import SimpleNamespace

import pytest

from srs_lightning.results.intervals import Interval
from srs_lightning.training.steer.strength import StrengthSearch, Trial


def searched(gain, is_broken):
    search = object.__new__(StrengthSearch)
    search._trials = []
    search._validation = SimpleNamespace(base=[{"guiding": 9}], gain=lambda rows, held_out: Interval(1, 0.5, 1.5))

    def attempt(spares, rung):
        rows, won = [{"kl": rung, "length": 1, "guiding": 0}], Interval(gain(rung), gain(rung) / 2, 2 * gain(rung))
        search._trials.append(Trial(None, spares, rung, rows, won, ["loops"] * is_broken(rung)))
        return search._trials[-1]

    search._try_rung = attempt
    kept = search._gentlest(SimpleNamespace(evidence=9, spares_preambles=[True]))
    return [trial.rung for trial in search._trials], getattr(kept, "rung", None)


@pytest.mark.parametrize(
    ("gain", "first_broken", "tried", "kept"),
    [
        (lambda rung: min(rung, 1), 9, [2, 3, 4, 1, 0], 1),
        (lambda rung: rung, 9, [2, 3, 4, 5, 6], 6),
        (lambda rung: rung, 5, [2, 3, 4, 5, 6, 4.5], 4.5),
        (lambda rung: rung, 4.2, [2, 3, 4, 5, 6, 4.5], 4),
        (lambda rung: min(rung, 4.1), 5, [2, 3, 4, 5, 6], 4),
        (lambda rung: rung, 0, [2, 3, 1, 0], None),
    ],
)
def test_the_search_stops_where_the_gain_or_a_guard_does(gain, first_broken, tried, kept):
    assert searched(gain, lambda rung: rung >= first_broken) == (tried, kept)
