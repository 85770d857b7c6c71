"""The files of `101a13a`: an additive Q, a Steer head on the output layer, and its adapter."""

import shutil
from pathlib import Path

import pytest
import torch
from peft import AutoPeftModelForCausalLM
from runs import generations, read, srs, tokens

from srs_lightning import CD, Policy, Steer, SteerModule, generate

FIXTURES = Path(__file__).parent / "fixtures"
RUN = Path("run")


@pytest.fixture(autouse=True)
def release(tmp_path, monkeypatch):
    folder = shutil.copytree(FIXTURES / "v1", tmp_path / "v2", ignore=shutil.ignore_patterns("run"))
    monkeypatch.chdir(shutil.copytree(FIXTURES / "v2", folder, dirs_exist_ok=True))


@pytest.mark.parametrize(("kind", "method", "shared"), [(CD, "srs-cd", "q-head"), (Steer, "steer", "steer-head")])
def test_a_head_gives_the_tokens_that_it_gave(kind, method, shared):
    rows = generations(RUN)[method]
    assert tokens(RUN)[method] != tokens(RUN)["base"]
    for guide in (kind.from_checkpoint(RUN / "checkpoints/last.ckpt"), kind.from_pretrained(shared)):
        results = generate(Policy("policy"), [row["prompt"] for row in rows], guide, 6, sample=True)
        assert [result.token_ids for result in results] == [row["token_ids"] for row in rows]


def test_the_checkpoint_of_a_steer_module_opens():
    [path] = RUN.glob("steer/*/rounds.ckpt")
    assert (
        SteerModule.load_from_checkpoint(path)
        .guide()
        .head.matrix.equal(Steer.from_pretrained("steer-head").head.matrix)
    )


def test_the_run_is_reported_and_tested_again():
    before, figures = tokens(RUN), read(RUN)["methods"]
    srs("report", {}, RUN)
    assert f"{figures['steer']['reward']['mean']:.2f}" in (RUN / "table.md").read_text()
    srs("test", {"config": RUN / "config.yaml", "ckpt_path": RUN / "checkpoints/last.ckpt"})
    assert before.items() <= tokens(RUN).items()


def test_the_adapter_loads_and_equals_a_new_one_of_its_head():
    srs("export", {"ckpt_path": RUN / "checkpoints/last.ckpt", "out": "again", "adapter": True})
    ids = torch.arange(9)[None]
    old, new = (AutoPeftModelForCausalLM.from_pretrained(name)(ids).logits for name in ("adapter", "again"))
    assert torch.allclose(old, new, atol=1e-3) and not torch.allclose(old, Policy("policy").model(ids).logits, atol=0.1)
    assert generate(Policy("adapter"), "Why?", max_new_tokens=2)[0].token_ids
