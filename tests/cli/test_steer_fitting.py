"""Training the Steer head, through the command line."""

import json

import pytest
import torch
from lightning import Callback
from runs import (
    checkpoint_of,
    flags,
    generations,
    read,
    refusal,
    small_run,
    snapshot,
    srs,
    tested,
    tokens,
    weights,
    write_prompts,
)

from srs_lightning import Policy, Steer, generate, read_prompts
from srs_lightning.cli import main
from srs_lightning.files import seed_from
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.training.steer.module import SteerModule
from srs_lightning.training.steer.teacher import TRIAL_CALLS


def steer_run(tiny, folder, **changes):
    return (
        small_run(tiny, folder)
        | {"cd.shapers": [], "steer.shapers": ["vanilla"], "steer.rounds": 2, "steer.kl": 0.25}
        | {"steer.check_tokens": None, "steer.rank": 4}
        | ({} if "reward" in changes else {"reward": None, "avoid_pattern": "e"})
        | changes
    )


def lora_of(run, head="vanilla"):
    return torch.cat(
        [each.flatten() for each in Steer.from_checkpoint(checkpoint_of(run), head).head.weights().values()]
    )


@pytest.fixture(scope="module")
def learned(tiny, tmp_path_factory):
    folder = tmp_path_factory.mktemp("learned")
    run = steer_run(tiny, folder, reward="plugins:length") | {"data.samples": 8, "data.held_out": 24}
    run |= {"data.train": write_prompts(folder / "many.jsonl", 88), "data.shard_size": 32, "decoding.batch_size": 32}
    run |= {"data.test": write_prompts(folder / "unseen.jsonl", 32, "test"), "args.shapers": [], "steer.kl": 0.5}
    srs("fit", run)
    return run


def test_it_raises_the_reward_on_unseen_prompts_within_its_budget(learned):
    figures = read(learned["out"], "steer.json")["heads"]["vanilla"]
    first, second = figures["rounds"]
    assert second["sampled_reward"] > first["sampled_reward"]
    assert figures["kl"] == 0.5 and figures["validation"]["kl"] == pytest.approx(0.5, rel=0.1)
    srs("test", tested(learned))
    assert read(learned["out"])["differences"]["steer"]["base"]["reward"]["low"] > 0


def test_test_generate_and_the_export_give_the_same_tokens(learned, tmp_path, capsys):
    srs("test", tested(learned))
    rows, prompts = generations(learned["out"])["steer"], read_prompts(learned["data.test"])
    srs("export", {"ckpt_path": checkpoint_of(learned), "out": tmp_path / "model"})
    assert [r.token_ids for r in generate(Policy(tmp_path / "model"), prompts, None, 6)] == [
        r["token_ids"] for r in rows
    ]
    card = (tmp_path / "model/README.md").read_text()
    assert "`length`" in card and "KL of 0.5 nats" in card and "24 validation prompts" in card
    capsys.readouterr()
    srs("generate", {"ckpt_path": checkpoint_of(learned), "prompts": learned["data.test"], "max_new_tokens": 6})
    printed = [json.loads(line)["response"] for line in capsys.readouterr().out.splitlines()]
    assert printed == [row["response"] for row in rows]


def test_a_finished_fit_loads_no_model_and_changes_nothing(tiny, tmp_path, monkeypatch):
    srs("fit", learned := steer_run(tiny, tmp_path))
    monkeypatch.setattr(Pretrained, "load", None)
    before = lora_of(learned), read(learned["out"], "steer.json")
    srs("fit", learned)
    assert lora_of(learned).equal(before[0]) and read(learned["out"], "steer.json") == before[1]
    assert not (learned["out"] / "earlier").exists()


def test_rounds_resume_and_leave_cd_and_other_heads_as_they_were(tiny, tmp_path, monkeypatch):
    both = {"cd.shapers": ["vanilla"], "steer.shapers": ["vanilla", "srs"]}
    whole, alone = steer_run(tiny, tmp_path, **both), steer_run(tiny, tmp_path, out=tmp_path / "alone")
    srs("fit", whole | {"steer.shapers": []})
    q, store = weights(whole), snapshot(whole["out"] / "rollouts")
    srs("fit", whole)
    assert all(weights(whole)[name].equal(value) for name, value in q.items())
    assert snapshot(whole["out"] / "rollouts").items() >= store.items()
    assert len(list(whole["out"].glob("rollouts/*/manifest.json"))) == 1
    assert set(read_checkpoint(whole["out"] / "checkpoints/best.ckpt")["srs"]["steer"]) == {"vanilla", "srs"}

    record, rounds = SteerModule._record_round, []
    with monkeypatch.context() as patch:
        patch.setattr(
            SteerModule, "_record_round", lambda self, name: 1 / (1 - self.current_epoch) and record(self, name)
        )
        assert main(["fit", *flags(alone)]) == 1
    monkeypatch.setattr(
        SteerModule, "_record_round", lambda self, name: rounds.append(self.current_epoch) or record(self, name)
    )
    srs("fit", alone)
    assert rounds == [1] and lora_of(alone).equal(lora_of(whole)) and not lora_of(alone).equal(lora_of(whole, "srs"))
    srs("fit", alone | {"trainer.max_epochs": 1})  # with no Q in the run, the Trainer's limits are Steer's
    assert rounds == [1, 0] and not lora_of(alone).equal(lora_of(whole)) and (alone["out"] / "earlier").exists()


