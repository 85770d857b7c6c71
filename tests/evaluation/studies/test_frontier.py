import shutil

import numpy as np
import pytest
from runs import on_two_ranks, read, refusal, small_run, srs, tested, write_prompts

from srs_lightning.models.pretrained import Pretrained

PROXIES = {"exact": {}, "wild": {"outliers": 0.3}, "other": {"reward": "plugins:length"}}


@pytest.fixture(scope="module")
def pooled(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("frontier")
    run = small_run(tiny, folder) | {"data.train": None, "decoding.best_of": 6, "cache": folder / "cache"}
    run |= {"frontier.families": ["best-of-n", "soft-best-of-n"], "frontier.kl": [0.03, 0.1, 5, 9]}
    run |= {"frontier.proxies": PROXIES, "frontier.noise_seeds": [0, 1], "decoding.sample": True}
    srs("frontier", run, draw=True)
    return run


def curves(out, case=0):
    return {curve["method"]: curve["points"] for curve in read(out, "frontier.json")["cases"][case]["curves"]}


def means(points, metric="reward"):
    return [point["metrics"][metric]["mean"] for point in points]


def test_points_are_placed_by_kl_and_a_curve_ends_where_its_shaper_does(pooled):
    for method in ("soft-best-of-n", "srs-soft-best-of-n"):
        points = curves(pooled["out"])[method]
        *met, most = np.divide(means(points, "kl"), means(points, "length"))
        assert met == pytest.approx([0.03, 0.1], rel=0.04) and 0.1 < most < 5
    assert all(
        "the most that this guide spends" in n for n in read(pooled["out"], "frontier.json")["cases"][0]["notes"]
    )
    page = (pooled["out"] / "report.html").read_text()
    assert page.index("<h2>What to pick") == page.index("<h2>") and "ends early" in page
    assert (pooled["out"] / "frontier.png").read_bytes().startswith(b"\x89PNG")


def test_a_point_is_the_mean_of_the_tests_at_each_seeds_strength(pooled, tmp_path):
    point, rewards = curves(pooled["out"], 1)["srs-soft-best-of-n"][1], []
    for seed, settings in enumerate(point["settings"]):
        own = {"soft.shapers": ["srs"], "soft.strength": settings["strength"], "args.shapers": [], "out": tmp_path}
        own |= {"evaluation.methods": ["srs-soft-best-of-n"]}
        srs("test", pooled | own | {"reward_noise": {"outliers": 0.3, "seed": seed}})
        rewards.append(read(tmp_path)["methods"]["srs-soft-best-of-n"]["reward"]["mean"])
    assert len(set(rewards)) == 2 and means([point]) == pytest.approx([np.mean(rewards)])


def test_other_shapers_and_noise_run_no_model(pooled, tmp_path, monkeypatch):
    monkeypatch.setattr(Pretrained, "load", None)
    more = {"frontier.shapers": ["vanilla", "minmax"], "frontier.proxies": {"t": {"std": 1, "degrees_of_freedom": 2}}}
    srs("frontier", pooled | more | {"out": tmp_path})
    [matched] = read(tmp_path, "frontier.json")["cases"][0]["matched"]
    assert matched["method"] == "minmax-soft-best-of-n" and len(matched["by_seed"]) == 2


def test_one_prompt_and_equal_rewards_give_no_nan_and_no_advice(pooled, tmp_path, monkeypatch, capsys):
    (tmp_path / "flat_reward.py").write_text("def flat(prompts, responses):\n    return [1.5] * len(responses)\n")
    monkeypatch.syspath_prepend(tmp_path)
    one = {"out": tmp_path, "data.test": write_prompts(tmp_path / "one.jsonl", 1), "reward": "flat_reward:flat"}
    srs("frontier", pooled | one | {"frontier.proxies": {"exact": {}}})
    assert {mean for points in curves(tmp_path).values() for mean in means(points)} == {1.5}
    printed = " ".join(capsys.readouterr().out.split())
    assert "cannot tell any method from base" in printed and "nan" not in printed.split()


def test_a_reward_that_empties_the_responses_is_never_the_pick(pooled, tmp_path, monkeypatch):
    (tmp_path / "terse.py").write_text("def terse(prompts, responses):\n    return [-len(r) for r in responses]\n")
    monkeypatch.syspath_prepend(tmp_path)
    terse = {"out": tmp_path, "reward": "terse:terse", "frontier.proxies": {}, "frontier.families": ["best-of-n"]}
    srs("frontier", pooled | terse | {"decoding.best_of": 256, "max_new_tokens": 2})
    last = curves(tmp_path)["best-of-n"][-1]
    assert means([last]) > [-1] and "empty" in last["faults"]
    pick = read(tmp_path, "frontier.json")["cases"][0]["picks"]["best"]
    assert pick is None or pick["place"]["samples"] < 32


@pytest.mark.slow
def test_two_ranks_trace_what_one_does_and_a_second_run_trains_and_decodes_nothing(tiny, tmp_path, monkeypatch):
    run = small_run(tiny, tmp_path) | {"frontier.kl": [0.05], "frontier.shapers": ["srs"], "args.candidates": 3}
    run |= {"steer.kl": 0.25, "max_new_tokens": 3, "cd.candidates": 3, "trainer.max_epochs": 1}
    run |= {"steer.rounds": 1, "steer.check_tokens": None, "decoding.best_of": 2, "steer.best_of": 2}
    run |= {"evaluation.validation_prompts": 1}  # so the second rank has no prompt to calibrate on
    srs("frontier", run)
    alone = curves(run["out"])
    families = ["srs-soft-best-of-n", "srs-args", "srs-cd", "srs-steer"]
    assert list(alone) == ["best-of-n", *families, "steered-best-of-n"]
    two = run | {"out": tmp_path / "two"}
    shutil.copytree(run["out"] / "rollouts", two["out"] / "rollouts")
    traced = on_two_ranks("frontier", two)
    assert traced.returncode == 0, traced.stderr
    for method, points in curves(two["out"]).items():
        assert means(points) == pytest.approx(means(alone[method]), abs=1e-3)
    monkeypatch.setattr(Pretrained, "load", None)
    srs("frontier", run)
    assert curves(run["out"]) == alone and not (run["out"] / "earlier").exists()


@pytest.mark.slow
def test_a_checkpoints_heads_need_no_training_data_and_sampled_cd_has_a_truncated_base(finished, tmp_path, capsys):
    run = tested(finished) | {"out": tmp_path / "run", "data.validation": write_prompts(tmp_path / "v.jsonl", 2, "val")}
    run |= {"cd.shapers": ["srs"], "cd.candidates": 2, "max_new_tokens": 3, "embedder": None}
    run |= {"data.train": None, "frontier.families": ["cd"], "frontier.kl": [0.1]}
    srs("frontier", run)
    assert list(curves(run["out"])) == ["srs-cd"] and not (run["out"] / "sweep").exists()
    srs("frontier", run | {"decoding.sample": True})
    [point], bases = curves(run["out"])["srs-cd"], read(run["out"], "frontier.json")["bases"]
    assert point["gain"]["nll"]["mean"] == pytest.approx(means([point], "nll")[0] - bases["top-2-base"]["nll"]["mean"])
    srs("frontier", run | {"decoding.sample": True, "decoding.top_k": 1})
    assert not curves(run["out"]) and "srs-cd has no point at 0.1" in " ".join(capsys.readouterr().out.split())
    assert "one reward" in refusal(capsys, "frontier", run | {"frontier.proxies": PROXIES})


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"frontier.families": ["cd"]}, "give --data.train or --ckpt_path"),
        ({"frontier.families": ["args"]}, "needs validation prompts"),
        ({"frontier.families": ["steer"]}, "steer.shapers is empty"),
        ({"frontier.families": ["mine"]}, "families names 'mine'"),
        ({"frontier.per_family": {"best-of-n": [1]}}, "per_family names 'best-of-n'"),
        ({"decoding.best_of": None}, "decoding.best_of is null"),
        ({"frontier.kl": [0]}, "frontier.kl must be"),
        ({"frontier.shapers": ["src"]}, "no shaper 'src'"),
        ({"frontier.proxies": {"a": {"outliers": 5}}}, "outliers must be"),
        ({"reward_noise": 1}, "one or the other"),
    ],
)
def test_bad_input_fails_before_any_model_loads(pooled, monkeypatch, capsys, change, cause):
    monkeypatch.setattr(Pretrained, "load", None)
    assert cause in refusal(capsys, "frontier", pooled | change)
