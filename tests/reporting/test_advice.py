"""What the report says in words."""

import pytest

from srs_lightning.reporting.sections import warnings
from srs_lightning.reporting.sections.advice import headline, what_to_pick
from srs_lightning.results.intervals import Interval
from srs_lightning.results.schema import ConditionCurves, Pick, Results, SteerFits

COST = {"relative_policy_tokens": 3.0, "relative_reward_tokens": 1.0, "relative_seconds": 5.0}


def around(mean):
    return Interval(mean, mean - 0.25, mean + 0.25)


def matched(shaper, gain, kl=None):
    overall = {} if gain is None else {"reward": around(gain)}
    points = [{"kl": kl, "difference": overall}] if kl else []
    return {"method": f"{shaper}-cd", "baseline": "cd", "points": points, "overall": overall}


def advice(gain, **shapers):
    best = Pick(method="cd", place={"kl": 0.1}, gain=around(gain), cost=COST, level_with=["args"])
    compared = [matched(*entry) for entry in shapers.items()]
    return " ".join(what_to_pick(ConditionCurves(name="exact", guide="r", matched=compared, picks={"best": best})))


@pytest.mark.parametrize(
    ("said", "expected"),
    [
        (advice(1), "pick cd at kl 0.1: +1.00 [+0.75, +1.25] over base, for 4.0× base's tokens and 5.0× its time"),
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


def headline_of(**methods):
    """Each method is its gain, its KL, its tokens and its NLL."""
    rows = {"base": (0, 0, 1, 1)} | methods
    return headline(
        Results(
            methods={
                name: {"reward": around(gain), "kl": Interval(kl), "nll": around(nll)}
                for name, (gain, kl, _, nll) in rows.items()
            },
            cost={name: COST | {"relative_total": tokens} for name, (_, _, tokens, _) in rows.items()},
        )
    )


def test_the_headline_names_the_best_for_its_kl_and_for_its_cost():
    said = headline_of(args=(4, 64, 20, 1), cd=(3, 4, 10, 1), steer=(2, 4, 1, 1), weak=(0.5, 0.25, 1, 1))
    assert [sentence.partition(":")[0] for sentence in said] == [
        "args has the highest reward",
        "cd has the largest gain for its KL",
        "steer has the largest gain for its cost",
    ]
    assert "+3.00 [+2.65, +3.35] over base, for 10.0× base's tokens and 5.0× its time, and a KL of 4 nats" in said[1]


def test_worse_answers_and_unclear_gains_earn_no_title():
    worse, sound = headline_of(args=(9, 1, 1, 3), cd=(1, 4, 10, 1), steer=(0.2, 0.001, 1, 1))
    assert worse.startswith("args has the highest reward:") and worse.endswith("fail on nll.")
    assert sound.startswith("cd has the highest reward that passes the checks, the largest gain for its KL and")
    assert headline_of(steer=(0.2, 1, 1, 1))[-1].startswith("No method clearly")


def test_a_curve_that_ends_early_is_not_picked_over_one_that_goes_on():
    compared = [matched("srs-hard", 0.6, kl=1), matched("srs", 0.5, kl=2)]
    assert "shape with srs:" in what_to_pick(ConditionCurves(name="exact", guide="r", matched=compared))[-1]


def test_a_head_is_at_chance_by_its_best_epoch():
    order = {"good": [(0, 0.7), (1, 0.5)], "coin": [(0, 0.55), (1, 0.6)]}
    low = {"good": [(0, 0.6), (1, 0.4)], "coin": [(0, 0.51), (1, 0.49)]}
    [warning] = warnings.training_warnings({"val/order": order, "val/order_low": low})
    assert warning.startswith("Q head coin cannot be told from chance: it orders 60%")


def steer_warnings(order_low=0.6, gain=1):
    rounds = [{"round": 1, "responses": 9, "sampled_reward": 0, "order": 0.7, "order_low": order_low}]
    head = {"strength": 1, "rounds": rounds, "validation": {"reward_gain": around(gain)}}
    return warnings.steer_warnings(SteerFits(heads={"srs": head}))


def test_a_steer_head_is_warned_of_for_each_fault():
    assert steer_warnings() == []
    for words, fault in {"chance": {"order_low": 0.5}, "not clearly": {"gain": 0.2}}.items():
        [warning] = steer_warnings(**fault)
        assert words in warning
