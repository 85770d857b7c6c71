"""What the report says in words."""

from dataclasses import replace

import pytest

from srs_lightning.reporting.sections import findings
from srs_lightning.reporting.sections.advice import what_to_pick
from srs_lightning.results.schema import Interval, Matched, Openings, Pick, Results, RewardCondition, SteerFit

COST = {"relative_policy_tokens": 3.0, "relative_reward_tokens": 1.0, "relative_seconds": 5.0}


def around(mean):
    return Interval(mean, (mean - 0.25, mean + 0.25))


def advice(gain, **shapers):
    matched = [Matched(f"{name}-cd", "cd", [], mean and around(mean), []) for name, mean in shapers.items()]
    best = Pick("cd", {"kl": 0.1}, around(gain), COST, ["args"])
    return " ".join(what_to_pick(RewardCondition("exact", "r", 1, [], [], matched, best, None)))


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        (advice(1), "pick cd at kl 0.1: +1.00 [+0.75, +1.25] over base, for 4.0× its tokens and 5.0× its time"),
        (advice(1), "cannot tell it from args"),
        (advice(0.2), "cannot tell any method from base"),
        (advice(-1), "Pick base"),
        (advice(1, cap=0.3, srs=0.5, mean=0.1), "shape with srs: at matched KL it gains +0.50"),
        (advice(1, srs=0.2, cap=-1), "cannot tell srs from the unshaped reward"),
        (advice(1, srs=-0.5), "leave the reward unshaped"),
        (advice(90, cap=0.3, srs=-0.5), "leave the reward unshaped: at matched KL the best shaper, cap,"),
        (advice(1, srs=None), "share no KL"),
    ],
)
def test_advice_follows_the_intervals(said, expected):
    assert expected in said


def test_a_curve_that_ends_early_is_not_picked_over_one_that_goes_on():
    reaches = {"srs-hard": (1.0, 0.6), "srs": (2.0, 0.5)}
    matched = [Matched(f"{n}-cd", "cd", [(kl, around(gain))], around(gain), []) for n, (kl, gain) in reaches.items()]
    assert "shape with srs:" in what_to_pick(RewardCondition("exact", "r", 1, [], [], matched, None, None))[-1]


def test_a_head_is_at_chance_by_its_best_epoch():
    order = {"good": [(0, 0.7), (1, 0.5)], "coin": [(0, 0.55), (1, 0.6)]}
    low = {"good": [(0, 0.6), (1, 0.4)], "coin": [(0, 0.51), (1, 0.49)]}
    [warning] = findings.training_warnings({"val/order": order, "val/order_low": low})
    assert warning.startswith("Q head coin cannot be told from chance: it orders 60%")


def test_a_one_pass_head_is_warned_of_for_each_fault():
    sound = SteerFit({"loops": 0.06, "base_loops": 0.01}, around(1), False, [{"order": 0.7, "order_low": 0.6}])
    faults = {
        "chance": replace(sound, rounds=[{"order": 0.55, "order_low": 0.5}]),
        "not clearly raise": replace(sound, reward_gain=around(0.2)),
        "responses loop": replace(sound, figures={"loops": 0.07, "base_loops": 0.01}),
    }
    assert findings.steer_warnings({"srs": sound}) == []
    for words, fit in faults.items():
        [warning] = findings.steer_warnings({"srs": fit})
        assert words in warning


def test_a_stock_opening_is_named():
    openings = {"base": Openings(0.01, "i can not", 0.1), "cd": Openings(0.02, "well", 0.2)}
    openings["steer"] = Openings(0.4, "i'm so glad", 0.6)
    results = Results({name: {} for name in openings}, dict.fromkeys(openings, 50), {}, {}, {}, [], None)
    [warning] = findings.results_warnings(replace(results, openings=openings))
    assert warning.startswith('steer: 60% of responses open with "i\'m so glad"')
