"""The ways in which servers that call themselves OpenAI-compatible differ."""

import logging

import pytest
from judge_server import KEY, KEY_ENV, JudgeServer, Reply, completion, error, prefer_longer
from model_server import ModelServer

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.judge.comparison import judge_pairs
from srs_lightning.models.api_client import without_secrets
from srs_lightning.models.server import Server


@pytest.fixture
def server(monkeypatch):
    monkeypatch.setenv(KEY_ENV, KEY)
    with JudgeServer() as server:
        yield server


@pytest.fixture
def compare(server, tmp_path):
    def compare(n=3, at=server, **settings):
        ours, theirs = ([{"id": i, "prompt": f"q{i}", "response": text} for i in range(n)] for text in ("long", "s"))
        [tally] = judge_pairs(at.settings(concurrency=1, cache=tmp_path, **settings), [(ours, theirs)], tmp_path)
        return tally.model_dump()

    return compare


def text(words):
    return {"type": "text", "text": words}


def named(model):
    return lambda request: Reply(prefer_longer(request).body | {"model": model})


@pytest.mark.parametrize(
    "parts",
    [
        lambda line, draft: [text("Reasons."), text(line)],
        lambda line, draft: [text(line), {"type": "thinking", "thinking": [text(draft)]}],
        lambda line, draft: [{"type": "output_text", "text": line}, {"type": "reasoning", "text": draft}],
    ],
)
def test_a_reply_in_parts_is_its_text(server, compare, parts):
    def answer(request):
        scores = ["9, 2", "2, 9"][:: 1 if request.first == "long" else -1]
        return completion(parts(*(f"VERDICT {request.code}: {each}" for each in scores)))

    server.answer = answer
    assert compare()["wins"] == 3


@pytest.mark.parametrize(
    "broken",
    [
        lambda request: completion("", "error"),
        lambda request: completion(request.verdict(1, 1), "abort"),
        lambda request: Reply({"error": {"code": 502, "message": "the provider is down"}}),
    ],
)
def test_a_reply_that_broke_off_is_a_failure_and_a_rerun_asks_again(server, compare, broken):
    server.answer = lambda request: (broken if request.prompt == "q0" else prefer_longer)(request)
    assert compare()["failure_causes"] == {"server_error": 1}
    server.answer = prefer_longer
    assert compare()["wins"] == 3 and len(server.requests) == 4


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
def test_a_judge_that_takes_no_system_turn_gets_one_user_turn(server, compare, rejection):
    server.answer = lambda request: rejection if "system" in request.roles else prefer_longer(request)
    assert compare()["wins"] == compare()["wins"] == 3
    assert [request.roles for request in server.requests] == [["system", "user"], ["user"], ["user"], ["user"]]
    assert "Helpfulness" in server.requests[1].user


@pytest.mark.parametrize(("path", "from_environment"), [("", True), ("/", False), ("/chat/completions", False)])
def test_an_address_keeps_its_query(server, compare, monkeypatch, path, from_environment):
    url = f"{server.url}{path}?api-version=2024-10-21&team=a%26b"
    monkeypatch.setenv("OPENAI_BASE_URL", url if from_environment else server.url)
    assert compare(1, base_url=None if from_environment else url)["wins"] == 1
    assert server.requests[0].path == "/v1/chat/completions?api-version=2024-10-21&team=a%26b"
    assert server.requests[0].headers["api-key"] == KEY


def test_the_limit_can_be_sent_as_max_tokens(server, compare):
    compare(1, max_tokens=50, max_tokens_field="max_tokens")
    assert server.requests[0].body["max_tokens"] == 50 and "max_completion_tokens" not in server.requests[0].body
    server.answer = lambda request: error(400, param="max_completion_tokens")
    with pytest.raises(SRSError, match=r"judge\.max_tokens_field"):
        compare(2)


def prefer_shorter(request):
    return completion(request.verdict(*((9, 2) if request.first == "s" else (2, 9))))


def test_two_judges_of_one_name_share_no_verdict(server, compare):
    with JudgeServer(prefer_shorter) as other:
        assert [compare(3, at)["wins"] for at in (server, other, server, other)] == [3, 0, 3, 0]
    assert len(server.requests) == len(other.requests) == 3


def test_a_server_that_restarts_with_other_weights_is_asked_again(server, compare):
    server.root = "/models/a"
    assert compare()["wins"] == compare()["wins"] == 3 and len(server.requests) == 3
    server.root, server.answer = "/models/b", prefer_shorter
    assert compare()["wins"] == 0


def test_a_name_that_now_stands_for_another_model_keeps_none_of_its_verdicts(server, compare):
    server.answer = named("llama")
    compare(2)
    server.answer = lambda request: Reply(prefer_shorter(request).body | {"model": "qwen"})
    assert compare(3)["losses"] == compare(3)["losses"] == 3 and len(server.requests) == 5


def test_a_key_in_the_query_reaches_the_server_and_nothing_else(server, compare, tmp_path, caplog):
    secret, url = "s3cret/0123456789", f"{server.url}?key=s3cret%2F0123456789&api-version=1"
    server.answer = lambda request: completion(f"{request.path} {secret}\n{request.verdict(5, 5)}")
    with caplog.at_level(logging.INFO):
        compare(1, base_url=url)
        with pytest.raises(SRSError, match="no path") as caught:
            compare(1, base_url=url.replace("/v1", "/v2"))
    assert "key=s3cret" in server.requests[0].path and "HTTP Request" in caplog.text
    written = [path.read_text() for path in tmp_path.glob("*.json")]
    assert "s3cret" not in f"{written} {caplog.text} {caught.value} {server.settings(base_url=url)}"
    compare(1, base_url=url.replace("s3cret", "a-new-key"))
    assert len(server.requests) == 2  # the verdict is still this judge's
    assert without_secrets(url) == f"{server.url}?key=not-saved&api-version=1"
    with pytest.raises(SRSError, match=r"Give --judge\.base_url again"):
        compare(1, base_url=without_secrets(url))


@pytest.mark.parametrize("authorization", ["Authorization", "authorization"])
def test_openais_variables_reach_only_the_server_that_they_are_for(server, compare, monkeypatch, tiny, authorization):
    private = {"OPENAI_ORG_ID": "private-org", "OPENAI_PROJECT_ID": "private-project", "OPENAI_API_KEY": "private-key"}
    private["OPENAI_CUSTOM_HEADERS"] = f"X-Gateway: private-header\n{authorization}: Bearer private-token"
    for name, value in private.items():
        monkeypatch.setenv(name, value)
    with ModelServer(tiny.policy()) as vllm:
        Server(vllm.url).models()
    compare(1)
    assert "private" not in f"{vllm.headers[0]} {server.requests[0].headers}"
    monkeypatch.setenv("OPENAI_CUSTOM_HEADERS", "X-Gateway: private-header")
    monkeypatch.setenv("OPENAI_BASE_URL", server.url)
    compare(2, base_url=None)
    assert str(server.requests[1].headers).count("private") == 3


def test_a_redirect_carries_nothing_to_another_server(server, compare):
    with JudgeServer() as other, pytest.raises(SRSError, match="HTTP 307"):
        server.answer = lambda request: Reply({}, 307, {"Location": f"{other.url}/chat/completions"})
        compare(1, base_url=f"{server.url}?api-version=1")
    assert not other.requests
