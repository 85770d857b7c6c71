"""What a user of LightningCLI expects."""

import shutil
import signal
from pathlib import Path

import pytest
import torch
import yaml
from lightning import Callback
from runs import checkpoint_of, flags, generations, logged, read, refusal, srs, tokens, weights

from srs_lightning import CD, Policy, QModule, generate
from srs_lightning.cli import main
from srs_lightning.heads.files import read_checkpoint

FIXTURES = Path(__file__).parents[1] / "fixtures"
ONLY_CD = {"evaluation.methods": ["srs-cd"], "embedder": None}
STOPPING = {"class_path": "EarlyStopping", "init_args": {"monitor": "val/td_error/srs", "patience": 1, "min_delta": 99}}


@pytest.fixture
def run(finished, tmp_path):
    """A copy of the finished run, to change."""
    return finished | {"out": shutil.copytree(finished["out"], tmp_path / "run")}


@pytest.fixture
def fresh(finished, tmp_path):
    """An empty folder, which need not sample again."""
    return finished | {"out": tmp_path / "fresh", "data.store": finished["out"] / "rollouts"}


def same_weights(run, other):
    return all(torch.equal(tensor, weights(other)[key]) for key, tensor in weights(run).items())


def epochs(run):
    return read(run["out"], "training.json")["epochs"]


def rates(run):
    return {group["lr"] for group in read_checkpoint(checkpoint_of(run))["optimizer_states"][0]["param_groups"]}


def test_validate_gives_the_metrics_of_the_last_and_the_best_epoch(run):
    best = read_checkpoint(run["out"] / "checkpoints/best.ckpt")["srs"]["best"]["srs"]["epoch"]
    for which, epoch in (("last", -1), ("best", best)):
        shutil.rmtree(run["out"] / "logs")
        srs("validate", run | {"ckpt_path": which})
        for name in ("val/td_error/srs", "val/order/srs"):
            assert logged(run["out"])[name] == pytest.approx(epochs(run)[epoch][name], rel=1e-5)


def test_predict_writes_the_responses_of_test(run):
    srs("predict", run | ONLY_CD | {"ckpt_path": "last"})
    assert tokens(run["out"], "predictions")["srs-cd"] == tokens(run["out"])["srs-cd"]


def test_best_is_that_of_the_users_own_checkpoint_callback(fresh):
    worst = {"class_path": "ModelCheckpoint", "init_args": {"monitor": "train/loss/srs", "mode": "max"}}
    fresh |= {"trainer.callbacks": [worst]}
    for count in (2, 3):
        srs("fit", fresh | {"trainer.max_epochs": count})
    srs("test", fresh | ONLY_CD | {"ckpt_path": "best"})
    epoch = max(epochs(fresh), key=lambda each: each["train/loss/srs"])["epoch"]
    assert epoch < 2 and f"epoch={epoch}-" in read(fresh["out"])["provenance"]["checkpoint"]


def test_load_from_checkpoint(finished):
    module = QModule.load_from_checkpoint(checkpoint_of(finished))
    rows = generations(finished["out"])["srs-cd"]
    results = generate(Policy(finished["policy"]), [row["prompt"] for row in rows], CD(module.heads["srs"]), 6)
    assert [result.token_ids for result in results] == [row["token_ids"] for row in rows]
    assert module.learning_rate == module.hparams.learning_rate == finished["model.learning_rate"]


def test_an_optimizer_and_a_scheduler_are_used_and_resumed(fresh, tmp_path):
    fresh |= {"model.additive": True, "optimizer": "SGD", "optimizer.lr": 0.002, "optimizer.momentum": 0.5}
    fresh |= {"lr_scheduler": "CosineAnnealingLR", "lr_scheduler.T_max": 4}
    srs("fit", fresh | {"trainer.max_epochs": 2})
    assert list(rates(fresh)) == [pytest.approx(0.001)]
    srs("fit", {"config": fresh["out"] / "config.yaml", "trainer.max_epochs": 3})
    srs("fit", straight := fresh | {"out": tmp_path / "straight"})
    assert same_weights(fresh, straight) and not (fresh["out"] / "earlier").exists()
    srs("fit", fresh | {"optimizer.momentum": 0})
    assert not same_weights(fresh, straight)


