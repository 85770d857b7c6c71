"""The files that each release wrote keep opening. tests/test_docs.py runs the programs that the manual shows."""

import re
import shutil
from pathlib import Path

import pytest
import torch
from peft import AutoPeftModelForCausalLM
from runs import generations, read, srs, tokens
from transformers import AutoModelForCausalLM

from srs_lightning import CD, Policy, Steer, SteerModule, generate
from srs_lightning.models.pretrained import Pretrained
from srs_lightning.rollouts.store import RolloutStore, read_rows

FIXTURES = Path(__file__).parent / "fixtures"


def enter_fixture(name, tmp_path, monkeypatch):
    """Work in a copy of these files, beside the first release's models and prompts. Returns the run's folder."""
    folder = shutil.copytree(FIXTURES / "v1", tmp_path / name, ignore=shutil.ignore_patterns("run"))
    monkeypatch.chdir(shutil.copytree(FIXTURES / name, folder, dirs_exist_ok=True))
    return Path("run")


@pytest.fixture
def first_release(tmp_path, monkeypatch):
    return enter_fixture("v1", tmp_path, monkeypatch)


def test_a_first_release_store_opens_whole(first_release):
    [folder] = first_release.glob("rollouts/*")
    groups = RolloutStore(folder).groups(next(folder.glob("rewards/*")).name)
    assert [len(group.rewards) for group in groups] == [2, 2, 2]
    assert all(
        read_rows("states", [(g.shard, span)]).shape == (span[1] - span[0], 8) for g in groups for span in g.spans
    )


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
    srs("report", {}, first_release, draw=False)
    assert f"{before[1]['srs-cd']['reward']['mean']:.2f}".lstrip("-") in (first_release / "table.md").read_text()
    srs("test", {"config": first_release / "config.yaml"})
    assert tokens(first_release) == before[0] and read(first_release / "earlier/1")["methods"] == before[1]


def test_a_newer_checkpoint_is_refused(first_release):
    torch.save({"srs": {"format_version": 99}}, "new.ckpt")
    with pytest.raises(ValueError, match="format version 99"):
        CD.from_checkpoint("new.ckpt")


@pytest.fixture
def steer_release(tmp_path, monkeypatch):
    return enter_fixture("v1-steer", tmp_path, monkeypatch)


def test_a_released_steer_head_gives_the_tokens_that_it_gave(steer_release):
    rows = generations(steer_release)["steer"]
    assert tokens(steer_release)["steer"] != tokens(steer_release)["base"]
    checkpoints = map(Steer.from_checkpoint, steer_release.glob("checkpoints/*.ckpt"))
    for guide in (*checkpoints, Steer.from_pretrained("steer-head")):
        results = generate(Policy("policy"), [row["prompt"] for row in rows], guide, 6, sample=True)
        assert [result.token_ids for result in results] == [row["token_ids"] for row in rows]


def test_a_released_export_loads_and_equals_a_new_export_of_its_head(steer_release):
    srs("export", {"ckpt_path": steer_release / "checkpoints/last.ckpt", "out": "again"})
    old, new, base = (
        AutoModelForCausalLM.from_pretrained(name)(torch.arange(9)[None]).logits
        for name in ("export", "again", "policy")
    )
    assert torch.allclose(old, new, atol=1e-4) and not torch.allclose(old, base, atol=0.1)
    assert generate(Policy("export"), "Why?", max_new_tokens=2)[0].token_ids


def test_a_released_run_gives_its_results_again(steer_release):
    before = tokens(steer_release), read(steer_release)["methods"]
    srs("test", {"config": steer_release / "config.yaml", "out": "again", "cache": steer_release / "cache"})
    assert tokens(Path("again")) == before[0]
    for method, figures in before[1].items():
        assert read(Path("again"))["methods"][method]["reward"] == pytest.approx(figures["reward"], abs=1e-4)


def test_a_released_frontier_is_reported_with_its_figures(steer_release):
    before = Path("frontier/table.md").read_text()
    srs("report", {}, "frontier")
    figures = re.findall(r"\d+\.\d+", before)
    assert len(figures) > 20 and set(figures) <= set(re.findall(r"\d+\.\d+", Path("frontier/table.md").read_text()))


@pytest.fixture
def second_release(tmp_path, monkeypatch):
    """A run with an additive Q, a Steer head on the output layer, and its adapter."""
    return enter_fixture("v2", tmp_path, monkeypatch)


@pytest.mark.parametrize(("kind", "method", "shared"), [(CD, "srs-cd", "q-head"), (Steer, "steer", "steer-head")])
def test_a_second_release_head_gives_the_tokens_that_it_gave(second_release, kind, method, shared):
    rows = generations(second_release)[method]
    assert tokens(second_release)[method] != tokens(second_release)["base"]
    for guide in (kind.from_checkpoint(second_release / "checkpoints/last.ckpt"), kind.from_pretrained(shared)):
        results = generate(Policy("policy"), [row["prompt"] for row in rows], guide, 6, sample=True)
        assert [result.token_ids for result in results] == [row["token_ids"] for row in rows]


def test_a_second_release_checkpoint_of_a_steer_module_opens(second_release):
    [path] = second_release.glob("steer/*/rounds.ckpt")
    head = SteerModule.load_from_checkpoint(path).guide().head
    assert head.matrix.equal(Steer.from_pretrained("steer-head").head.matrix)


def test_a_second_release_run_is_reported_and_tested_again(second_release):
    before, figures = tokens(second_release), read(second_release)["methods"]
    srs("report", {}, second_release, draw=False)
    assert f"{figures['steer']['reward']['mean']:.2f}" in (second_release / "table.md").read_text()
    srs("test", {"config": second_release / "config.yaml", "ckpt_path": second_release / "checkpoints/last.ckpt"})
    assert before.items() <= tokens(second_release).items()


def test_a_second_release_adapter_loads_and_equals_a_new_one_of_its_head(second_release):
    srs("export", {"ckpt_path": second_release / "checkpoints/last.ckpt", "out": "again", "adapter": True})
    ids = torch.arange(9)[None]
    old, new = (AutoPeftModelForCausalLM.from_pretrained(name)(ids).logits for name in ("adapter", "again"))
    assert torch.allclose(old, new, atol=1e-3) and not torch.allclose(old, Policy("policy").model(ids).logits, atol=0.1)
    assert generate(Policy("adapter"), "Why?", max_new_tokens=2)[0].token_ids
