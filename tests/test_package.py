"""The package as a whole: its layers, its wheel, the real demo, and the files of the first release."""

import ast
import os
import shutil
import subprocess
import sys
import zipfile
from importlib import import_module
from pathlib import Path

import pytest
import torch
from runs import generations, read, srs, tokens

import srs_lightning
from srs_lightning import CD, Policy, generate
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.rollouts.store import RolloutStore, read_states

ROOT = Path(__file__).parents[1]
LAYERS = """moved errors files intervals ranks shaping prompts engine models rewards heads decoding rollouts
training evaluation
reporting integrations demo cli __main__"""


def test_imports_run_one_way():
    layers, upward = LAYERS.split(), []
    for path in set(ROOT.glob("srs_lightning/**/*.py")) - {ROOT / "srs_lightning/__init__.py"}:
        own = layers.index(path.relative_to(ROOT).parts[1].removesuffix(".py"))
        modules = [node.module for node in ast.walk(ast.parse(path.read_text())) if isinstance(node, ast.ImportFrom)]
        upward += [(path, m) for m in modules if m.startswith("srs_lightning.") and layers.index(m.split(".")[1]) > own]
    assert upward == []


@pytest.mark.parametrize(
    "path",
    """models.rewards.Reward models.rewards.FunctionReward models.rewards.WeightedReward models.rewards.NoisyReward
    models.reward_model.RewardModel models.q_head.QHead models.policy.Policy training.grpo.GRPOReward
    training.module.QModule decoding.logits_processor.ARGSLogitsProcessor decoding.guides.ARGS decoding.guides.CD
    decoding.guides.BestOfN decoding.loop.Generation decoding.generation.generate decoding.settings.ARGSSettings
    decoding.settings.CDSettings decoding.settings.DecodingSettings evaluation.callbacks.Evaluation
    evaluation.coherence.Embedder evaluation.judge.JudgeCallback evaluation.judge.JudgeSettings prompts.prompt.Prompt
    prompts.reading.read_prompts rollouts.datamodule.RolloutDataModule rollouts.experiment.Experiment
    shaping.shapers.SRS""".split(),  # noqa: SIM905
)
def test_class_paths_of_the_first_release_resolve(path):
    module, _, name = path.rpartition(".")
    assert getattr(import_module(f"srs_lightning.{module}"), name) is getattr(srs_lightning, name)


def test_the_demo_runs_on_its_real_models_from_a_wheel(tmp_path):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        wheel.extractall(tmp_path / "site")
        assert {"srs_lightning/py.typed", "srs_lightning/configs/eval1.yaml"} <= set(wheel.namelist())
        assert sum(name.endswith(".c") for name in wheel.namelist()) == 2
    (tmp_path / ".venv").symlink_to(sys.prefix)
    scripts = shutil.copytree(ROOT / "scripts", tmp_path / "scripts")
    (scripts / "setup").write_text("#!/bin/sh\n")  # this environment stands in for the one that it installs
    command = [scripts / "demo", "--limit", "2", "--max_new_tokens", "4"]
    environment = os.environ | {"PYTHONPATH": str(tmp_path / "site")}
    demo = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True)
    assert demo.returncode == 0 and "wide intervals" in demo.stdout, demo.stderr
    results = read(tmp_path / "runs/demo")
    assert list(results["methods"]) == [
        "base",
        "best-of-n",
        "args",
        "srs-args",
        "cd",
        "srs-cd",
        "steer",
        "steered-best-of-n",
    ]
    assert "Reward: `sentiment`" in (tmp_path / "runs/demo/model/README.md").read_text()
    assert results["provenance"]["embedder"] == "all-MiniLM-L6-v2 (not SimCSE)"
    assert results["methods"]["base"]["nll"]["mean"] < 2  # random weights would give 10.8
    assert all(row["response"].isprintable() for row in generations(tmp_path / "runs/demo")["base"])


@pytest.fixture
def first_release(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "tests/fixtures/v1", tmp_path / "v1"))
    return Path("run")


def test_a_first_release_store_opens_whole(first_release):
    [folder] = first_release.glob("rollouts/*")
    groups = RolloutStore(folder).groups(next(folder.glob("rewards/*")).name)
    assert [len(group.rewards) for group in groups] == [2, 2, 2]
    assert all(read_states(g.shard, span).shape == (span[1] - span[0], 8) for g in groups for span in g.spans)


def test_a_first_release_run_resumes_without_sampling(first_release, monkeypatch):
    monkeypatch.setattr(Pretrained, "load", None)
    before = read(first_release, "training.json")["epochs"]
    srs("fit", {"config": first_release / "checkpoints/config.yaml", "trainer.max_epochs": 3})
    assert read(first_release, "training.json")["epochs"][:-1] == before and not (first_release / "earlier").exists()


def test_a_first_release_checkpoint_and_results_give_what_they_gave(first_release):
    rows, before = generations(first_release)["srs-cd"], (tokens(first_release), read(first_release)["methods"])
    for guide in (CD.from_checkpoint(first_release / "checkpoints/last.ckpt"), CD.from_pretrained("head")):
        results = generate(Policy("policy"), [row["prompt"] for row in rows], guide, 4)
        assert [result.token_ids for result in results] == [row["token_ids"] for row in rows]
    srs("report", {}, first_release)
    assert f"{before[1]['srs-cd']['reward']['mean']:.2f}".lstrip("-") in (first_release / "table.md").read_text()
    srs("test", {"config": first_release / "config.yaml"})
    assert tokens(first_release) == before[0] and not (first_release / "earlier").exists()


def test_a_newer_checkpoint_is_refused(first_release):
    torch.save({"srs": {"format_version": 2}}, "new.ckpt")
    with pytest.raises(ValueError, match="format version 2"):
        CD.from_checkpoint("new.ckpt")
