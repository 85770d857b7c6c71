"""Exact weights, and what is read from them, against enumeration."""

import math
from itertools import combinations, product

import numpy as np
import pytest
import torch

from srs_lightning.evaluation.cost import Cost
from srs_lightning.evaluation.measurements import compare_openings
from srs_lightning.evaluation.selection import best_of_weights, matching_n, sample_counts
from srs_lightning.evaluation.studies.curves import Point, at_matched_kl, picks
from srs_lightning.results.words import opening

PROMPTS = np.array([-1.0, 0.0, 0.5, 0.5])


@pytest.mark.parametrize("count", range(1, 7))
def test_the_best_of_a_smaller_n_is_the_mean_over_all_subsets(count):
    rewards = [0.3, 2.0, -1.0, 2.0, 0.3, 1.0]
    winners = [max(subset, key=rewards.__getitem__) for subset in combinations(range(6), count)]
    expected = [winners.count(index) / len(winners) for index in range(6)]
    assert best_of_weights(torch.tensor([rewards]), count)[0].tolist() == pytest.approx(expected)


def test_the_counts_reach_the_pool():
    assert [sample_counts(pool) for pool in (1, 5, 32)] == [[1], [1, 2, 3, 4, 5], [1, 2, 3, 4, 6, 8, 12, 16, 24, 32]]


def test_the_matching_n_is_read_along_log_n():
    best_of = {count: PROMPTS + math.log(count) for count in (1, 2, 8, 32)}
    assert dict(matching_n(PROMPTS + math.log(5), best_of)) == pytest.approx({"mean": 5, "low": 5, "high": 5})
    assert matching_n(PROMPTS - 1, best_of).mean == 1 and matching_n(PROMPTS + 9, best_of).mean is None
    unsure = matching_n(PROMPTS + math.log(20) + np.array([1, -1, 0, 0]), best_of)
    assert dict(unsure) == pytest.approx({"mean": 20, "low": 20 / math.exp(3.182446 * (1 / 6) ** 0.5), "high": None})


def test_alike_openings_are_counted_between_prompts_alone():
    groups = [
        ["I'm so glad!", "i’m so, GLAD you asked", "No."],
        ["No", "I'm so glad", ""],
        ["", "你好你好", "你好你们"],
    ]
    weights = np.random.default_rng(0).dirichlet(np.ones(3), 3)
    probs = [
        sum(weights[p, i] * weights[q, j] for i, j in product(range(3), repeat=2) if opening(a[i]) == opening(b[j]))
        for (p, a), (q, b) in combinations(enumerate(groups), 2)
    ]
    openings = [list(map(opening, group)) for group in groups]
    assert compare_openings(openings, weights).alike == pytest.approx(np.mean(probs)) != 0
    certain = compare_openings(openings, np.eye(3)[[1, 1, 2]])
    assert dict(certain) == pytest.approx({"alike": 1 / 3, "commonest": "i'm so glad", "share": 2 / 3})
    assert opening("你好你好") == opening("你好你们")


def table(kl, reward):
    return {"kl": np.full(4, kl), "reward": reward}


def point(method, kl, gain, tokens=1, faults=(), calls=0):
    return Point(method, {"kl": kl}, [table(kl, PROMPTS + gain)], table(0, PROMPTS), Cost(tokens, 0, 1, calls), faults)


def test_a_longer_step_along_the_same_curve_is_no_gain_at_matched_kl():
    unshaped = [point("cd", kl, 2 * kl) for kl in (1, 2, 4)]
    further = at_matched_kl([point("srs-cd", kl, 2 * kl) for kl in (1.5, 3, 6)], unshaped)
    assert [one.kl for one in further.points] == [1.5, 3, 4]
    assert further.overall["reward"].mean == pytest.approx(0)
    higher = at_matched_kl([point("srs-cd", kl, 2 * kl + 0.5) for kl in (1.5, 3)], unshaped)
    assert higher.by_seed == pytest.approx([0.5])
    assert at_matched_kl([point("srs-cd", 5, 0)], unshaped).points == []


def test_a_pick_passes_over_loops_and_names_what_it_cannot_be_told_from():
    points = [
        point("args", 9, 9, faults=["loops"]),
        point("cd", 1, 3, tokens=8),
        point("srs-cd", 1, 2.9 + np.array([1, -1, 0, 0]), tokens=8),
        point("srs-args", 1, 2, calls=10),
        point("steer", 1, 1),
    ]
    chosen = picks(points, Cost(1, 0, 1))
    assert (chosen.best.method, chosen.best.level_with) == ("cd", ["srs-cd"])
    assert chosen.cheap.method == "steer"
