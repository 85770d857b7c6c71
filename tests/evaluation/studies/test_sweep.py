import pytest
import torch
import yaml
from judge_server import KEY, KEY_ENV, MODEL, JudgeServer
from runs import on_two_ranks, read, refusal, small_run, srs, write_prompts

from srs_lightning import SRS
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.rollouts.store import RolloutStore

GRID = {"sweep.strength": [1, 6], "sweep.bound": [0.5, 5], "sweep.sharpness": [2]}


@pytest.fixture(scope="module")
def swept(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("sweep")
    run = small_run(tiny, folder) | GRID | {"data.validation": write_prompts(folder / "val.jsonl", 4, "val")}
    run |= {"trainer.max_epochs": 1, "max_new_tokens": 4, "args.candidates": 4, "decoding.batch_size": 4}
    srs("sweep", run | {"data.test": folder / "never-read.jsonl"})
    return run


def chosen(out):
    return {point["method"]: point for point in read(out, "sweep.json")["points"] if point["chosen"]}


def test_each_method_varies_in_its_own_settings_and_the_best_is_chosen(swept):
    points = read(swept["out"], "sweep.json")["points"]
    assert [point["method"] for point in points] == ["args"] * 2 + ["srs-args"] * 4 + ["cd"] * 2 + ["srs-cd"] * 4
    for method, best in chosen(swept["out"]).items():
        assert best["metrics"]["reward"]["mean"] == max(
            p["metrics"]["reward"]["mean"] for p in points if p["method"] == method
        )


def test_the_chosen_config_repeats_the_chosen_points(swept, tmp_path):
    run = {"config": swept["out"] / "chosen.yaml", "out": tmp_path, "data.test": swept["data.validation"]}
    run |= {"decoding.best_of": None}
    srs("fit", run)
    srs("test", run | {"ckpt_path": tmp_path / "checkpoints/last.ckpt"})
    assert len(chosen(swept["out"])) == 4
    for method, point in chosen(swept["out"]).items():
        assert read(tmp_path)["methods"][method]["reward"] == pytest.approx(point["metrics"]["reward"], abs=1e-4)


def test_a_constraint_chooses_again_without_loading_a_model(swept, monkeypatch):
    monkeypatch.setattr(Pretrained, "load", None)
    free = chosen(swept["out"])
    cap = free["args"]["metrics"]["deviation"]["mean"] - 0.01
    srs("sweep", swept | {"sweep.max_deviation": cap})
    held = chosen(swept["out"])
    assert held and all(point["metrics"]["deviation"]["mean"] <= cap for point in held.values())
    assert chosen(swept["out"] / "earlier/1") == free
    shapers = yaml.safe_load((swept["out"] / "chosen.yaml").read_text())["args"]["shapers"]
    assert ("vanilla" in shapers) == ("args" in held)
    srs("sweep", swept)


def test_the_preview_plays_the_finite_game_on_stored_rewards(swept, monkeypatch):
    monkeypatch.setattr(Pretrained, "load", None)
    srs("sweep", swept | {"sweep.candidates": [2]}, "--preview")
    stores = [RolloutStore(path.parent) for path in swept["out"].glob("rollouts/*/manifest.json")]
    rewards = torch.stack([g.rewards[:2] for s in stores for g in s.groups(next(s.folder.glob("rewards/*")).name)])
    policy = (6 * SRS(5, 2, range_scale=1.5)(rewards, 6)).softmax(-1)
    last = read(swept["out"], "preview.json")["points"][-1]
    assert last["settings"] == {"strength": 6, "bound": 5, "sharpness": 2, "samples": 2}
    assert last["utility"]["mean"] == pytest.approx((policy * rewards).sum(-1).mean().item(), abs=1e-5)
    assert last["kl"]["mean"] == pytest.approx(torch.xlogy(policy, 2 * policy).sum(-1).mean().item(), abs=1e-5)


def test_a_sweep_of_args_alone_loads_each_model_once_and_can_be_judged(tiny, tmp_path, monkeypatch):
    roles, load = [], Pretrained.load
    monkeypatch.setattr(Pretrained, "load", lambda self, *a, **k: roles.append(self.role) or load(self, *a, **k))
    monkeypatch.setenv(KEY_ENV, KEY)
    run = small_run(tiny, tmp_path) | GRID | {"cd.shapers": [], "sweep.candidates": [2, 4]}
    run |= {"scorers": {"length": "plugins:length"}, "decoding.sample": True}
    with JudgeServer() as server:
        srs("sweep", run | {"judge.model": MODEL, "judge.base_url": server.url, "judge.api_key_env": KEY_ENV})
    points = read(run["out"], "sweep.json")["points"]
    assert sorted(roles) == ["policy", "reward model"] and not (run["out"] / "rollouts").exists()
    assert len(points) == 12 and all(0 <= point["metrics"]["win_tie"]["mean"] <= 1 for point in points)
    assert [point["base"] for point in points] == [f"top-{point['settings']['candidates']}-base" for point in points]


@pytest.mark.slow
def test_budgets_and_steer_are_swept_with_no_test_file_yet_and_the_choice_repeats(swept, tmp_path):
    run = swept | {"out": tmp_path, "sweep.strength": [], "sweep.kl": [0.02, 0.2], "cd.shapers": []}
    run |= {"args.shapers": ["vanilla"], "steer.shapers": ["srs"], "steer.rounds": 1, "steer.strength": 1}
    run |= {"steer.check_tokens": None}
    srs("sweep", run | {"data.test": tmp_path / "later.jsonl"})
    write_prompts(tmp_path / "later.jsonl", 2, "test")
    points = [(point["method"], point["settings"]["kl"]) for point in read(tmp_path, "sweep.json")["points"]]
    assert points == [("args", 0.02), ("args", 0.2), ("srs-steer", 0.02), ("srs-steer", 0.2)]
    again = {"config": tmp_path / "chosen.yaml", "decoding.best_of": None}
    srs("fit", again)
    srs("test", again | {"ckpt_path": tmp_path / "checkpoints/last.ckpt"})
    settings = read(tmp_path)["settings"]
    assert {name: settings[name]["kl"] for name in ("args", "srs-steer")} == {
        name: point["settings"]["kl"] for name, point in chosen(tmp_path).items()
    }


def test_a_sweep_never_falls_back_on_test_prompts(tiny, tmp_path, capsys):
    assert "validation prompts" in refusal(capsys, "sweep", small_run(tiny, tmp_path) | {"data.held_out": 0})


def test_a_reward_agrees_with_itself_and_not_with_its_opposite(tiny, tmp_path, capsys):
    run = small_run(tiny, tmp_path)
    assert "scorers" in refusal(capsys, "agreement", run)
    same = {"class_path": "srs_lightning.RewardModel", "init_args": {"name": str(run["reward"])}}
    opposite = {"class_path": "srs_lightning.WeightedReward", "init_args": {"rewards": [same], "weights": [-1]}}
    assert "another name" in refusal(capsys, "agreement", run | {"scorers": {"reward": same}})
    done = on_two_ranks("agreement", run | {"scorers": {"same": same, "opposite": opposite}})
    assert done.returncode == 0, done.stderr
    pairs = {(pair["first"], pair["second"]): pair for pair in read(run["out"], "agreement.json")["pairs"]}
    assert pairs["reward", "same"]["disagreement"]["mean"] == 0 == pairs["reward", "opposite"]["best_agreement"]["mean"]
    assert pairs["reward", "opposite"]["disagreement"]["mean"] > 0.8 and pairs["reward", "same"]["n"] == 5