SIGN = {"value": 1}


def signed_count(prompts, responses):
    return [SIGN["value"] * text.count("e") for text in responses]


def test_a_reward_that_changed_unseen_gives_the_head_of_a_fresh_folder(tiny, tmp_path, monkeypatch):
    run = steer_run(tiny, tmp_path, reward="test_steer_fitting:signed_count")
    srs("fit", run)
    before = lora_of(run)
    monkeypatch.setitem(SIGN, "value", -1)
    for each in (run, fresh := run | {"out": tmp_path / "fresh"}):
        srs("fit", each)
    assert lora_of(run).equal(lora_of(fresh)) and not lora_of(run).equal(before)


def flaky(prompts, responses):
    if SIGN["value"] < 0 and "" in responses and len(responses) == TRIAL_CALLS:
        raise TimeoutError
    return [-text.count("e") for text in responses]


flaky.identity = lambda: "1"


def test_a_passing_failure_is_not_kept(tiny, tmp_path, monkeypatch):
    run, sources = steer_run(tiny, tmp_path, reward="test_steer_fitting:flaky"), []
    for value in (-1, 1):
        monkeypatch.setitem(SIGN, "value", value)
        srs("fit", run)
        sources.append(read(run["out"], "steer.json")["heads"]["vanilla"]["values"])
    assert sources == ["critic", "reward"]


def test_a_fit_that_a_callback_stopped_stays_stopped(tiny, tmp_path):
    stopping = {"monitor": "steer/val_loss/vanilla", "stopping_threshold": 9}
    run = steer_run(tiny, tmp_path) | {"trainer.callbacks": [{"class_path": "EarlyStopping", "init_args": stopping}]}
    for _ in range(2):
        srs("fit", run)
        assert len(read(run["out"], "steer.json")["heads"]["vanilla"]["rounds"]) == 1


class StopsEarly(Callback):
    def identity(self):
        return SIGN["value"]

    def on_train_epoch_end(self, trainer, module):
        trainer.should_stop |= SIGN["value"] > 0


def test_a_callback_with_a_new_identity_gives_a_new_fit(tiny, tmp_path, monkeypatch):
    run = steer_run(tiny, tmp_path) | {"trainer.callbacks": [{"class_path": "test_steer_fitting.StopsEarly"}]}
    for value, rounds in ((1, 1), (-1, 2)):
        monkeypatch.setitem(SIGN, "value", value)
        srs("fit", run)
        assert len(read(run["out"], "steer.json")["heads"]["vanilla"]["rounds"]) == rounds


def test_equal_rewards_give_a_head_that_changes_nothing_and_says_so(tiny, tmp_path, caplog):
    run = steer_run(tiny, tmp_path, reward="test_steer_fitting:constant")
    srs("fit", run | {"data.train": write_prompts(tmp_path / "one.jsonl", 1), "data.held_out": 0})
    assert Steer.from_checkpoint(checkpoint_of(run)).head.is_idle and "changes nothing" in caplog.text
    srs("test", tested(run) | {"args.shapers": []})
    assert tokens(run["out"])["steer"] == tokens(run["out"])["base"]


def constant(prompts, responses):
    return [0.3] * len(responses)


def test_nothing_is_exported_when_nothing_was_learned(tiny, tmp_path, capsys, caplog):
    run = steer_run(tiny, tmp_path, reward="test_steer_fitting:dice") | {"steer.kl": None, "steer.values": "critic"}
    srs("fit", run | {"data.train": write_prompts(tmp_path / "many.jsonl", 48), "data.shard_size": 48})
    assert "learned nothing" in caplog.text
    refusal(capsys, "export", {"ckpt_path": checkpoint_of(run), "out": tmp_path / "model"})
    assert not (tmp_path / "model").exists()


def dice(prompts, responses):
    return [seed_from(prompt.text, response) % 6 for prompt, response in zip(prompts, responses, strict=True)]
