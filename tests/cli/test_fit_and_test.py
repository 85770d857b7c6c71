import errno
import os
import shutil

import numpy as np
import pytest
import torch
import yaml
from judge_server import KEY, KEY_ENV, MODEL, JudgeServer
from runs import (
    checkpoint_of,
    flags,
    generations,
    logged,
    read,
    refusal,
    snapshot,
    srs,
    tested,
    tokens,
    weights,
    write_prompts,
)
from scipy import stats

from srs_lightning import ARGS, CD, SRS, BestOfN, Policy, RewardModel, generate, read_prompts
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.distributed.folder_lock import owning
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.results.run_folder import read_file
from srs_lightning.results.schema import Training

METHODS = ["base", "best-of-n", "args", "srs-args", "cd", "srs-cd"]


@pytest.fixture
def run(finished, tmp_path):
    """A copy of the finished run, to change."""
    return finished | {"out": shutil.copytree(finished["out"], tmp_path / "run")}


@pytest.fixture
def loads(monkeypatch):
    """The role of each model whose weights are loaded."""
    roles, load = [], Pretrained.load
    monkeypatch.setattr(Pretrained, "load", lambda self, *a, **k: roles.append(self.role) or load(self, *a, **k))
    return roles


def test_the_run_equals_the_python_interface(finished):
    policy, reward = Policy(finished["policy"]), RewardModel(finished["reward"])
    prompts, path = read_prompts(finished["data.test"]), checkpoint_of(finished)
    guides = [None, BestOfN(reward, 3), ARGS(reward, None, 2), ARGS(reward, SRS(), 2)]
    guides += [CD.from_checkpoint(path, head="vanilla"), CD.from_checkpoint(path, head="srs", strength=1.5)]
    for method, guide in zip(METHODS, guides, strict=True):
        rows, expected = generations(finished["out"])[method], generate(policy, prompts, guide, 6)
        assert [(row["id"], row["prompt"]) for row in rows] == [(prompt.id, prompt.text) for prompt in prompts]
        assert [row["token_ids"] for row in rows] == [result.token_ids for result in expected]
        scores = reward.score(prompts, [result.text for result in expected])
        assert [row["reward"] for row in rows] == pytest.approx(scores.tolist(), abs=1e-4)
        assert [row["nll"] for row in rows] == pytest.approx([result.nll for result in expected], abs=1e-4)


def test_results_are_the_t_intervals_of_the_rows(finished):
    results, rows = read(finished["out"]), generations(finished["out"])
    assert list(results["methods"]) == METHODS and results["format_version"] == 1
    column = {method: np.array([row["reward"] for row in rows[method]]) for method in METHODS}
    for values, found in [
        (column["args"], results["methods"]["args"]["reward"]),
        (column["args"] - column["base"], results["differences"]["args"]["base"]["reward"]),
        (column["srs-cd"] - column["cd"], results["differences"]["srs-cd"]["cd"]["reward"]),
    ]:
        low, high = stats.t.interval(0.95, 4, values.mean(), stats.sem(values) + 1e-12)
        assert found == pytest.approx({"mean": values.mean(), "low": low, "high": high}, abs=1e-9)
    metrics = {"reward", "diversity", "coherence", "kl", "nll", "deviation", "loops", "length"}
    assert results["methods"]["cd"].keys() == {"n", *metrics}
    assert "srs-cd" in (finished["out"] / "report.html").read_text()


def test_metrics_reach_the_logger(finished):
    metrics, expected = logged(finished["out"]), read(finished["out"])["methods"]["srs-args"]["reward"]["low"]
    assert metrics["test/srs-args/reward_low"] == pytest.approx(expected, rel=1e-5)
    assert {"val/explained_variance", "train/loss/srs", "test/srs-cd_vs_cd/reward"} <= metrics.keys()


def test_the_checkpoint_holds_heads_alone_and_names_its_origin(finished):
    checkpoint = torch.load(checkpoint_of(finished), weights_only=True)
    assert {tuple(key.split(".")[:2]) for key in checkpoint["state_dict"]} == {("heads", "vanilla"), ("heads", "srs")}
    head = checkpoint["srs"]["heads"]["srs"]
    assert head["policy"] == str(finished["policy"]) and head["shaper"]["range_scale"] == 1.5


