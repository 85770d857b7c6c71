"""Runs the manual's code blocks, with tiny models and small sizes in place of the real ones."""

import gzip
import io
import json
import re
import runpy
import shlex
import shutil
import sys
from contextlib import contextmanager, redirect_stdout
from pathlib import Path
from unittest.mock import patch

import pytest
from hub_models import MINILM, SMOLLM2, download
from judge_server import KEY, KEY_ENV, MODEL, JudgeServer
from manual import ROOT, blocks
from plugins import length
from runs import ENVIRONMENT, flags, run_together, srs
from safetensors.torch import load_file, save_file
from tiny_models import SPECIALS

import srs_lightning

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
FIRST_PAGES = [ROOT / "docs/tutorial.md", ROOT / "README.md"]  # the other pages use the files that these leave
SST2 = "distilbert/distilbert-base-uncased-finetuned-sst-2-english"
# `.ci/run` is scripts/test, test_package.py runs scripts/demo, test_gpu.py scripts/gpu, and the key is set below.
RUN_ELSEWHERE = ("scripts/test", "scripts/demo", "scripts/gpu", "export OPENAI_API_KEY")

SMALL_RUN = {"max_new_tokens": 3, "data.train_limit": 12, "data.held_out": 4, "data.test_limit": 3, "data.samples": 3}
SMALL_RUN |= {"trainer.devices": 1, "trainer.max_epochs": 1}
QUICK_STEER = {"steer.rounds": 1, "steer.check_tokens": None}
SMALL_STEER = {"max_new_tokens": 8, "steer.prompts": 32, "data.samples": 8, "data.test_limit": 3, "embedder": None}
# A random policy says no real phrase, and a search for the best strength would be decided by chance.
SMALL_STEER |= {"avoid_pattern": "e", "steer.kl": 0.1, "evaluation.validation_prompts": 8} | QUICK_STEER
# No strength spends 9 nats a token, so each curve ends after a few trials.
SMALL_STUDY = {"frontier.kl": [9], "frontier.per_family": {}, "frontier.shapers": ["srs"], "frontier.noise_seeds": [0]}
SMALL_STUDY |= {"decoding.best_of": 2, "policy_options.dtype": "float32", "reward_options.dtype": "float32"}
SMALL_STUDY |= {"steer.passes": 1, "embedder": None} | QUICK_STEER
SMALL_SCRIPTS = {
    "decoding.py": {"model": "deep", "batch": 2, "context": 60, "new_tokens": 3, "rounds": 1},
    "pruning.py": {"model": "deep", "reward": "reward", "count": 3, "new_tokens": 3},
    "store.py": {"prompts": 1, "width": 32, "tokens": 2},
    "prepare_study.py": {"pairs": 16},
}


@pytest.fixture(scope="module")
def workplace(tiny, tmp_path_factory):
    """A folder in which the first pages have been followed, from empty, with the files that others take for granted."""
    folder = tmp_path_factory.mktemp("docs")
    with working_in(folder, tiny):
        for page in FIRST_PAGES:
            follow(page, tiny)
    shutil.rmtree(folder / "my-model")  # Steer's page exports to the same place

    def write_rows(name, rows):
        text = "\n".join(map(json.dumps, rows)).encode()
        (folder / name).write_bytes(gzip.compress(text) if name.endswith(".gz") else text)

    write_rows("vllm.jsonl", [{"prompt": f"Why {i}?", "responses": ["Because.", "Hm."]} for i in range(9)])
    write_rows("shp_prompts.jsonl", [{"history": f"Post {i}: " + "why so? " * (4 + i)} for i in range(12)])
    for part, count in (("train", 540), ("test", 8)):
        turns = [f"\n\nHuman: I am {i} and hate to {part}. Help?\n\nAssistant:" for i in range(count)]
        pairs = [{"chosen": f"{turn} Because.", "rejected": f"{turn} No."} for turn in turns]
        write_rows(f"hh_helpful_{part}.jsonl.gz", pairs)
    shutil.copytree(tiny.reward(), folder / "reward")
    shutil.copytree(tiny.policy(num_hidden_layers=16), folder / "deep")
    weights = load_file(tiny.policy(num_hidden_layers=16) / "model.safetensors")
    weights["lm_head.weight"][: len(SPECIALS)] = 0  # the benchmark's baselines expect no control token in a reply
    save_file(weights, folder / "deep/model.safetensors", {"format": "pt"})
    return folder


@contextmanager
def working_in(folder, tiny):
    """The demo's models and its reward are replaced too. A tiny policy's gibberish would have no sentiment."""
    with pytest.MonkeyPatch.context() as patches:
        patches.chdir(folder)
        patches.syspath_prepend(".")
        patches.setenv(KEY_ENV, KEY)
        patches.setattr("srs_lightning.demo.sentiment.sentiment", length)
        patches.setattr("srs_lightning.demo.models.policy_folder", lambda: tiny.policy(num_hidden_layers=4))
        patches.setattr("srs_lightning.demo.models.reward_folder", tiny.reward)
        patches.setattr("srs_lightning.demo.models.embedder_folder", tiny.embedder)
        patches.setattr("srs_lightning.demo.models.fastest_dtype", lambda: "float32")
        yield


