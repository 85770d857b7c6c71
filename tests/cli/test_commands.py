import io
import json
import shutil
import subprocess
import sys
from argparse import ArgumentParser
from pathlib import Path

import pytest
import torch
from runs import SRS_COMMAND, checkpoint_of, read, refusal, small_run, srs
from tiny_models import PROMPTS
from transformers import AutoModelForSequenceClassification, AutoTokenizer

from srs_lightning import ARGS, CD, SRS, Policy, RewardModel, __version__, generate
from srs_lightning.cli import _COMMANDS, main


@pytest.fixture
def steered(tiny):
    return {"policy": tiny.policy(), "reward": tiny.reward(), "strength": 3, "max_new_tokens": 8}


def expected(settings, prompts):
    return generate(Policy(settings["policy"]), prompts, ARGS(RewardModel(settings["reward"]), SRS(), 3), 8)


@pytest.mark.parametrize("text", ["007", "null", "{a: [b]}"])
def test_generate_takes_one_prompt_in_three_ways(steered, capsys, monkeypatch, text):
    monkeypatch.setattr(sys, "stdin", io.StringIO(text + "\n"))
    for words in ([text], ["--prompt", text], []):
        srs("generate", steered, *words)
    assert capsys.readouterr().out == (expected(steered, text)[0].text + "\n") * 3


def test_generate_turns_a_file_into_json_lines(steered, tmp_path, capsys):
    (tmp_path / "prompts.json").write_text(json.dumps(PROMPTS))
    settings = steered | {"prompts": tmp_path / "prompts.json", "out": tmp_path / "out.jsonl"}
    srs("generate", settings, "--explain")
    rows, results = [json.loads(line) for line in settings["out"].open()], expected(steered, PROMPTS)
    assert [(row["response"], len(row["departures"])) for row in rows] == [(r.text, r.deviations) for r in results]
    assert "exists already" in refusal(capsys, "generate", settings)


def test_explain_shows_each_departure(steered, capsys):
    srs("generate", steered, PROMPTS[0], "--explain")
    shown = capsys.readouterr().out
    assert shown.count("log-prob") == shown.count("\n> ") == expected(steered, PROMPTS[0])[0].deviations > 0


def test_generate_prompts_a_checkpoint_or_a_shared_head_as_it_was_trained(tiny, tmp_path, capsys):
    run = small_run(tiny, tmp_path) | {"policy_options.format": "transcript", "trainer.max_epochs": 1}
    srs("fit", run)
    guide = CD.from_checkpoint(checkpoint_of(run), head="vanilla", strength=9)
    guide.save_pretrained(tmp_path / "head")
    as_trained, as_chat = (
        generate(Policy(run["policy"], format=name), "Hi", guide, 8)[0].text for name in ("transcript", "chat")
    )
    assert as_trained != as_chat
    capsys.readouterr()
    for source, more, wanted in (
        (checkpoint_of(run), {}, as_trained),
        (tmp_path / "head", {}, as_trained),
        (checkpoint_of(run), {"policy_options.format": "chat"}, as_chat),
    ):
        srs("generate", {"ckpt_path": source, "head": "vanilla", "strength": 9, "max_new_tokens": 8} | more, "Hi")
        assert capsys.readouterr().out == wanted + "\n"


def test_a_users_module_is_found_in_the_working_folder_and_their_config_is_kept(finished, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    shutil.copy(Path(__file__).parents[1] / "plugins.py", "shapers_in_the_working_folder.py")
    (config := tmp_path / "run/config.yaml").parent.mkdir()
    config.write_text(text := "# mine\ncd: {shapers: [{class_path: shapers_in_the_working_folder.Rank}]}\n")
    srs("fit", finished | {"config": config, "out": "run", "data.store": finished["out"] / "rollouts"})
    assert "train/loss/rank" in read(config.parent, "training.json")["epochs"][0] and config.read_text() == text


@pytest.mark.parametrize("architecture", ["qwen3", "gpt2"])
def test_fit_reward_learns_a_preference_that_length_does_not_explain(tiny, tmp_path, capsys, architecture):
    pairs = [
        {"prompt": f"Question {i}?", "chosen": f"{'so ' * (i % 2)}{i} yes yes yes", "rejected": f"{i} no, no, no, no"}
        for i in range(60)
    ]
    (tmp_path / "pairs.json").write_text(json.dumps(pairs))
    folder = tmp_path / "reward"
    settings = {"model": tiny.policy(architecture), "train": tmp_path / "pairs.json", "out": folder, "layers": 1}
    srs("fit-reward", settings | {"held_out": 20, "spread": 2})
    report = read(folder, "fit.json")
    assert report["accuracy"]["mean"] >= 0.9 > report["longer_wins"]["mean"] and report["held_out_pairs"] == 20
    assert "longer wins" in capsys.readouterr().out
    assert (folder / "model.safetensors").stat().st_mode == (folder / "fit.json").stat().st_mode

    prompts, responses = (
        [pair["prompt"] for pair in pairs] * 2,
        [p[key] for key in ("chosen", "rejected") for p in pairs],
    )
    ours = RewardModel(folder).score(prompts, responses)
    model, tokenizer = AutoModelForSequenceClassification.from_pretrained(folder), AutoTokenizer.from_pretrained(folder)
    chats = [
        [{"role": "user", "content": p}, {"role": "assistant", "content": r}]
        for p, r in zip(prompts, responses, strict=True)
    ]
    plain = model(**tokenizer.apply_chat_template(chats, padding=True, return_tensors="pt")).logits[:, 0]
    assert torch.allclose(ours, plain, atol=1e-3) and ours.std() == pytest.approx(2, rel=0.2)
    assert model.config.num_hidden_layers == 1
    assert "exists already" in refusal(capsys, "fit-reward", settings)
    assert "only 2" in refusal(capsys, "fit-reward", settings | {"layers": 3, "out": tmp_path / "deep"})


AS_FIT = ("validate", "predict", "test", "frontier", "agreement")  # they have the same options


@pytest.mark.parametrize("command", [name for name in _COMMANDS if name not in AS_FIT])
def test_every_option_has_help(command, monkeypatch, capsys):
    parsers, print_help = [], ArgumentParser.print_help
    monkeypatch.setattr(ArgumentParser, "print_help", lambda self: parsers.append(self) or print_help(self))
    with pytest.raises(SystemExit, match="0"):
        main([command, "--help"])
    assert f"srs {command}" in capsys.readouterr().out
    assert [
        action.dest for action in parsers[0]._actions if not (action.help or "").strip("_ ") or "EMPTY" in action.help
    ] == []


def heavy_imports(code):
    check = "; import sys; print(*sorted({'torch', 'transformers', 'lightning'} & set(sys.modules)), file=sys.stderr)"
    return subprocess.run(
        [sys.executable, "-c", code + check], capture_output=True, text=True, check=True
    ).stderr.split()


def test_help_and_shapers_load_nothing_they_do_not_need():
    assert heavy_imports("from srs_lightning import SRS, threshold") == ["torch"]
    assert subprocess.check_output([*SRS_COMMAND, "--version"], text=True) == f"srs-lightning {__version__}\n"
    traced = subprocess.run(
        [sys.executable, "-X", "importtime", *SRS_COMMAND[1:], "--help"], capture_output=True, text=True
    )
    assert "fit-reward" in traced.stdout and "torch" not in traced.stderr