def test_the_saved_configs_repeat_the_run(finished, tmp_path):
    again = {"out": tmp_path}
    srs("fit", {"config": finished["out"] / "checkpoints" / "config.yaml"} | again)
    assert all(torch.equal(tensor, weights(finished)[key]) for key, tensor in weights(again).items())
    srs("test", {"config": finished["out"] / "config.yaml"} | again)
    assert read(tmp_path)["methods"] == read(finished["out"])["methods"]


def test_a_finished_run_is_not_done_again(run, loads, capsys):
    before = weights(run)
    srs("fit", run)
    srs("test", tested(run))
    assert not loads and not (run["out"] / "earlier").exists()
    assert all(torch.equal(tensor, before[key]) for key, tensor in weights(run).items())
    assert "srs-cd" in capsys.readouterr().out


def test_another_shaper_samples_nothing_and_another_reward_only_rescores(run, tiny, loads):
    before = checkpoint_of(run).read_bytes()
    srs("fit", run | {"cd.bound": 3, "cd.shapers": ["minmax"], "data.held_out": 3})
    assert not loads and (run["out"] / "earlier/1/checkpoints/last.ckpt").read_bytes() == before
    srs("fit", run | {"reward": tiny.reward(seed=9)})
    assert loads == ["reward model"]


def test_heads_end_as_if_trained_alone(run):
    clipped = run | {"trainer.gradient_clip_val": 0.1}
    srs("fit", clipped)
    together = weights(run)
    srs("fit", clipped | {"cd.shapers": ["srs"]})
    assert all(torch.equal(tensor, together[key]) for key, tensor in weights(run).items())


def test_more_epochs_go_on_as_one_run(run, tmp_path):
    longer = {"trainer.max_epochs": 5}
    srs("fit", run | longer | {"data.num_workers": 1})
    straight = run | longer | {"out": tmp_path / "straight", "data.store": run["out"] / "rollouts"}
    srs("fit", straight)
    assert all(torch.equal(tensor, weights(straight)[key]) for key, tensor in weights(run).items())
    assert read(run["out"], "training.json") == read(straight["out"], "training.json")
    assert [epoch["epoch"] for epoch in read(run["out"], "training.json")["epochs"]] == [0, 1, 2, 3, 4]


def test_changed_settings_set_the_earlier_results_aside(run, caplog):
    before = read(run["out"]), tokens(run["out"])
    srs("test", run | {"args.strength": 9, "evaluation.methods": ["args"]})
    assert (read(run["out"] / "earlier/1"), tokens(run["out"] / "earlier/1")) == before
    assert tokens(run["out"]).keys() == {"base", "args"} and tokens(run["out"])["args"] != before[1]["args"]
    assert "moved to" in caplog.text


def experiment_of(settings):
    return RunCLI("test", "", flags(settings)).experiment


def test_the_checkpoint_gives_defaults_and_later_sources_win(run, tmp_path, capsys):
    trained = {"cd.shapers": ["cap"], "cd.bound": 3, "cd.per_shaper": {"cap": {"strength": 4}}}
    srs("fit", run | trained | {"model.hidden_sizes": [5], "trainer.max_epochs": 1})
    plain = {key: value for key, value in tested(run).items() if key != "policy"}
    srs("test", plain | {"evaluation.methods": ["cap-cd"], "embedder": None})
    assert read(run["out"])["settings"]["cap-cd"]["strength"] == 4
    assert experiment_of(plain | {"cd.strength": 0}).cd.variants()["cap"].strength == 0

    (tmp_path / "a.yaml").write_text("{cd: {strength: 3}, args: {per_shaper: {srs: {strength: 7, bound: 1}}}}")
    experiment = experiment_of({"config": tmp_path / "a.yaml"} | plain)
    args = experiment.args.variants()["srs"]
    assert experiment.cd.variants()["cap"].strength == 3
    assert (args.strength, args.shaper.bound) == (run["args.strength"], 1)

    capsys.readouterr()
    with pytest.raises(SystemExit, match="0"):
        srs("test", plain, "--print_config")
    assert yaml.safe_load(capsys.readouterr().out)["cd"]["shapers"] == ["cap"]


