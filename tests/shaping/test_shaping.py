import math

import pytest
import torch

from srs_lightning import SRS, Cap, HardSRS, Mean, Meanstd, Minmax, SRSError, Vanilla, threshold
from srs_lightning.shaping import kl_divergence, tilted_policy, utility

SHAPERS = [Vanilla(), Minmax(), Meanstd(), Cap(), Mean(), SRS(), HardSRS(), SRS(range_scale=None, max_k=None)]
UNCLIPPED = {"range_scale": None, "max_k": None}
P = torch.tensor([0.02, 0.25, 0.25, 0.25, 0.23], dtype=torch.float64)
R = torch.tensor([2, 1.8, 1.6, 0.2, 0], dtype=torch.float64)


def games(count, size, seed=0):
    random = torch.Generator().manual_seed(seed)
    base = (2 * torch.randn(count, size, generator=random, dtype=torch.float64)).softmax(-1)
    return base, 3 * torch.randn(count, size, generator=random, dtype=torch.float64), random


def bisect(rewards, k, weights):
    low, high = min(rewards), max(rewards)
    for _ in range(100):
        middle = (low + high) / 2
        excess = sum(p * (k if r >= middle else 1) * (r - middle) for p, r in zip(weights, rewards, strict=True))
        low, high = (middle, high) if excess > 0 else (low, middle)
    return low


@pytest.mark.parametrize(
    ("shaped", "policy", "value"), [([1, 2], [0.768, 0.232], 1.232), ([0, 3], [0.309, 0.691], 1.691)]
)
def test_two_response_reference(shaped, policy, value):
    tilted = tilted_policy(torch.tensor([0.9, 0.1]), torch.tensor(shaped), 1)
    assert tilted.tolist() == pytest.approx(policy, abs=5e-4)
    assert utility(tilted, torch.tensor([1, 2])) == pytest.approx(value, abs=5e-4)


def test_five_response_reference():
    assert threshold(R, math.exp(2), P) == pytest.approx(1.533037, abs=1e-6)
    assert threshold(R, 2, P) == pytest.approx(1.203947, abs=1e-6)
    shaped = SRS(2, 3, **UNCLIPPED)(R, 1, P)
    assert shaped.tolist() == pytest.approx([1.6046, 1.3803, 1.1001, 0.0360, 0.0199], abs=5e-5)
    assert tilted_policy(P, shaped, 1).tolist() == pytest.approx([0.0426, 0.4251, 0.3212, 0.1108, 0.1003], abs=5e-5)
    assert utility(tilted_policy(P, shaped, 1), R) == pytest.approx(1.3864, abs=5e-5)


@pytest.mark.parametrize(
    ("shaper", "expected"),
    [
        (Vanilla(), [0, 1, 5]),
        (Minmax(10), [0, 2, 10]),
        (Meanstd(), [-2 / 7**0.5, -1 / 7**0.5, 3 / 7**0.5]),
        (Cap(2), [0, 1, 2]),
        (Mean(10, 1), [5 / (1 + math.exp(2 - r)) for r in (0, 1, 5)]),
        (SRS(10, 1, range_scale=1.5), [7.5 / (1 + math.exp(11 / 4 - r)) for r in (0, 1, 5)]),
        (HardSRS(3), [0, 0, 3]),
    ],
)
def test_each_formula(shaper, expected):
    assert shaper([0, 1, 5], 1).tolist() == pytest.approx(expected, abs=1e-5)


def test_hard_srs_gives_half_at_the_threshold():
    assert HardSRS(2)([0.0, 1.0, 2.0, 1.0], 0).tolist() == [0, 1, 2, 1]


@pytest.mark.parametrize("size", [1, 2, 7])
def test_threshold_equals_bisection(size):
    base, rewards, random = games(100, size)
    rewards[::2] = rewards[::2].round()  # ties
    k = 1 + torch.rand(100, generator=random, dtype=torch.float64).mul(12).expm1()
    expected = [bisect(*row) for row in zip(rewards.tolist(), k.tolist(), base.tolist(), strict=True)]
    assert threshold(rewards, k, 7 * base).tolist() == pytest.approx(expected, abs=1e-9)


