"""The ways in which servers that call themselves OpenAI-compatible differ."""

import json

import pytest
from judge_server import KEY, KEY_ENV, MODEL, JudgeServer, Reply, completion, error, prefer_longer

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge import Judge, client


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv(KEY_ENV, KEY)
    monkeypatch.setattr(client, "FIRST_WAIT", 0)
    with JudgeServer() as server:
        yield server


@pytest.fixture
def compare(server, tmp_path):
    def compare(n=3, at=server, **settings):
        ours, theirs = ([{"id": i, "prompt": f"q{i}", "response": text} for i in range(n)] for text in ("long", "s"))
        return Judge(at.settings(concurrency=1, **settings)).compare(ours, theirs, tmp_path)

    return compare


def text(words):
    return {"type": "text", "text": words}


def named(model):
    return lambda request: Reply(prefer_longer(request).body | {"model": model})


@pytest.mark.parametrize(
    "parts",
    [
        lambda line, draft: [text("Reasons."), text(line)],
        lambda line, draft: [text(line[:12]), text(line[12:])],
        lambda line, draft: [text(line), {"type": "thinking", "thinking": [text(draft)]}],
        lambda line, draft: [{"type": "output_text", "text": line}, {"type": "reasoning", "text": draft}],
        lambda line, draft: ["Reasons.", line],
    ],
)
def test_a_reply_in_parts_is_its_text(server, compare, parts):
    def answer(request):
        scores = ["9, 2", "2, 9"][:: 1 if request.first == "long" else -1]
        return completion(parts(*(f"VERDICT {request.code}: {each}" for each in scores)))

    server.answer = answer
    assert compare()["wins"] == 3


def test_a_refusal_in_parts_is_a_refusal(server, compare):
    server.answer = lambda request: completion([{"type": "refusal", "refusal": "No"}])
    assert compare()["failure_causes"] == {"refused": 3}


@pytest.mark.parametrize(
    "broken",
    [
        lambda request: completion("", "error"),
        lambda request: completion(request.verdict(1, 1), "abort"),
        lambda request: Reply({"error": {"code": 502, "message": "the provider is down"}}),
    ],
)
def test_a_reply_that_broke_off_is_asked_again_and_never_cached(server, compare, broken):
    server.answer = lambda request: (broken if request.prompt == "q0" else prefer_longer)(request)
    assert compare(retries=2)["failure_causes"] == {"server_error": 1} and len(server.requests) == 5
    answers = iter([broken, prefer_longer])
    server.answer = lambda request: next(answers)(request)
    assert compare(retries=1)["wins"] == 3 and len(server.requests) == 7


@pytest.mark.parametrize(
    "rejection",
    [
        error(400, "System role not supported"),
        error(400, "Conversation roles must alternate user/assistant/user/assistant/..."),
        error(400, "Developer instruction is not enabled for models/gemma-3-27b-it"),
        error(400, "Unsupported value: does not support 'system' with this model.", param="messages[0].role"),
        error(422, "Template error: syntax error: Only user and assistant roles are supported!"),
        error(500, "System role not supported"),
    ],
)
def test_a_judge_that_takes_no_system_turn_gets_one_user_turn(server, compare, rejection, caplog):
    server.answer = lambda request: rejection if "system" in request.roles else prefer_longer(request)
    assert compare()["wins"] == compare()["wins"] == 3
    assert [request.roles for request in server.requests] == [["system", "user"], ["user"], ["user"], ["user"]]
    assert "Helpfulness" in server.requests[1].user and caplog.text.count("takes no system turn") == 1


@pytest.mark.parametrize("path", ["", "/", "/chat/completions"])
@pytest.mark.parametrize("from_environment", [False, True])
def test_an_address_keeps_its_query(server, compare, monkeypatch, path, from_environment):
    url = f"{server.url}{path}?api-version=2024-10-21&team=a%26b"
    monkeypatch.setenv("OPENAI_BASE_URL", url if from_environment else server.url)
    assert compare(1, base_url=None if from_environment else url)["wins"] == 1
    assert server.requests[0].path == "/v1/chat/completions?api-version=2024-10-21&team=a%26b"
    assert server.requests[0].headers["api-key"] == KEY


def test_the_limit_can_be_sent_as_max_tokens(server, compare, caplog):
    compare(1, max_tokens=50, max_tokens_field="max_tokens")
    assert server.requests[0].body["max_tokens"] == 50 and "max_completion_tokens" not in server.requests[0].body
    assert not caplog.messages
    compare(3, max_tokens=5)
    assert caplog.text.count("ignores max_completion_tokens: change judge.max_tokens_field") == 1
    server.answer = lambda request: error(400, "Unrecognized request argument supplied: max_completion_tokens")
    with pytest.raises(SRSError, match=r"set judge\.max_tokens_field to max_tokens"):
        compare(4)


@pytest.mark.parametrize(
    ("first", "second", "prompts", "warning"),
    [
        ("llama", "qwen", 3, "a mix from different models: llama, qwen"),
        ("llama", "qwen", 2, "came from another address"),
        (MODEL, MODEL, 3, "came from another address"),
        ("llama", "llama", 3, None),
    ],
)
def test_two_servers_with_one_name_and_one_cache(server, compare, caplog, first, second, prompts, warning):
    server.answer = named(first)
    compare(2)
    compare(2)
    assert not caplog.messages
    with JudgeServer(named(second)) as other:
        assert compare(prompts, other)["wins"] == prompts and len(other.requests) == prompts - 2
    assert [warning in message for message in caplog.messages] == ([True] if warning else [])


def test_entries_without_an_origin_still_count(server, compare, tmp_path, caplog):
    compare(2)
    for path in tmp_path.glob("*.json"):
        path.write_text(json.dumps({k: v for k, v in json.loads(path.read_text()).items() if k != "origin"}))
    with JudgeServer(named("qwen")) as other:
        assert compare(3, other)["wins"] == 3 and len(other.requests) == 1
    assert not caplog.messages
