"""The Steer head under real kills, and on two ranks."""

import pytest
import torch
from runs import checkpoint_of, on_two_ranks, read, small_run, srs
from test_resuming import killed

from srs_lightning import Steer

pytestmark = pytest.mark.slow


def test_srs_steer_on_two_ranks_exports_once(tiny, tmp_path):
    wish = {"policy": tiny.policy(), "avoid_pattern": "e", "embedder": None, "max_new_tokens": 4, "steer.kl": 0.25}
    wish["steer.check_tokens"] = 8
    done = on_two_ranks("steer", wish | {"out": tmp_path / "model", "data.train_limit": 12, "data.test_limit": 5})
    assert done.returncode == 0 and done.stdout.count("Model:") == 1, done.stderr
    assert read(tmp_path / "model-run")["methods"]["steer"]["n"] == 5 and (tmp_path / "model/config.json").exists()


def test_a_killed_fit_ends_on_two_ranks_as_on_one(tiny, tmp_path):
    straight = small_run(tiny, tmp_path) | {"cd.shapers": ["vanilla"], "steer.shapers": ["srs"], "steer.rounds": 3}
    straight |= {"reward": None, "avoid_pattern": "e"}
    straight |= {"trainer.max_epochs": 1, "steer.kl": 0.25, "steer.check_tokens": 8}
    run = straight | {"out": tmp_path / "other"}
    srs("fit", straight)
    assert killed("fit", run, 24) and list(run["out"].glob("steer/*/rounds.ckpt"))
    fit = on_two_ranks("fit", run)
    assert fit.returncode == 0 and fit.stdout.count("Checkpoint:") == 1 and "Warning" not in fit.stderr, fit.stderr
    ours, theirs = (Steer.from_checkpoint(checkpoint_of(each)) for each in (run, straight))
    torch.testing.assert_close(ours.head.weights(), theirs.head.weights(), atol=1e-3, rtol=1e-2)
    assert ours.strength == pytest.approx(theirs.strength, rel=1e-2)
    rounds = [read(each["out"], "steer.json")["heads"]["srs"]["rounds"] for each in (run, straight)]
    assert [each["sampled_reward"] for each in rounds[0]] == pytest.approx([e["sampled_reward"] for e in rounds[1]])
