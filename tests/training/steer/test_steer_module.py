"""SteerModule under a plain Trainer."""

import json

import pytest
import torch
from lightning import Callback, Trainer
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from model_server import ModelServer
from steer_runs import QUIET, data_for, fit, no_e
from transformers import AutoModelForCausalLM, AutoTokenizer

from srs_lightning import FunctionReward, Policy, SRSError, Steer, SteerModule, generate

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::lightning.fabric.utilities.warnings.PossibleUserWarning"),
]


@pytest.fixture(scope="module")
def policy(tiny):
    return Policy(tiny.policy())


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("steer")


def gain(policy, guide):
    prompts = [f"Question {number} on nothing?" for number in range(128)]
    before, after = (generate(policy, prompts, each, 8, 128, sample=True) for each in (None, guide))
    return sum(no_e(None, [each.text for each in after])) - sum(no_e(None, [each.text for each in before]))


class Watcher(Callback):
    def __init__(self):
        self.losses, self.rounds = [], []

    def on_validation_end(self, trainer, module):
        self.losses.append(trainer.callback_metrics["steer/val_loss/vanilla"].item())

    def on_train_epoch_end(self, trainer, module):
        self.rounds.append(module.guide().head.config.rounds)


@pytest.fixture(scope="module")
def two_rounds(policy, folder):
    watcher, saving = Watcher(), ModelCheckpoint(folder, "{epoch}", monitor="steer/val_loss/vanilla", save_top_k=-1)
    options = {"callbacks": [watcher, saving], "logger": CSVLogger(folder), "enable_checkpointing": True}
    return fit(data_for(policy, folder, rounds=2, passes=8, check_tokens=32), **options), watcher


def test_it_learns_and_callbacks_loggers_and_checkpoints_see_each_round(two_rounds, policy, folder):
    module, watcher = two_rounds
    assert watcher.rounds == [1, 2] and watcher.losses[1] < watcher.losses[0]  # the first is the sanity check's
    assert "steer/reward_gain/vanilla" in next(folder.rglob("metrics.csv")).read_text()
    saved, guide = Steer.from_checkpoint(folder / "epoch=1.ckpt"), module.guide()
    torch.testing.assert_close(saved.head.weights(), guide.head.weights())
    assert (
        saved.strength == guide.strength == SteerModule.load_from_checkpoint(folder / "epoch=1.ckpt").guide().strength
    )
    first, second = module.records["vanilla"]["rounds"]
    assert second["sampled_reward"] > first["sampled_reward"] and gain(policy, guide) > 10
    long = guide.head.config.validation["long"]
    assert {name: each["max_new_tokens"] for name, each in long.items()} == {"greedy": 32, "sampled": 32}


def test_a_resumed_fit_ends_as_a_straight_one(two_rounds, policy, folder):
    resumed = fit(data_for(policy, folder, rounds=2, passes=8, check_tokens=32), folder / "epoch=0.ckpt")
    torch.testing.assert_close(resumed.guide().head.weights(), two_rounds[0].guide().head.weights())
    assert resumed.records == two_rounds[0].records
    with pytest.raises(SRSError, match="these data and settings"):
        fit(data_for(policy, folder, kl=0.1), folder / "epoch=0.ckpt")


@pytest.mark.parametrize(
    "options",
    [
        {"max_epochs": 1, "precision": "bf16-mixed", "gradient_clip_val": 1},
        {"max_steps": 12, "precision": "bf16-true", "accumulate_grad_batches": 2},
        {"callbacks": [EarlyStopping("steer/val_loss/vanilla", stopping_threshold=9)], "precision": "64-true"},
    ],
)
def test_the_trainers_options_hold_and_a_fit_that_it_ends_still_chooses_a_strength(policy, folder, options):
    module = fit(data_for(policy, folder, rounds=3, passes=3), **options)
    assert len(module.records["vanilla"]["rounds"]) < 3 and module.guide().head.config.validation["n"] == 16
    assert gain(policy, module.guide()) > 5


