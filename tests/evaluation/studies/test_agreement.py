import numpy as np
import pytest
from scipy import stats

from srs_lightning.evaluation.studies.agreement import reward_agreement


def means(entry):
    return [entry.metrics[name].mean for name in ("kendall_distance", "disagreement", "best_agreement")]


def test_the_distance_matches_kendalls_tau():
    first, second = np.random.default_rng(0).normal(size=(2, 30, 10))
    share = np.mean([(1 - stats.kendalltau(a, b).statistic) / 2 for a, b in zip(first, second, strict=True)])
    [entry] = reward_agreement({"a": first, "b": second})
    assert means(entry) == pytest.approx([45 * share, share, np.mean(first.argmax(1) == second.argmax(1))])
    assert entry.disagreement.low < share < entry.disagreement.high


def test_each_pair_of_models_is_compared():
    up, down = np.array([[[1, 2, 3], [1, 2, 7]], [[3, 2, 1], [9, 2, 1]]])
    entries = reward_agreement({"up": up, "same": up, "down": down})
    assert [(entry.first, entry.second, entry.n, *means(entry)) for entry in entries] == [
        ("up", "same", 2, 0, 0, 1),
        ("up", "down", 2, 3, 1, 0),
        ("same", "down", 2, 3, 1, 0),
    ]


@pytest.mark.parametrize(
    ("second", "expected"), [([5, 5], [0, 0, 1]), ([1, 2], [0.5, 0.5, 1]), ([2, 1], [0.5, 0.5, 1])]
)
def test_a_tie_in_one_model_is_half_a_disagreement(second, expected):
    assert means(reward_agreement({"a": np.array([[1, 1]]), "b": np.array([second])})[0]) == expected
