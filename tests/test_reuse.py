"""Old work is never taken for new: after any change a folder gives what a fresh one does, and keeps what holds."""

import json
from dataclasses import dataclass
from functools import partial, wraps

import pytest
import torch
from runs import on_two_ranks, read, refusal, small_run, srs, tested, tokens, weights

from srs_lightning import SRS, Avoid, FunctionReward, Reward, RewardModel, Shaper, WeightedReward
from srs_lightning.evaluation import evaluator
from srs_lightning.rewards.identity import key_of
from srs_lightning.rollouts.sources import Sampled

OUTSIDE = {}  # stands for a helper module, a data file or a server


def letters(prompts, responses):
    OUTSIDE["calls"] = OUTSIDE.get("calls", 0) + 1
    if OUTSIDE.get("fails_at") == OUTSIDE["calls"]:
        raise ConnectionError("for a moment")
    return [OUTSIDE.get("reward", 1) * (sum(map(ord, response)) % 7) for response in responses]


def stated_letters(prompts, responses):
    return letters(prompts, responses)


stated_letters.identity = lambda: OUTSIDE.get("reward", 1)


@dataclass(frozen=True)
class Signed(Shaper):
    name = "signed"

    def shape(self, rewards, strength, weights):
        return OUTSIDE.get("shaper", 1) * 5 * rewards


class Private(Reward):
    def __init__(self, weight):
        self._weight = weight

    def compute(self, prompts, responses):
        return [self._weight] * len(responses)


class Stated(Private):
    def identity(self):
        return self._weight


class Louder(Avoid):
    pass


def test_only_what_is_ours_or_states_an_identity_has_a_key():
    decorated = wraps(key_of)(lambda: None)
    network = torch.nn.Sequential(type("Own", (torch.nn.Module,), {})())
    unstated = [letters, partial(letters), Private(1), Stated(None), Louder(["a"]), Signed(), decorated, network]
    unstated += [WeightedReward([Avoid(["a"]), letters]), {"deep": [(object(),)]}, Stated(object())]
    assert [key_of(each) for each in unstated] == [None] * len(unstated)

    def known():
        layers = [torch.nn.Sequential(torch.nn.Tanh()), torch.nn.Sequential(torch.nn.GELU())]
        rewards = [Stated(1), Stated(2), WeightedReward([Stated(1)]), FunctionReward(stated_letters), Avoid(["a"])]
        return [key_of(each) for each in (*rewards, *layers, SRS(), SRS(bound=2), torch.ones(2), torch.zeros(2))]

    assert known() == known() and None not in known() and len(set(known())) == len(known())


@pytest.fixture
def run(tiny, tmp_path, monkeypatch):
    OUTSIDE.clear()
    monkeypatch.setattr("srs_lightning.engine.memory.free_memory", lambda: None)
    settings = {"args.shapers": ["vanilla"], "cd.shapers": ["vanilla"], "trainer.max_epochs": 1, "max_new_tokens": 4}
    return small_run(tiny, tmp_path) | settings | {"reward": f"{__name__}:letters", "decoding.best_of": 2}


def fit_and_test(run):
    srs("fit", run)
    srs("test", tested(run))
    rewards = {name: round(method["reward"]["mean"], 4) for name, method in read(run["out"])["methods"].items()}
    return tokens(run["out"]), rewards, {name: each.tolist() for name, each in weights(run).items()}


@pytest.fixture
def decoded(monkeypatch):
    """The kinds of guide that the policy has run under."""
    kinds, sample, respond = set(), evaluator.sample_pool, Sampled.responses
    monkeypatch.setattr(evaluator, "sample_pool", lambda *given: kinds.add(type(given[1]).__name__) or sample(*given))
    monkeypatch.setattr(Sampled, "responses", lambda *given: kinds.add("rollouts") or respond(*given))
    return kinds


@pytest.mark.slow
@pytest.mark.parametrize("changed", ["reward", "shaper"])
def test_a_change_that_we_cannot_see_gives_a_fresh_folders_result(run, tiny, tmp_path, decoded, monkeypatch, changed):
    if changed == "shaper":
        own = [{"class_path": f"{__name__}.Signed"}]
        run |= {"reward": tiny.reward(), "args.shapers": own, "cd.shapers": own}
    before = fit_and_test(run)
    decoded.clear()
    with monkeypatch.context() as patched:
        patched.setattr(RewardModel, "candidate_scorer", None)
        assert fit_and_test(run) == before and not decoded and not (run["out"] / "earlier").exists()
    OUTSIDE[changed] = -1
    after = fit_and_test(run)
    assert not decoded & {"rollouts", "Guide"}
    assert after == fit_and_test(run | {"out": tmp_path / "fresh"})
    assert all(after[0][name] != before[0][name] for name in after[0] if name.endswith(("args", "cd")))
    assert len(list(run["out"].glob("earlier/*/results.json"))) == 1


@pytest.mark.slow
def test_a_reward_that_states_its_identity_is_asked_again_only_when_that_changes(run):
    run |= {"reward": f"{__name__}:stated_letters", "model.additive": True, "model.prefix_stride": 2}
    before = fit_and_test(run)
    OUTSIDE["calls"] = 0
    assert fit_and_test(run) == before and OUTSIDE["calls"] == 0
    OUTSIDE["reward"] = 2
    assert fit_and_test(run)[1]["base"] == pytest.approx(2 * before[1]["base"], abs=1e-3)


@pytest.mark.slow
def test_a_failure_on_prefixes_is_not_stored(run, tmp_path, capsys):
    run |= {"reward": f"{__name__}:stated_letters", "model.additive": True, "model.prefix_stride": 1}
    OUTSIDE["fails_at"] = 6  # four shards of whole responses come first
    assert "failed on unfinished text" in refusal(capsys, "fit", run)
    srs("fit", run)
    srs("fit", fresh := run | {"out": tmp_path / "fresh"})
    assert all(torch.equal(weights(run)[name], each) for name, each in weights(fresh).items())


@pytest.mark.slow
def test_a_run_with_a_plain_function_goes_on_with_more_ranks(run):
    run |= {"reward": "plugins:length"}
    responses, _, _ = fit_and_test(run)
    history = read(run["out"], "training.json")["epochs"]
    made = {path: path.stat().st_mtime_ns for path in run["out"].glob("cache/*/*/*")}
    assert on_two_ranks("test", tested(run)).returncode == 0
    assert tokens(run["out"]) == responses
    assert made == {path: path.stat().st_mtime_ns for path in run["out"].glob("cache/*/*/*")}
    assert on_two_ranks("fit", run | {"trainer.max_epochs": 2}).returncode == 0
    assert json.dumps(read(run["out"], "training.json")["epochs"][:-1]) == json.dumps(history)
    assert not (run["out"] / "earlier").exists()
