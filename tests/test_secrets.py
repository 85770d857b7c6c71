"""A key in an address reaches no file and no message of a command."""

import logging

import pytest
from judge_server import KEY, KEY_ENV, MODEL, JudgeServer
from runs import refusal, small_run, snapshot, srs, tested

SECRET = "s3cret-0123456789"

pytestmark = pytest.mark.slow


@pytest.fixture
def run(tiny, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv(KEY_ENV, KEY)
    caplog.set_level(logging.INFO)
    quick = {"trainer.max_epochs": 1, "args.shapers": [], "cd.shapers": ["vanilla"], "decoding.best_of": None}
    return small_run(tiny, tmp_path) | quick | {"judge.model": MODEL, "judge.api_key_env": KEY_ENV}


def test_the_judge_alone_gets_the_key_in_its_query(run, capsys, caplog):
    with JudgeServer() as server:
        run["judge.base_url"] = f"{server.url}?key={SECRET}"
        srs("fit", run)
        srs("test", tested(run), draw=True)
    assert SECRET in server.requests[0].path and SECRET not in f"{capsys.readouterr()} {caplog.text}"
    assert [path for path, content in snapshot(run["out"]).items() if SECRET.encode() in content] == []


@pytest.mark.parametrize(
    ("option", "address"),
    [
        ("judge.base_url", f"http://me:{SECRET}@HOST/v1"),
        ("data.server", f"http://me:{SECRET}@HOST/v1"),
        ("data.server", f"http://HOST/v1?key={SECRET}"),
    ],
)
def test_any_other_key_in_an_address_is_refused_without_being_shown(run, capsys, caplog, option, address):
    with JudgeServer() as server:
        message = refusal(capsys, "fit", run | {option: address.replace("HOST", f"127.0.0.1:{server.server_port}")})
    assert "address" in message and SECRET not in f"{message} {caplog.text} {snapshot(run['out'])}"
