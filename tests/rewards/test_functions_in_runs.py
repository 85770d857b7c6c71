"""A function written for TRL, through `srs fit` and `srs test`."""

import json

import pytest
from runs import generations, refusal, small_run, snapshot, srs
from safetensors.torch import load_file

LETTERS = "eoaeoaeo"


def letter_count(completions, letter, number, **kwargs):
    """The thousands say which row it was given."""
    return [1000 * row + text.count(each) for text, each, row in zip(completions, letter, number, strict=True)]


def write_rows(path, letters, first_number):
    rows = [
        {"id": first_number + i, "question": f"{'Why so? ' * 40 * (i % 2)}{path.stem} {i}", "letter": letter}
        for i, letter in enumerate(letters)
    ]
    path.write_text("".join(json.dumps(row | {"number": row["id"]}) + "\n" for row in rows))


@pytest.fixture
def run(tiny, tmp_path, monkeypatch, request):
    monkeypatch.syspath_prepend(request.path.parent)
    run = small_run(tiny, tmp_path) | {"reward": f"{request.path.stem}:letter_count", "max_prompt_tokens": 50}
    write_rows(run["data.train"], LETTERS, 1)
    write_rows(run["data.test"], LETTERS[:4], 1)
    return run | {"trainer.max_epochs": 1, "decoding.best_of": 8}


def rows_behind_stored_scores(run):
    """For each set of scores, the number of the row that each prompt's were made with, by the prompt's id."""
    (manifest,) = run["out"].glob("rollouts/*/manifest.json")
    shards = json.loads(manifest.read_text())["shards"]
    found = {}
    for path in manifest.parent.glob("rewards/*/shard-*.safetensors"):
        numbers = (load_file(path)["rewards"] // 1000).view(-1, run["data.samples"]).tolist()
        for prompt, (number, *others) in zip(shards[int(path.stem[-5:])], numbers, strict=True):
            assert set(others) == {number}
            found.setdefault(int(prompt["id"]), set()).add(number)
    return found


@pytest.mark.slow
def test_fit_scores_each_prompt_with_its_row_and_again_when_that_changes(run):
    srs("fit", run)
    assert rows_behind_stored_scores(run) == {number: {number} for number in range(1, 9)}
    samples = {path: path.stat().st_mtime_ns for path in run["out"].glob("rollouts/*/shard-*")}
    run["data.train"].write_text(run["data.train"].read_text().replace('"number": 2', '"number": 77'))
    srs("fit", run)
    assert 77 in rows_behind_stored_scores(run)[2]
    assert samples == {path: path.stat().st_mtime_ns for path in run["out"].glob("rollouts/*/shard-*")}


@pytest.mark.slow
def test_each_method_follows_the_row_and_again_when_that_changes(run, tmp_path):
    srs("test", run)
    before = generations(run["out"])
    write_rows(run["data.test"], "tttt", 1)
    srs("test", run)
    after = generations(run["out"])
    for letters, methods in ((LETTERS[:4], before), ("tttt", after)):
        for rows in methods.values():
            expected = letter_count([row["response"] for row in rows], letters, range(1, 5))
            assert [row["reward"] for row in rows] == expected
    srs("test", run | {"out": tmp_path / "fresh"})
    assert after == generations(tmp_path / "fresh")
    assert all(before[method] != after[method] for method in ("best-of-n", "args"))


@pytest.mark.slow
def test_a_missing_column_stops_fit_before_it_samples(run, capsys):
    run["data.train"].write_text(run["data.train"].read_text().replace("letter", "sign"))
    assert "needs the column 'letter'" in refusal(capsys, "fit", run)
    assert not [path for path in snapshot(run["out"]) if path.suffix == ".safetensors"]