def test_the_users_learning_rate_holds(fresh):
    srs("fit", fresh | {"model.additive": True, "trainer.max_epochs": 1})
    assert rates(fresh) == {0.01}
    srs("fit", fresh | {"optimizer": "AdamW", "trainer.max_epochs": 1})
    assert rates(fresh) == {0.01}
    onward = fresh | {"ckpt_path": "last", "optimizer": "AdamW", "model.learning_rate": 0.02, "trainer.max_epochs": 2}
    srs("fit", onward)
    assert rates(fresh) == {0.02} and len(epochs(fresh)) == 2
    warm_started = weights(fresh)["heads.srs.layers.0.weight"]
    srs("fit", onward | {"ckpt_path": None})
    assert not torch.equal(weights(fresh)["heads.srs.layers.0.weight"], warm_started)


@pytest.mark.parametrize(
    ("precision", "additive"),
    [("64-true", False), ("bf16-mixed", False), ("bf16-true", False), ("16-true", True)],
)
def test_every_precision_trains_and_decodes_as_python_does(fresh, precision, additive):
    fresh |= {"trainer.precision": precision, "model.additive": additive, "model.learning_rate": None}
    srs("fit", fresh)
    assert epochs(fresh)[-1]["train/loss/vanilla"] < epochs(fresh)[0]["train/loss/vanilla"]
    dtypes = {"64-true": torch.float64, "bf16-true": torch.bfloat16, "16-true": torch.float16}
    assert weights(fresh)["heads.srs.layers.0.weight"].dtype == dtypes.get(precision, torch.float32)
    if not additive:
        srs("test", fresh | ONLY_CD | {"ckpt_path": "last", "cd.strength": 30})
        rows, guide = generations(fresh["out"])["srs-cd"], CD.from_checkpoint(checkpoint_of(fresh), strength=30)
        results = generate(Policy(fresh["policy"]), [row["prompt"] for row in rows], guide, 6)
        assert [result.token_ids for result in results] == [row["token_ids"] for row in rows]


def test_a_fit_that_stopped_early_stays_stopped(fresh):
    fresh |= {"trainer.callbacks": [STOPPING], "trainer.max_epochs": 9}
    srs("fit", fresh)
    before = checkpoint_of(fresh).read_bytes()
    for again in (fresh, fresh | {"ckpt_path": "last"}):
        srs("fit", again)
        assert len(epochs(fresh)) == 2 and checkpoint_of(fresh).read_bytes() == before
    srs("fit", fresh | {"trainer.callbacks": None, "trainer.max_epochs": 3})
    assert len(epochs(fresh)) == 3


def test_more_steps_end_as_a_fresh_fit_does(fresh, tmp_path):
    fresh |= {"trainer.max_epochs": None, "trainer.max_steps": 12}
    srs("fit", fresh | {"trainer.max_steps": 7})
    srs("fit", fresh)
    srs("fit", straight := fresh | {"out": tmp_path / "straight"})
    assert same_weights(fresh, straight) and read_checkpoint(checkpoint_of(fresh))["global_step"] == 12


def test_a_tests_config_fits_another_reward_from_the_start(finished, fresh, tmp_path):
    config = finished["out"] / "config.yaml"
    assert yaml.safe_load(config.read_text())["ckpt_path"] == str(checkpoint_of(finished))
    changes = {"reward": "plugins:length", "data.store": shutil.copytree(fresh["data.store"], tmp_path / "store")}
    srs("fit", again := {"config": config, "out": tmp_path / "again"} | changes)
    srs("fit", fresh | changes)
    assert same_weights(again, fresh) and not same_weights(again, finished)
    assert yaml.safe_load((again["out"] / "config.yaml").read_text())["ckpt_path"] is None


