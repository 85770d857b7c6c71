import numpy as np
import pytest
import torch
from plugins import length
from scipy import stats

from srs_lightning import FunctionReward, NoisyReward, SRSError
from srs_lightning.prompts.prompt import as_prompts
from srs_lightning.rewards.noise import Noise

TEXTS = [f"response {number}" for number in range(1500)]
PROMPTS, CLEAN = as_prompts(["Why?"]) * len(TEXTS), FunctionReward(length)


def errors(**options):
    return (NoisyReward(CLEAN, **options).score(PROMPTS, TEXTS) - CLEAN.score(PROMPTS, TEXTS)).numpy()


def test_noise_is_gaussian_by_default():
    assert stats.kstest(errors(std=2), stats.norm(scale=2).cdf).pvalue > 0.01


def test_heavy_tails_are_students_t_and_not_gaussian():
    found = errors(std=3, degrees_of_freedom=2)
    assert stats.kstest(found, stats.t(2, scale=3).cdf).pvalue > 0.01 > stats.kstest(found / 3, "norm").pvalue


def test_outliers_are_rare_and_leave_the_other_noise_alone():
    wild = errors(std=0, outliers=0.1, outlier_std=30)
    assert stats.binomtest(np.count_nonzero(wild), len(wild), 0.1).pvalue > 0.01
    assert stats.kstest(wild[wild != 0] / 30, "norm").pvalue > 0.01
    assert errors(std=1, outliers=0.1, outlier_std=30) == pytest.approx(errors(std=1) + wild, abs=1e-4)


def test_noise_depends_on_the_text_and_the_seed_alone():
    noisy, other = (NoisyReward(CLEAN, 1, seed, 2, 0.3) for seed in (0, 1))
    scores = noisy.score(PROMPTS[:20], TEXTS[:20])
    assert torch.equal(scores.flip(0), noisy.score(PROMPTS[:20], TEXTS[19::-1]))
    assert torch.equal(scores, noisy.added_to(CLEAN.score(PROMPTS[:20], TEXTS[:20]), PROMPTS[:20], TEXTS[:20]))
    assert (scores != other.score(PROMPTS[:20], TEXTS[:20])).all() and noisy.identity() != other.identity()


@pytest.mark.parametrize("bad", [{"std": -1}, {"outliers": 5}, {"degrees_of_freedom": 2}, {"degrees_of_freedom": 0}])
def test_bad_noise_is_named(bad):
    with pytest.raises(SRSError, match=next(iter(bad))):
        Noise(**bad)
