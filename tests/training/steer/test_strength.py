"""Which budgets the search tries, and which it keeps, on made-up curves."""

from types import SimpleNamespace

import pytest

from srs_lightning.results.intervals import Interval
from srs_lightning.training.steer.strength import StrengthSearch, Trial


def searched(gain, is_broken, guard="loops", spares=(True,), best_of_budget=0):
    search = object.__new__(StrengthSearch)
    search._trials = []
    search._validation = SimpleNamespace(base=[{"guiding": 9}], gain=lambda rows, held_out: Interval(1, 0.5, 1.5))

    def attempt(spares, rung):
        rows, won = [{"kl": rung, "length": 1, "guiding": 0}], Interval(gain(rung), gain(rung) / 2, 2 * gain(rung))
        search._trials.append(Trial(None, spares, rung, rows, won, [guard] * is_broken(rung)))
        return search._trials[-1]

    search._try_rung = attempt
    kept = search._gentlest(SimpleNamespace(evidence=9, spares_preambles=spares, best_of_budget=best_of_budget))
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


def test_a_reward_that_needs_a_large_budget_starts_near_it_and_can_still_descend():
    assert searched(lambda rung: rung, lambda rung: False, best_of_budget=5) == ([4, 5, 6], 6)
    assert searched(lambda rung: min(rung, 2), lambda rung: False, best_of_budget=5) == ([4, 5, 6, 3, 2, 1], 2)


@pytest.mark.parametrize(("guard", "tried"), [("openings", [2, 3, 4, 5, 4, 5]), ("fluency", [2, 3, 4, 5])])
def test_the_preambles_are_spared_only_for_a_guard_that_they_break(guard, tried):
    assert searched(lambda rung: rung, lambda rung: rung >= 4, guard, [False, True]) == ([*tried, 3.5], 3.5)