@pytest.mark.parametrize(
    ("values", "learned_held_out", "rounds"), [("reward", 0.95, 2), ("reward", 0.5, 3), ("critic", 0.95, 3)]
)
def test_sampling_stops_once_held_out_prompts_are_learned_as_well(
    policy, folder, monkeypatch, values, learned_held_out, rounds
):
    monkeypatch.setattr(SteerModule, "_learned", lambda self, name, held_out: learned_held_out if held_out else 1.0)
    data = data_for(policy, folder, rounds=None, strength=1, prompts=8, values=values)
    assert fit(data).guide().head.config.rounds == rounds


def test_the_reward_is_called_no_more_often_than_allowed(policy, folder):
    texts = []
    counted = FunctionReward(lambda prompts, responses: texts.extend(responses) or no_e(prompts, responses))
    for calls, source in ((1000, "critic"), (30_000, "reward")):
        texts.clear()
        record = fit(data_for(policy, folder, counted, reward_calls=calls, check_tokens=16)).records["vanilla"]
        assert record["values"] == source and len(texts) == record["reward_calls"] <= calls
    with pytest.raises(SRSError, match="must be at least"):
        fit(data_for(policy, folder, counted, reward_calls=100))


def test_a_loaded_model_is_left_as_it_is_and_each_shaper_gets_a_head(tiny, tmp_path):
    model = AutoModelForCausalLM.from_pretrained(tiny.policy("gemma2"))
    policy = Policy(model, tokenizer=AutoTokenizer.from_pretrained(tiny.policy("gemma2")))
    module = fit(data_for(policy, tmp_path, shapers=["vanilla", "srs"], strength=1, prompts=32, passes=6))
    assert all(weight.grad is None and weight.requires_grad for weight in model.parameters())
    assert min(gain(policy, module.guide(name)) for name in ("vanilla", "srs")) > 0


def test_responses_from_a_file_are_the_first_round(policy, tmp_path):
    rows = [{"prompt": f"Why {number}?", "responses": ["the sea", "sky"]} for number in range(24)]
    (path := tmp_path / "responses.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    module = fit(data_for(policy, tmp_path, strength=1, data={"train": None, "responses": str(path)}))
    assert module.records["vanilla"]["rounds"][0]["sampled_reward"] == -1 and not module.guide().head.is_idle


def test_what_cannot_work_is_refused_before_anything_is_sampled(tiny, policy, tmp_path):
    for data, cause in [
        (data_for(Policy(tiny.policy("llama4_text")), tmp_path), "mixture of experts"),
        (data_for(policy, tmp_path, values="gradient"), "classifies single texts"),
        (data_for(policy, tmp_path, values="critic", samples=1), "at least 2"),
        (data_for(policy, tmp_path, shapers=[]), "must list"),
    ]:
        with pytest.raises(SRSError, match=cause):
            fit(data)
    assert not (tmp_path / "rollouts").exists()
    with pytest.raises(SRSError, match="its own fit"):
        Trainer(**QUIET).validate(SteerModule(), datamodule=data_for(policy, tmp_path))


def test_later_rounds_are_sampled_by_a_server_that_loads_the_adapter(tiny, policy, tmp_path, caplog):
    with ModelServer(tiny.policy(), takes_adapters=True) as server:
        settings = {"data": {"server": server.url}, "rounds": 2, "prompts": 4, "strength": 1}
        fit(data_for(policy, tmp_path, **settings))
        steered = [each for each in server.requests if each.get("model", "").startswith("srs-")]
        assert len(steered) > 4 and not server.adapters and "sampled here" not in caplog.text
        server.takes_adapters = False
        fit(data_for(policy, tmp_path, rank=4, **settings))
    assert "cannot load the adapter" in caplog.text and "--enable-lora" in caplog.text
