"""Runs the `python`, `sh` and `yaml` blocks of the manual, with tiny models and files in place of the hub's."""

import gzip
import json
import re
import shlex
import shutil
from pathlib import Path

import pytest
from hub_models import MINILM, SMOLLM2, download
from judge_server import KEY, KEY_ENV, MODEL, JudgeServer
from manual import ROOT, blocks
from runs import ENVIRONMENT, flags, run_together, small_run, srs, tested
from safetensors.torch import load_file, save_file
from tiny_models import SPECIALS

import srs_lightning

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# `.ci/run` is scripts/test, test_package.py runs scripts/demo, test_gpu.py scripts/gpu, and the key is set below.
RUN_ELSEWHERE = ("scripts/test", "scripts/demo", "scripts/gpu", "export OPENAI_API_KEY")
QUICK_STEER = {"steer.rounds": 1, "steer.check_tokens": 16}
SMALL_SCRIPTS = {
    "decoding.py": {"model": "deep", "batch": 2, "context": 60, "new_tokens": 3, "rounds": 1},
    "pruning.py": {"model": "deep", "reward": "reward", "count": 3, "new_tokens": 3},
    "store.py": {"prompts": 1, "width": 32, "tokens": 2},
    "prepare_study.py": {"pairs": 16},
}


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
    srs("fit", run | {"out": folder / "runs/demo", "steer.shapers": ["vanilla"], "steer.kl": 0.25} | QUICK_STEER)
    (folder / "my_rewards.py").write_text("from plugins import length as brevity\n")
    shutil.copytree(tiny.policy(num_hidden_layers=16), folder / "deep")
    shutil.copytree(tiny.reward(), folder / "reward")
    weights = load_file(tiny.policy(num_hidden_layers=16) / "model.safetensors")
    weights["lm_head.weight"][: len(SPECIALS)] = 0  # the benchmark's baselines expect no control token in a reply
    save_file(weights, folder / "deep/model.safetensors", {"format": "pt"})
    for name, count in (("train", 540), ("test", 8)):
        turns = [f"\n\nHuman: I am {i} and hate to {name}. Help?\n\nAssistant:" for i in range(count)]
        pairs = (json.dumps({"chosen": f"{turn} Because.", "rejected": f"{turn} No."}) for turn in turns)
        (folder / f"hh_helpful_{name}.jsonl.gz").write_bytes(gzip.compress("\n".join(pairs).encode()))
    posts = (json.dumps({"history": f"Post {i}: " + "why so? " * (4 + i)}) for i in range(12))
    (folder / "shp_prompts.jsonl").write_text("\n".join(posts))
    return folder


def run_script(path, *words):
    download(SMOLLM2), download(MINILM)
    script = run_together(ROOT / path, [*words, *flags(SMALL_SCRIPTS[Path(path).name])], [ENVIRONMENT])
    assert script.returncode == 0 and script.stdout, script.stderr


@pytest.mark.parametrize("page", [page for page in PAGES if blocks(page)], ids=lambda page: page.name)
def test_the_examples_run(page, tiny, workplace, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(workplace, tmp_path / "here"))
    monkeypatch.syspath_prepend(".")
    monkeypatch.setenv(KEY_ENV, KEY)
    names = {"Qwen/Qwen3-0.6B": tiny.policy(), "Skywork/Skywork-Reward-V2-Qwen3-0.6B": tiny.reward()}
    names |= {"Dahoas/full-hh-rlhf": "test.jsonl", f"--model {SMOLLM2}": "--model deep"}
    names |= {f"--policy {SMOLLM2}": f"--policy {tiny.policy()} --words 1"}  # it never says a real phrase
    names |= {f'"{SMOLLM2}"': f'"{tiny.policy()}"'}
    small = {"max_new_tokens": 3, "embedder": None, "trainer.devices": 1, "trainer.max_epochs": 1}
    local = {"policy": tiny.policy(), "reward": tiny.reward(), "data.train": "train.jsonl", "data.test": "test.jsonl"}
    local |= {"data.held_out": 2, "model.hidden_sizes": [4]}

    def run_command(command, *words):
        more = small if command in ("fit", "test", "sweep", "frontier", "agreement") else {}
        is_shipped = "--config" in words and not any(word.endswith(".yaml") and Path(word).exists() for word in words)
        more = more | (local if is_shipped else {})
        more |= {"scorers": {"other": str(tiny.reward(seed=9))}} if command == "agreement" else {}
        more |= {"max_new_tokens": 8, "data.samples": 8, "embedder": None} | QUICK_STEER if command == "steer" else {}
        if "study" in words:  # cli/test_configs.py traces its curves
            more |= {"frontier.kl": [9], "frontier.per_family": {}, "frontier.shapers": ["vanilla"], "steer.rounds": 1}
            more |= {"decoding.best_of": 2, "data.samples": 2, "data.test_limit": 2, "frontier.noise_seeds": [0]}
            more |= {"policy_options.dtype": "float32", "reward_options.dtype": "float32"}  # bfloat16 may be emulated
        with JudgeServer() as server:
            if "--judge.model" in words:
                more |= {"judge.model": MODEL, "judge.base_url": server.url, "judge.api_key_env": KEY_ENV}
            srs(command, {}, *words, *flags(more), draw=False)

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
        for line in code.splitlines() if language == "sh" else ():
            if not line.startswith(RUN_ELSEWHERE):
                program, *words = shlex.split(line, comments=True)
                {"srs": run_command, "python": run_script}[program](*words)
                ran += 1
        ran += language != "sh"
    assert ran


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_escapes_those_runs(page):
    assert set(re.findall(r"^```(\w*)", page.read_text(), re.MULTILINE)[::2]) <= {"python", "sh", "yaml", "bibtex"}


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
