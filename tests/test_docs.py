"""Runs the `python`, `sh` and `yaml` blocks of the manual, with tiny models and files in place of the hub's."""

import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from judge_server import KEY, KEY_ENV, MODEL, JudgeServer
from runs import flags, small_run, srs, tested

import srs_lightning

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page):
    return re.findall(r"^```(python|sh|yaml)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


@pytest.fixture(scope="module")
def workplace(tiny, tmp_path_factory):
    """The files that the examples take for granted."""
    folder = tmp_path_factory.mktemp("docs")
    run = small_run(tiny, folder) | {"out": folder / "runs/a"}
    srs("fit", run)
    srs("test", tested(run))
    shutil.copytree(folder / "runs/a", folder / "runs/b")
    rows = [
        {"prompt": f"Why {i}?", "chosen": "Because.", "rejected": "No.", "responses": ["So.", "Hm."]} for i in range(9)
    ]
    for name in ("pairs.jsonl", "vllm.jsonl"):
        (folder / name).write_text("".join(json.dumps(row) + "\n" for row in rows))
    srs("fit", run | {"out": folder / "runs/demo", "steer.rounds": 1})
    (folder / "my_rewards.py").write_text("from plugins import length as brevity\n")
    return folder


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tiny, workplace, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(workplace, tmp_path / "here"))
    monkeypatch.syspath_prepend(".")
    monkeypatch.setenv(KEY_ENV, KEY)
    names = {"Qwen/Qwen3-0.6B": tiny.policy(), "Skywork/Skywork-Reward-V2-Qwen3-0.6B": tiny.reward()}
    names["Dahoas/full-hh-rlhf"] = "test.jsonl"
    small = {"max_new_tokens": 3, "embedder": None, "trainer.devices": 1, "trainer.max_epochs": 1}
    local = {"policy": tiny.policy(), "reward": tiny.reward(), "data.train": "train.jsonl", "data.test": "test.jsonl"}
    local |= {"data.held_out": 2, "model.hidden_sizes": [4]}

    def run_command(command, *words):
        more = small if command in ("fit", "test", "sweep", "frontier", "agreement") else {}
        is_shipped = "--config" in words and not any(word.endswith(".yaml") and Path(word).exists() for word in words)
        more = more | (local if is_shipped else {})
        more |= {"scorers": {"other": str(tiny.reward(seed=9))}} if command == "agreement" else {}
        with JudgeServer() as server:
            if "--judge.model" in words:
                more |= {"judge.model": MODEL, "judge.base_url": server.url, "judge.api_key_env": KEY_ENV}
            srs(command, {}, *words, *flags(more))

    namespace, ran = {"__name__": __name__}, 0
    for language, code in blocks(page):
        for name, stand_in in names.items():
            code = code.replace(name, str(stand_in))
        if filename := re.match(r"# (\w+\.(?:py|yaml))\n", code):  # a file that later blocks use
            Path(filename[1]).write_text(code)
        elif language == "python":
            exec(compile(code, str(page), "exec"), namespace)
            promised = re.findall(r"[\d.]+", " ".join(re.findall(r"^print.*  # ([\d., ]+)$", code, re.MULTILINE)))
            printed = capsys.readouterr().out
            assert [number for number in promised if number not in printed] == []
        elif language == "yaml":
            Path("example.yaml").write_text(code)
            run_command("test", *flags(local), "--config", "example.yaml")
        for words in (shlex.split(line, comments=True) for line in code.splitlines() if line.startswith("srs ")):
            run_command(*words[1:])
        ran += language != "sh" or "srs " in code
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE) if anchor else []
        assert not anchor or anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in headings]


def test_every_public_name_loads_and_is_in_the_reference():
    reference = (ROOT / "docs/python.md").read_text()
    assert [name for name in srs_lightning.__all__ if not (getattr(srs_lightning, name) and name in reference)] == []