def with_tiny_models(code, tiny):
    classifier = tiny.encoder_reward(num_labels=2, id2label={0: "NEGATIVE", 1: "POSITIVE"})
    stand_ins = {f"--model {SMOLLM2}": "--model deep"}
    stand_ins |= {SMOLLM2: tiny.policy(), SST2: classifier, MINILM: tiny.embedder()}
    for name, stand_in in stand_ins.items():
        code = code.replace(name, str(stand_in))
    return code


def small_settings(command, words, tiny):
    """The flags that make a command quick, and that give a config of the paper's tiny models and local prompts."""
    if "--config" not in words:
        return {"steer": SMALL_STEER, "generate": {"max_new_tokens": 3}}.get(command, {})
    config = words[words.index("--config") + 1]
    if config == "study":
        return SMALL_RUN | SMALL_STUDY
    if Path(config).is_file():
        return SMALL_RUN
    local = {"policy": tiny.policy(), "reward": tiny.reward(), "data.train": "train.txt", "data.test": "test.txt"}
    local |= {"embedder": None, "model.hidden_sizes": [4], "decoding.best_of": None}
    local |= {"args.shapers": ["srs"], "cd.shapers": ["srs"]}  # cli/test_configs.py runs the others
    return SMALL_RUN | local | ({"scorers": {"other": str(tiny.reward(seed=9))}} if command == "agreement" else {})


def run_srs(tiny, command, *words):
    words = [*words, *flags(small_settings(command, words, tiny))]
    if "--judge.model" not in words:
        return srs(command, {}, *words, draw=False)
    with JudgeServer() as server:
        judge = {"judge.model": MODEL, "judge.base_url": server.url, "judge.api_key_env": KEY_ENV}
        return srs(command, {}, *words, *flags(judge), draw=False)


def run_python(path, *words):
    words = [*words, *flags(SMALL_SCRIPTS.get(Path(path).name, {}))]
    if path.startswith("scripts/benchmarks/"):  # they patch the package, so each needs a process of its own
        download(SMOLLM2)
        script = run_together(ROOT / path, words, [ENVIRONMENT])
        assert script.returncode == 0 and script.stdout, script.stderr
    else:
        with patch.object(sys, "argv", [path, *words]):
            runpy.run_path(str(ROOT / path) if path.startswith("scripts/") else path, run_name="__main__")


def run_block(language, code, namespace, tiny):
    if filename := re.match(r"# (\w+\.(?:py|yaml))\n", code):  # a file that later blocks use
        Path(filename[1]).write_text(code)
    elif language == "python":
        exec(compile(code, "the example", "exec"), namespace)
    elif language == "yaml":
        Path("example.yaml").write_text(code)
        run_srs(tiny, "test", "--config", "tutorial.yaml", "--config", "example.yaml")
    else:
        for line in code.splitlines():
            if not line.startswith(RUN_ELSEWHERE):
                program, *words = shlex.split(line, comments=True)
                assert program in ("srs", "python")
                run_srs(tiny, *words) if program == "srs" else run_python(*words)


def follow(page, tiny):
    """Run a page's blocks in order. A `text` block quotes the last one's output, whose numbers may differ here."""
    namespace, printed = {"__name__": __name__}, ""
    for language, code in blocks(page):
        if language == "text":
            promised = re.findall(r"[A-Za-z][\w/-]*", code)
        else:
            with redirect_stdout(io.StringIO()) as output:
                run_block(language, with_tiny_models(code, tiny), namespace, tiny)
            printed = output.getvalue()
            promised = " ".join(re.findall(r"^print.*  # ([\d., -]+)$", code, re.MULTILINE)).replace(",", "").split()
        assert [word for word in promised if word not in printed] == [], printed


def test_the_examples_run_from_an_empty_folder_to_the_papers_comparison(workplace):
    for folder in ("runs/tutorial", "runs/tutorial/earlier/1"):
        results = json.loads((workplace / folder / "results.json").read_text())
        assert list(results["methods"]) == ["base", "args", "srs-args", "cd", "srs-cd"]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p) and p not in FIRST_PAGES], ids=lambda page: page.name)
def test_the_examples_run(page, tiny, workplace, tmp_path):
    with (
        working_in(shutil.copytree(workplace, tmp_path / "here"), tiny),
        patch("srs_lightning.cli.commands.runs.write_report"),  # it is slow, and `srs report` still writes one
    ):
        follow(page, tiny)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_no_block_escapes_those_runs(page):
    languages = set(re.findall(r"^```(\w*)", page.read_text(), re.MULTILINE)[::2])
    assert languages <= {"python", "sh", "yaml", "text", "bibtex"}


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
