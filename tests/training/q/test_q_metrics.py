"""The share of pairs in the reward's order, and the best epoch by it."""

import pytest
import torch
from runs import read, refusal, small_run, srs, weights

from srs_lightning.heads.files import read_checkpoint
from srs_lightning.training.q.metrics import pairwise_accuracy


def test_ordering_counts_pairs_within_a_prompt():
    values = torch.tensor([[1.0, 1, 1], [1, 0, 2], [1, 2, 3], [9, 9, 9], [0, 0, 0], [5, 5, 5], [4, 4, 4]])
    metrics = pairwise_accuracy(values, [torch.tensor([1.0, 2, 3]), torch.tensor([7.0, 7]), torch.tensor([1.0, 0])])
    expected = {"order_quarter": (1 / 2 + 1) / 2, "order_half": (2 / 3 + 1) / 2, "order_whole": 1}
    assert {key: metrics[key] for key in expected} == pytest.approx(expected)
    assert metrics["order_low"] < metrics["order"]
    assert pairwise_accuracy(values[:2], [torch.ones(2)]) == {}


def test_each_q_head_is_kept_at_its_best_epoch(tiny, tmp_path, capsys):
    run = small_run(tiny, tmp_path) | {"data.held_out": 4, "model.learning_rate": 0.05}
    saved = []
    for epochs in (1, 2, 3, 4):
        srs("fit", run | {"trainer.max_epochs": epochs})
        saved.append(weights(run))
    best, epochs = read_checkpoint(run["out"] / "checkpoints/best.ckpt"), read(run["out"], "training.json")["epochs"]
    chosen = {name: max(range(4), key=lambda epoch: epochs[epoch][f"val/order/{name}"]) for name in ("vanilla", "srs")}
    assert {name: entry["epoch"] for name, entry in best["srs"]["best"].items()} == chosen and min(chosen.values()) < 3
    assert all(value.equal(saved[chosen[key.split(".")[1]]][key]) for key, value in best["state_dict"].items())
    given = run | {"ckpt_path": run["out"] / "checkpoints/best.ckpt"}
    srs("predict", given | {"evaluation.methods": ["cd"]})
    assert "use last.ckpt" in refusal(capsys, "fit", given)