def test_a_fit_in_a_used_folder_leaves_what_it_would_in_an_empty_one(run):
    checkpoint = torch.load(checkpoint_of(run), weights_only=True)
    checkpoint["srs"]["steer"] = read_checkpoint(FIXTURES / "v2/run/checkpoints/last.ckpt")["srs"]["steer"]
    torch.save(checkpoint, checkpoint_of(run))
    srs("fit", run | {"cd.candidates": 3})  # which trains nothing anew
    saved = read_checkpoint(checkpoint_of(run))["srs"]
    assert not saved["steer"] and saved["defaults"]["cd"]["candidates"] == 3
    assert read_checkpoint(run["out"] / "earlier/1/earlier-heads.ckpt")["srs"]["steer"]
    assert (run["out"] / "earlier/1/results.json").exists()
    assert yaml.safe_load((run["out"] / "config.yaml").read_text())["cd"]["candidates"] == 3


def test_a_fit_that_trains_nothing_says_so(finished, fresh, capsys):
    assert "nothing was trained" in refusal(capsys, "fit", fresh | {"ckpt_path": checkpoint_of(finished)})


@pytest.mark.parametrize(
    ("command", "change", "cause"),
    [
        ("fit", {"trainer.strategy": "ddp_spawn"}, "trainer.strategy"),
        ("fit", {"trainer.overfit_batches": 1}, "trainer.overfit_batches"),
        ("fit", {"trainer.enable_checkpointing": False}, "enable_checkpointing"),
        ("fit", {"trainer.plugins": [{"class_path": "AsyncCheckpointIO"}]}, "trainer.plugins"),
        ("fit", {"lr_scheduler": "ConstantLR"}, "needs an --optimizer"),
        ("fit", {"optimizer": "Adam", "optimizer.lr": -1}, "Invalid learning rate"),
        ("fit", {"trainer.val_check_interval": 99}, "`val_check_interval` (99)"),
        ("fit", {"optimizer": "Adamw"}, "Adamw"),
        ("validate", {}, "--ckpt_path"),
        ("test", {"ckpt_path": "best"}, "run `srs fit` first"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(fresh, capsys, command, change, cause):
    assert cause in refusal(capsys, command, fresh | change)


def press_control_c(prompts, responses):
    signal.default_int_handler(signal.SIGINT, None)


class Interrupting(Callback):
    def on_train_batch_end(self, *arguments):
        raise KeyboardInterrupt


@pytest.mark.parametrize(
    ("command", "change"),
    [
        ("fit", {"reward": f"{__name__}:press_control_c"}),
        ("fit", {"trainer.callbacks": f"{__name__}.Interrupting"}),
        ("test", {"reward": f"{__name__}:press_control_c"}),
    ],
)
def test_control_c_ends_with_one_line(run, capsys, command, change):
    handler = signal.getsignal(signal.SIGINT)
    words = [f"--config={run['out']}/config.yaml", f"--out={run['out']}", *flags(change)]
    assert main([command, *words]) == 130
    assert capsys.readouterr().err.endswith("srs: interrupted. Finished work is kept\n")
    assert signal.getsignal(signal.SIGINT) is handler


def read_a_missing_file(prompts, responses):
    return open("no-such-weights.txt").read()  # noqa: PTH123


def test_a_reward_that_raises_shows_the_users_frames_alone(run, capsys):
    arguments = [f"--config={run['out']}/config.yaml", f"--out={run['out']}"]
    assert main(["test", *arguments, f"--reward={__name__}:read_a_missing_file"]) == 1
    report = capsys.readouterr().err.partition("srs test: error:")[2]
    assert report.count("File ") == 1 and "in read_a_missing_file" in report and "FileNotFoundError" in report