def test_a_checkpoint_cannot_switch_remote_code_on(run):
    checkpoint = torch.load(checkpoint_of(run), weights_only=True)
    checkpoint["srs"]["defaults"]["policy_options"]["trust_remote_code"] = True
    torch.save(checkpoint, checkpoint_of(run))
    assert experiment_of(tested(run)).policy.files.options.trust_remote_code is False


def test_fit_decodes_every_few_epochs(run):
    srs("fit", run | {"evaluation.every_n_epochs": 2})
    epochs = read(run["out"], "training.json")["epochs"]
    assert ["val/srs-cd_vs_base/reward" in epoch for epoch in epochs] == [False, True, False]
    curves = read_file(run["out"], Training).curves
    orders = {f"val/order{part}" for part in ("", "_low", "_quarter", "_half", "_whole")}
    assert curves.keys() == {"train/loss", "val/td_error", "val/explained_variance", "val/reward_vs_base", *orders}
    assert curves["val/reward_vs_base"] == {
        "vanilla": [(1, epochs[1]["val/cd_vs_base/reward"])],
        "srs": [(1, epochs[1]["val/srs-cd_vs_base/reward"])],
    }


def test_fit_needs_no_validation_and_follows_the_released_loss(run):
    srs("fit", run | {"data.held_out": 0, "model.td_loss": "released"})
    assert read(run["out"], "training.json")["epochs"][-1].keys() == {"epoch", "train/loss/vanilla", "train/loss/srs"}


def test_users_own_rewards_and_shapers(run):
    parts = [
        {"class_path": "srs_lightning.RewardModel", "init_args": {"name": str(run["reward"])}},
        {"class_path": "srs_lightning.FunctionReward", "init_args": {"function": "plugins:length"}},
    ]
    shapers = [{"class_path": "plugins.Rank", "init_args": {"step": 2}}]
    own = {
        "reward": {"class_path": "srs_lightning.WeightedReward", "init_args": {"rewards": parts, "weights": [1, 2]}},
        "scorers": {"model": str(run["reward"]), "length": "plugins:length"},
        "args.shapers": shapers,
        "cd.shapers": shapers,
    }
    srs("fit", run | own)
    srs("test", tested(run) | own | {"embedder": None})
    rows = generations(run["out"])
    assert rows.keys() == {"base", "best-of-n", "rank-args", "rank-cd"}
    for row in rows["rank-args"]:
        assert row["reward"] == pytest.approx(row["reward_model"] + 2 * row["reward_length"], abs=1e-4)


def test_noise_guides_but_does_not_score(run):
    clean = tokens(run["out"])
    srs("test", run | {"reward_noise": 5, "evaluation.methods": ["args"]})
    rows = generations(run["out"])["args"]
    expected = RewardModel(run["reward"]).score([row["prompt"] for row in rows], [row["response"] for row in rows])
    assert tokens(run["out"])["args"] != clean["args"]
    assert [row["reward"] for row in rows] == pytest.approx(expected.tolist(), abs=1e-4)


def test_overlap_and_shortening_are_reported(run, tmp_path):
    seen = write_prompts(tmp_path / "seen.jsonl", 10)
    seen.write_text(seen.read_text() + f'{{"prompt": "{"x y " * 200}the end"}}\n')
    srs("test", tested(run) | {"data.test": seen, "data.train": None, "evaluation.methods": ["args", "cd"]})
    assert read(run["out"])["notes"] == [
        "6 of the 11 test prompts are training prompts too.",
        "1 of the 11 test prompts were too long and lost their beginning.",
    ]
    [shown] = {rows[-1]["prompt"] for rows in generations(run["out"]).values()}
    assert shown.endswith("x y the end") and len(shown) < 600


