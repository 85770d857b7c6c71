"""`srs steer`."""

import json

import pytest
from runs import flags, generations, read, refusal, snapshot, srs, write_prompts

from srs_lightning import Policy, generate, read_prompts
from srs_lightning.cli import main
from srs_lightning.cli.commands.steer import _BUILT_IN
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.prompts.splits import content_key


def wish(tiny, folder):
    sizes = {"max_new_tokens": 8, "steer.check_tokens": 16, "steer.rounds": 1, "steer.passes": 8}
    return {"policy": tiny.policy(), "avoid_pattern": "e", "embedder": None, "out": folder / "m", **sizes}


def test_a_wish_becomes_a_model_that_gives_the_tested_tokens(tiny, tmp_path, capsys):
    run = wish(tiny, tmp_path) | {"steer.guards": ["empty"]}
    srs("steer", run)
    (printed, log), rows = capsys.readouterr(), generations(tmp_path / "m-run")["steer"]
    assert "came up in" in log and len(log.splitlines()) < 12 and len(printed.splitlines()) < 45
    landmarks = ["Prompt", "Report:", "vllm serve"]
    assert sorted(landmarks, key=printed.index) == landmarks
    assert read(tmp_path / "m-run")["differences"]["steer"]["base"]["reward"]["mean"] > 0
    served = generate(Policy(tmp_path / "m"), [row["prompt"] for row in rows], None, 8)
    assert [each.token_ids for each in served] == [row["token_ids"] for row in rows]
    assert (
        len(list((tmp_path / "m-run/rollouts/steer").glob("*/manifest.json"))) == 1
    )  # none for the validation prompts

    before = snapshot(tmp_path / "m")
    srs("steer", run)
    assert "Round 1" not in capsys.readouterr().err and snapshot(tmp_path / "m") == before
    assert "exists already" in refusal(capsys, "steer", run | {"adapter": True})


def test_a_users_prompts_are_split_in_three_and_keep_their_columns(tiny, tmp_path):
    rows = [{"prompt": f"Question {number}?", "answer": "yes"} for number in range(20)]
    (prompts := tmp_path / "mine.jsonl").write_text("".join(json.dumps(row) + "\n" for row in rows))
    srs("steer", wish(tiny, tmp_path) | {"prompts": prompts, "run": tmp_path / "run", "adapter": True, "steer.kl": 0.1})
    tested = {content_key(row["prompt"]) for row in generations(tmp_path / "run")["steer"]}
    trained = set(read_checkpoint(tmp_path / "run/checkpoints/last.ckpt")["srs"]["prompts"])
    assert (len(tested), len(trained), tested & trained) == (3, 14, set())
    assert "correct" in generations(tmp_path / "run")["steer"][0] and (tmp_path / "m/adapter_config.json").exists()


def test_a_wish_that_never_comes_up_exports_nothing(tiny, tmp_path, capsys, caplog):
    run = wish(tiny, tmp_path) | {"avoid_pattern": "tapestry", "data.train_limit": 8, "policy_options.format": "raw"}
    assert "nothing is exported" in refusal(capsys, "steer", run)
    assert "hardly comes up" in caplog.text and "built-in openings" in caplog.text and not (tmp_path / "m").exists()


def test_mistakes_are_refused_before_anything_is_sampled(tiny, tmp_path, capsys):
    run, prompts = wish(tiny, tmp_path), write_prompts(tmp_path / "mine.jsonl", 4)
    for change, cause in [
        ({"out": tmp_path}, "exists already"),
        ({"run": tmp_path / "m/inside"}, "outside --out"),
        ({"prompts": prompts, "data.train": prompts}, "not both"),
        ({"steer.shapers": ["vanilla", "srs"]}, "exactly one"),
        ({"adapter": "maybe"}, "invalid choice"),
    ]:
        assert cause in refusal(capsys, "steer", run | change)
    assert "--reward is required" in refusal(capsys, "steer", {"policy": tiny.policy(), "out": tmp_path / "m"})
    assert list(tmp_path.iterdir()) == [prompts]


def test_the_printed_config_gives_the_same_run(tiny, tmp_path, capsys):
    def printed(*words):
        with pytest.raises(SystemExit):
            main(["steer", *words, "--print_config"])
        return capsys.readouterr().out

    (tmp_path / "mine.yaml").write_text(config := printed(*flags(wish(tiny, tmp_path))))
    assert "questions-train.jsonl" in config
    assert printed("--config", str(tmp_path / "mine.yaml"), "--out", str(tmp_path / "m")) == config


@pytest.mark.parametrize("kind", ["questions", "openings"])
def test_no_built_in_prompt_is_in_two_parts(kind):
    files = list(_BUILT_IN.glob(f"{kind}-*.jsonl"))
    keys = [content_key(prompt) for path in files for prompt in read_prompts(path)]
    assert len(files) == 3 and len(set(keys)) == len(keys) == sum(len(p.read_bytes().splitlines()) for p in files)
