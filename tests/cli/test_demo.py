"""The demo, on tiny models. test_package.py runs it on its real ones."""

import re

import huggingface_hub.constants
import pytest
from runs import read, refusal, srs

from srs_lightning import Steer
from srs_lightning.demo import models
from srs_lightning.heads.model_card import is_export_of


def kl_a_token(results, method):
    return results["methods"][method]["kl"]["mean"] / results["methods"][method]["length"]["mean"]


def test_the_demo_ends_on_one_table_of_methods_at_equal_kl(tiny, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(models, "download", lambda: None)
    monkeypatch.setattr(models, "POLICY", str(tiny.policy()))
    monkeypatch.setattr(models, "EMBEDDER", str(tiny.embedder()))
    monkeypatch.setenv("COLUMNS", "80")
    capsys.readouterr()
    srs("demo", {"out": tmp_path, "limit": 12, "max_new_tokens": 5, "reward": "plugins:length"})
    shown, logged = capsys.readouterr()
    assert shown.count("Method") == 1 and logged.count("Loading the policy") == 1 and "\r" not in logged
    assert max(len(line) for line in shown.splitlines() if str(tmp_path) not in line) <= 80
    runs = {"exact": read(tmp_path), "outliers": read(tmp_path / "outliers")}
    assert [bool(results["provenance"]["reward_noise"]) for results in runs.values()] == [False, True]
    for guide, families in {"exact": ["args", "cd", "steer"], "outliers": ["args", "steer"]}.items():
        for family in families:
            shaped, differences = f"srs-{family}", runs[guide]["differences"][f"srs-{family}"]
            gain, gap = (re.escape(f"{differences[other]['reward']['mean']:+.2f}") for other in ("base", family))
            assert re.search(rf"^{guide} +{shaped}‡? +{gain} .*\d$", shown, re.MULTILINE)
            verdict = re.search(rf"^{guide} +{shaped} +{gap} .*[a-z]$", shown, re.MULTILINE)[0]
            is_equal = kl_a_token(runs[guide], shaped) == pytest.approx(kl_a_token(runs[guide], family), rel=0.1)
            assert is_equal == ("could not be matched" not in verdict)
            assert is_equal or family != "steer"  # a random model's candidates may leave too little to choose from
    head = Steer.from_checkpoint(tmp_path / "checkpoints/last.ckpt", "vanilla").head
    assert is_export_of(head.at(runs["exact"]["settings"]["steer"]["strength"]), tmp_path / "model")


def test_offline_and_with_nothing_cached_the_demo_says_what_it_needs(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path))
    message = refusal(capsys, "demo", {"out": tmp_path / "run"})
    assert models.POLICY in message and models.EMBEDDER in message and "once online" in message
    assert not (tmp_path / "run").exists()
