"""A QModule subclass with a network and a loss of its own."""

import itertools
import sys

import pytest
import torch
from lightning import Trainer
from runs import checkpoint_of, generations, read, refusal, srs, weights
from torch import nn

from srs_lightning import CD, Experiment, Policy, QHead, QModule, RewardModel, RolloutDataModule, SRSError, generate
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.heads.q import NetworkBuilder
from srs_lightning.training.q.metrics import PairwiseAccuracy

pytestmark = pytest.mark.slow

SOURCE = """
from torch import nn

from srs_lightning import QModule


class MyQ(QModule):
    def __init__(self, inner: int = 16, **settings):
        super().__init__(**settings)
        self.inner = inner

    def configure_network(self, width):
        return nn.Sequential(nn.Linear(width, self.inner), nn.GELU(), nn.Linear(self.inner, 1))

    def loss(self, values, batch, head):
        targets = batch.rewards[head].repeat_interleave(batch.lengths)
        return nn.functional.huber_loss(values, targets, reduction="sum")
"""
QUIET = dict.fromkeys(["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False)


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes my_q.py into the working folder, and forgets it as a new process would."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def write(source=SOURCE):
        (tmp_path / "my_q.py").write_text(source)
        sys.modules.pop("my_q", None)
        for name in ("my_q.MyQ", "MyQ"):
            NetworkBuilder.defined.pop(name, None)

    write()
    yield write
    write()


@pytest.fixture
def run(finished, tmp_path, write):
    own = {"out": tmp_path / "run", "data.store": finished["out"] / "rollouts", "model": "my_q.MyQ", "model.inner": 8}
    return finished | own | {"evaluation.methods": ["srs-cd"], "embedder": None}


@pytest.mark.parametrize("additive", [False, True])
def test_what_was_trained_is_what_is_loaded(run, write, additive):
    srs("fit", run | {"model.additive": additive, "model.learning_rate": None})
    losses = [epoch["train/loss/vanilla"] for epoch in read(run["out"], "training.json")["epochs"]]
    assert losses[-1] < losses[0]
    write()
    srs("test", {"config": run["out"] / "config.yaml", "ckpt_path": "last", "cd.strength": 30})
    CD.from_checkpoint(checkpoint_of(run)).save_pretrained("head")
    rows = generations(run["out"])["srs-cd"]
    modules = [kind.load_from_checkpoint(checkpoint_of(run)) for kind in (QModule, sys.modules["my_q"].MyQ)]
    for head in (QHead.from_pretrained("head"), *(module.heads["srs"] for module in modules)):
        assert isinstance(head.layers[1], nn.GELU) and head.layers[0].out_features == 8
        results = generate(Policy(run["policy"]), [row["prompt"] for row in rows], CD(head, 30), 6)
        assert [result.token_ids for result in results] == [row["token_ids"] for row in rows]


def test_averaged_weights_and_each_heads_best_epoch_load_too(run, monkeypatch):
    orders = itertools.cycle([0.9, 0.1, 0.5, 0.5, 0.1, 0.9])  # of two heads, in three epochs
    monkeypatch.setattr(PairwiseAccuracy, "compute", lambda self: {"order": next(orders)})
    srs("fit", run)
    best = read_checkpoint(run["out"] / "checkpoints/best.ckpt")["srs"]["best"]
    assert (best["vanilla"]["epoch"], best["srs"]["epoch"]) == (0, 2)
    assert QModule.load_from_checkpoint(run["out"] / "checkpoints/best.ckpt").heads.keys() == best.keys()
    srs("fit", run | {"trainer.callbacks": "WeightAveraging"})
    saved, head = read_checkpoint(checkpoint_of(run)), QHead.from_checkpoint(checkpoint_of(run))
    assert not torch.equal(head.layers[0].weight, saved["current_model_state"]["heads.srs.layers.0.weight"])


def test_a_checkpoint_imports_nothing_and_notices_changed_code(run, write, capsys):
    srs("fit", run | {"cd.shapers": ["srs"]})
    write()
    unnamed = {key: value for key, value in run.items() if not key.startswith("model")} | {"ckpt_path": "last"}
    asking = {"ckpt_path": checkpoint_of(run), "prompt": "Why?", "max_new_tokens": 2}
    assert "my_q.MyQ" in refusal(capsys, "test", unnamed) and "--model my_q.MyQ" in refusal(capsys, "generate", asking)
    with pytest.raises(SRSError, match="import it first"):
        QModule.load_from_checkpoint(checkpoint_of(run))
    assert "my_q" not in sys.modules
    srs("generate", asking | {"model": "my_q.MyQ"})
    srs("validate", unnamed | {"model": "my_q.MyQ"})
    write(SOURCE.replace("GELU", "Tanh"))
    assert "has changed since" in refusal(capsys, "generate", asking | {"model": "my_q.MyQ"})


def test_a_checkpoint_does_not_import_its_shaper(finished, write, capsys):
    checkpoint = torch.load(checkpoint_of(finished), weights_only=True)
    checkpoint["srs"]["defaults"]["cd"]["shapers"] = [{"class_path": "my_q.Shaper"}]
    torch.save(checkpoint, "other.ckpt")
    assert "my_q.Shaper" in refusal(capsys, "test", finished | {"ckpt_path": "other.ckpt"})
    assert "my_q" not in sys.modules


def test_a_subclass_resumes_only_if_it_states_an_identity(run, write):
    srs("fit", run)
    before = weights(run)["heads.srs.layers.0.weight"]
    write(SOURCE + "\nnn = type('Patched', (), {**vars(nn), 'GELU': nn.ReLU})\n")  # a change outside the class
    srs("fit", run)
    assert not torch.equal(weights(run)["heads.srs.layers.0.weight"], before)
    write(SOURCE + "\n    def identity(self):\n        return 1\n")
    for changes in ({}, {}, {"model.learning_rate": 0.02}):
        srs("fit", run | changes)
    assert len(list(run["out"].glob("earlier/*/checkpoints"))) == 3


def data_of(run, folder):
    experiment = Experiment(Policy(run["policy"]), RewardModel(run["reward"]), folder, run["max_new_tokens"])
    store = str(run["out"] / "rollouts")
    return RolloutDataModule(experiment, str(run["data.train"]), held_out=2, samples=3, store=store)


class OwnOptimizer(QModule):
    def __init__(self):
        super().__init__(hidden_sizes=[4])

    def configure_optimizers(self):
        return torch.optim.SGD(self.parameters(), 1e-2)


def test_an_optimizer_of_ones_own_keeps_its_rate_and_no_gpu_is_reseeded(finished, tmp_path, monkeypatch):
    monkeypatch.setattr(torch.cuda, "manual_seed_all", None)
    trainer = Trainer(max_epochs=1, accelerator="cpu", **QUIET)
    trainer.fit(OwnOptimizer(), data_of(finished, tmp_path))
    assert trainer.optimizers[0].param_groups[0]["lr"] == 1e-2
    trainer.save_checkpoint(tmp_path / "own.ckpt")
    assert OwnOptimizer.load_from_checkpoint(tmp_path / "own.ckpt").heads["srs"].config.hidden_sizes == [4]


class Watching(QModule):
    def loss(self, values, batch, head):
        assert torch.equal(batch.rewards[head], self.data.train_set.rewards[head][batch.indices])
        return super().loss(values, batch, head)


def test_half_precision_does_not_round_the_rewards(finished, tmp_path):
    trainer = Trainer(max_epochs=1, accelerator="cpu", precision="bf16-true", **QUIET)
    trainer.fit(Watching(), data_of(finished, tmp_path))
    assert trainer.global_step == 1


class Faulty(QModule):
    def __init__(self, activation=None):
        super().__init__()

    def configure_network(self, width):
        return nn.Linear(width, 2)


@pytest.mark.parametrize(("activation", "cause"), [(None, r"gave \(8, 2\)"), (nn.GELU, "the argument activation")])
def test_a_subclass_that_could_not_be_loaded_is_refused_before_it_trains(finished, tmp_path, activation, cause):
    with pytest.raises(SRSError, match=cause):
        Trainer(max_epochs=1, accelerator="cpu", **QUIET).fit(Faulty(activation), data_of(finished, tmp_path))