@pytest.mark.parametrize("strength", [0.3, 1, 4])
def test_no_bounded_reward_beats_hard_srs(strength):
    base, rewards, random = games(50, 4)
    corners = torch.cartesian_prod(*[torch.tensor([0.0, 2.0])] * 4).double()
    rivals = torch.cat([corners, 2 * torch.rand(200, 4, generator=random)])[:, None]
    best = utility(tilted_policy(base, HardSRS(2, **UNCLIPPED)(rewards, strength, base), strength), rewards)
    assert (utility(tilted_policy(base, rivals, strength), rewards) <= best + 1e-12).all()


def test_soft_srs_runs_from_the_base_policy_to_hard_srs():
    base, rewards, _ = games(50, 5)
    assert torch.allclose(tilted_policy(base, SRS(2, 1e-9, **UNCLIPPED)(rewards, 1, base), 1), base, atol=1e-7)
    assert torch.allclose(SRS(2, 1e9, **UNCLIPPED)(rewards, 1, base), HardSRS(2, **UNCLIPPED)(rewards, 1, base))


@pytest.mark.parametrize("shaper", [SRS(1.5, **UNCLIPPED), HardSRS(1.5), Minmax(1.5), Mean(1.5)])
def test_bounded_shapers_bound_the_divergence(shaper):
    base, rewards, _ = games(200, 6)
    shaped = shaper(rewards, 0.7, base)
    divergence = kl_divergence(tilted_policy(base, shaped, 0.7), base)
    assert divergence.min() >= -1e-12 and 0.01 < divergence.max() <= 1.5 * 0.7
    assert shaped.min() >= 0 and shaped.max() <= shaper.span


@pytest.mark.parametrize("shaper", SHAPERS)
@pytest.mark.parametrize("rewards", [[0.1], [0.1] * 7, [-1e6] * 3])
def test_equal_rewards_stay_finite_and_equal(shaper, rewards):
    shaped = shaper(rewards, 1.5, torch.arange(1.0, len(rewards) + 1))
    assert shaped.isfinite().all() and (shaped == shaped[0]).all()


@pytest.mark.parametrize("shaper", SHAPERS)
def test_a_batch_equals_its_groups(shaper):
    base, rewards, _ = games(6, 5)
    alone = torch.stack([shaper(r, 0.5, p) for r, p in zip(rewards, base, strict=True)])
    assert torch.allclose(shaper(rewards.view(2, 3, 5), 0.5, base.view(2, 3, 5)).view(6, 5), alone)
    assert shaper(rewards.bfloat16(), 0.5).dtype == torch.float32


def test_a_huge_exponent_does_not_overflow():
    assert SRS(1e4, **UNCLIPPED)([0.0, 1.0, 9.0], 1e3)[-1] == 5e3
    assert HardSRS(1e4, **UNCLIPPED)([0.0, 1.0, 9.0], 1e3).tolist() == [0, 0, 1e4]
    assert threshold([0.0, 1.0, 9.0], math.inf, [1, 1, 0]) == 1


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: SRS(bound=0), "bound"),
        (lambda: Cap(bound=-1), "bound"),
        (lambda: Minmax(bound=math.nan), "bound"),
        (lambda: SRS(sharpness=-1), "sharpness"),
        (lambda: SRS(max_k=0.5), "max_k"),
        (lambda: SRS()([1, math.nan], 1), "NaN"),
        (lambda: SRS()([1, 2], -1), "strength"),
        (lambda: SRS()([], 1), "shape"),
        (lambda: SRS()([1, 2], 1, [0, 0]), "weights"),
        (lambda: SRS()([1, 2], 1, [1, 2, 3]), "weights"),
        (lambda: threshold([1, 2], 0.5), "k must"),
    ],
)
def test_bad_input_is_named(call, cause):
    with pytest.raises(SRSError, match=cause):
        call()
