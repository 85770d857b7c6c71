"""Which budgets the search tries, and which it keeps, on made-up curves."""

from types import SimpleNamespace

import pytest
import torch

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.heads.steer import SteerConfig, SteerHead
from srs_lightning.results.intervals import Interval
from srs_lightning.training.steer.strength import MOST_TRIALS, StrengthSearch, Trial


def search_of(gain, is_broken, guard="loops", spares=(True,), samples=(0, 1), sample=False, **solved):
    """`samples` are the mean and the best reward of a prompt's samples. Every trial's own mean reward is 0."""
    search = object.__new__(StrengthSearch)
    search._trials, search._is_sampled = [], sample
    solved = {"best_of_budget": 0, "direction": None} | solved
    solution = SimpleNamespace(evidence=9, spares_preambles=spares, scale=None, **solved)
    rounds = SimpleNamespace(mean_and_best_rewards=lambda: samples)
    search._maker = SimpleNamespace(is_given=False, rounds=rounds, solution=solution)
    search._validation = SimpleNamespace(base=[{"guiding": 9}], gain=lambda *_, **__: Interval(1, 0.5, 1.5))

    def attempt(spares, rung):
        rows, won = [{"kl": rung, "length": 1, "guiding": 0}], Interval(gain(rung), gain(rung) / 2, 2 * gain(rung))
        search._trials.append(Trial(None, spares, rung, rows, won, [guard] * is_broken(rung)))
        return search._trials[-1]

    search._try_rung = attempt
    kept = search._gentlest(solution)
    return search, kept


def searched(*arguments, **options):
    search, kept = search_of(*arguments, **options)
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


@pytest.mark.parametrize(
    ("samples", "falls_short"),
    [((0, 2), False), ((0, 8), True), ((-7, 1), False)],  # the last has little left to gain, as the base was good
)
def test_a_head_that_falls_short_of_the_best_sample_may_change_preambles_and_asks_for_more(samples, falls_short):
    search, _ = search_of(lambda rung: min(rung, 2), lambda rung: False, spares=[True, False], samples=samples)
    assert search.wants_more_samples() == falls_short == any(not trial.spares_preambles for trial in search._trials)


@pytest.mark.parametrize("sample", [False, True])
def test_under_sampling_so_does_one_that_a_guard_stopped(sample):
    search, _ = search_of(lambda rung: rung, lambda rung: rung > 4, sample=sample)
    assert search.wants_more_samples() == sample
    assert not search.wants_more_samples(is_noisy=False)


def test_under_sampling_a_hard_reward_starts_at_the_top_and_descends_only_if_its_gain_has_levelled():
    hard = {"best_of_budget": 0.1, "sample": True}
    assert searched(lambda rung: rung, lambda rung: False, **hard) == ([6], 6)
    assert searched(lambda rung: rung, lambda rung: rung == 6, **hard) == ([6, 5, 5.5], 5.5)
    assert searched(lambda rung: min(rung, 4) / 8, lambda rung: False, **hard) == ([6, 5, 4, 3], 4)
    assert searched(lambda rung: rung, lambda rung: rung > 3, **hard) == ([6, 5, 4, 3, 3.5], 3)


@pytest.mark.parametrize(("direction", "tried"), [(None, [2, 3, 4, 5, 6]), (torch.ones(1), [6])])
def test_under_sampling_so_does_a_probed_direction_though_a_lucky_pilot_makes_it_look_easy(direction, tried):
    lucky = {"best_of_budget": 0.06, "sample": True, "direction": direction}
    assert searched(lambda rung: rung, lambda rung: False, **lucky) == (tried, 6)


@pytest.mark.parametrize(
    ("gain", "kl", "broken", "is_kept"),
    [(1, 0.01, [], True), (1, 0.01, ["loops"], False), (1, 0.2, [], False), (0.5, 0.01, [], False)],
)
def test_a_scale_that_stored_states_chose_takes_one_trial_unless_decoding_speaks_against_it(gain, kl, broken, is_kept):
    search, _ = search_of(lambda rung: min(rung, 2), lambda rung: False)
    foreseen = Trial(None, False, 0, [{"kl": kl, "length": 1, "guiding": 0}], Interval(gain, 0, 2), broken)
    search._trials, search._maker.solution.scale, search._validation.decode = [], 5, lambda guide: []
    search._head = lambda *_: SteerHead(SteerConfig("policy", "weights"), torch.zeros(1, 1))
    search._try = lambda *_: search._trials.append(foreseen) or foreseen
    kept = search._gentlest(search._maker.solution)
    assert (search._trials == [foreseen] and kept is foreseen) if is_kept else foreseen not in search._trials
    assert is_kept or kept.rung == 2


@pytest.mark.parametrize(("guard", "is_sharper"), [("fluency", True), ("loops", False)])
def test_heads_are_sharper_once_a_trial_has_lost_fluency(guard, is_sharper):
    search, _ = search_of(lambda rung: rung, lambda rung: rung > 4, guard, sample=True)
    search._budget, search._maker.head, search._validation.ranks = None, lambda *given: given[-1], Ranks()
    assert search._head(False, 0.1) == is_sharper and search._head(False, 0.64)


def test_two_climbs_keep_within_the_trials_that_the_rewards_calls_allow_for():
    tried, _ = searched(lambda rung: rung, lambda rung: rung == 6, spares=[True, False], samples=(0, 99))
    assert len(tried) == MOST_TRIALS