def test_the_judge_follows_the_test_and_its_key_is_written_nowhere(run, monkeypatch, capsys, loads):
    with JudgeServer() as server:
        judge = {"judge.model": MODEL, "judge.base_url": server.url, "judge.api_key_env": KEY_ENV}
        assert KEY_ENV in refusal(capsys, "test", run | judge | {"max_new_tokens": 5}) and not loads
        monkeypatch.setenv(KEY_ENV, KEY)
        srs("test", tested(run) | judge, draw=True)
        during = read(run["out"], "judge.json")
        srs("judge", judge | {"judge.pairs": ["srs-args:args"]}, run["out"])
    [after] = read(run["out"], "judge.json")["comparisons"]
    assert after in during["comparisons"] and after["n"] == 5 and len(during["comparisons"]) == 8
    assert (during["comparisons"][-1]["method"], during["comparisons"][-1]["opponent"]) == ("best-of-n", "sampled-base")
    assert not any(KEY.encode() in content for content in snapshot(run["out"]).values())


@pytest.mark.parametrize(
    ("command", "change", "cause"),
    [
        ("fit", {"data.train": "missing.jsonl"}, "missing.jsonl"),
        ("fit", {"data.train": None}, "--data.train"),
        ("fit", {"policy": "./missing"}, "no such folder"),
        ("fit", {"policy": "nobody/nothing"}, "nobody/nothing"),
        ("fit", {"cd.bound": 0}, "bound must be"),
        ("fit", {"cd.shapers": ["src"]}, "no shaper 'src'"),
        ("fit", {"cd.per_shaper": {"srs": {"bond": 1}}}, "bond"),
        ("fit", {"data.sampels": 3}, "sampels"),
        ("fit", {"model.td_lambda": 2}, "td_lambda"),
        ("fit", {"policy_options.dtype": "int3"}, "dtype"),
        ("fit", {"trainer.devices": -3}, "devices"),
        ("fit", {"config": "missing.yaml"}, "missing.yaml"),
        ("fit", {"max_new_tokens": 999}, "max_new_tokens"),
        ("fit", {"out": os.devnull}, os.devnull),
        ("test", {"reward": None}, "--reward is required"),
        ("test", {"reward": "plugins:nothing"}, "cannot import"),
        ("test", {"embedder": "./missing"}, "--embedder null"),
        ("test", {"ckpt_path": "missing.ckpt"}, "no such file"),
        ("test", {"ckpt_path": __file__}, "damaged"),
        ("test", {"cd.bound": 3}, "trained with bound 10.0, not 3.0"),
        ("test", {"cd.shapers": ["cap"]}, "no head"),
        ("test", {"evaluation.methods": ["srs"]}, "no method 'srs'"),
    ],
)
def test_bad_input_fails_before_any_model_loads(run, loads, capsys, command, change, cause):
    before = snapshot(run["out"])
    assert cause in refusal(capsys, command, (tested(run) if command == "test" else run) | change)
    assert not loads and snapshot(run["out"]) == before


@pytest.mark.parametrize("command", ["fit", "test"])
def test_bad_models_lose_nothing(run, tiny, capsys, command):
    before = snapshot(run["out"])
    assert "another policy" in refusal(capsys, command, tested(run) | {"policy": tiny.policy(seed=9)})
    assert "NaN" in refusal(capsys, command, run | {"reward": "plugins:not_a_number"})
    assert "fit-reward" in refusal(capsys, command, run | {"reward": run["policy"]})
    assert before.items() <= snapshot(run["out"]).items()


def test_a_second_run_on_the_folder_is_refused(run, capsys):
    with owning(run["out"]):
        assert "another run is using" in refusal(capsys, "test", run)


@pytest.mark.parametrize("writes", [2, 12])
def test_a_full_disk_is_named_and_the_run_goes_on_later(finished, tmp_path, monkeypatch, capsys, writes):
    run, room = finished | {"out": tmp_path}, iter(range(writes))

    def fsync(descriptor):
        if next(room, None) is None:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", fsync)
        assert "No space left" in refusal(capsys, "fit", run)
    assert not list(tmp_path.rglob("*.partial"))
    srs("fit", run)
    assert all(torch.equal(tensor, weights(finished)[key]) for key, tensor in weights(run).items())
