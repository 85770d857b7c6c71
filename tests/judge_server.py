"""An OpenAI-compatible server on loopback, for the real client to talk to.

with JudgeServer() as server:
    monkeypatch.setenv(KEY_ENV, KEY)
    judge_run(run, server.settings())   # or pass server.url, MODEL and KEY_ENV as flags
"""

import json
import re
import threading
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

from srs_lightning.evaluation.judge.settings import JudgeSettings

MODEL = "mock-judge"
KEY_ENV = "SRS_TEST_JUDGE_KEY"
KEY = "made-up-key-0123456789"


@dataclass
class Request:
    """A request's body, and the question in it as a judge that obeys the protocol would read it."""

    body: dict
    path: str = ""
    headers: dict = field(default_factory=dict)

    def __post_init__(self):
        self.roles = [message["role"] for message in self.body["messages"]]
        self.system, self.user = (self.body["messages"][index]["content"] for index in (0, -1))
        self.code = re.search(r"VERDICT (\w+): <score", self.system)[1]
        self.prompt, self.first, self.second = map(self._section, ("PROMPT", "RESPONSE 1", "RESPONSE 2"))

    def _section(self, name):
        return re.search(rf"\[BEGIN {name} {self.code}]\n(.*?)\n\[END {name} {self.code}]", self.user, re.DOTALL)[1]

    def verdict(self, first, second):
        return f"I weighed 2 responses.\nVERDICT {self.code}: {first}, {second}"


@dataclass
class Reply:
    body: dict | bytes
    status: int = 200
    headers: dict = field(default_factory=dict)


def completion(content, finish_reason="stop", refusal=None):
    message = {"role": "assistant", "content": content, "refusal": refusal}
    choices = [{"index": 0, "message": message, "finish_reason": finish_reason}]
    return Reply(
        {"object": "chat.completion", "choices": choices, "usage": {"prompt_tokens": 100, "completion_tokens": 7}}
    )


def error(status, message="it went wrong", **details):
    return Reply({"error": {"message": message, **details}}, status, {"retry-after-ms": "1"})


def prefer_longer(request):
    first, second = len(request.first), len(request.second)
    return completion(request.verdict(5 + (first > second), 5 + (second > first)))


class JudgeServer(ThreadingHTTPServer):
    """Replies with `answer(request)`, after checking the key and the model. `requests` lists all that came."""

    request_queue_size = 64

    def __init__(self, answer=prefer_longer):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.answer = answer
        self.requests = []
        self.root = None  # where it says that it loaded the model from
        self.url = f"http://127.0.0.1:{self.server_port}/v1"

    def settings(self, **changes):
        return JudgeSettings(**{"base_url": self.url, "model": MODEL, "api_key_env": KEY_ENV, "retries": 0, **changes})

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *exception):
        self.shutdown()
        self.server_close()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self._send(Reply({"data": [{"id": MODEL, "root": self.server.root}]}))

    def do_POST(self):
        request = Request(json.loads(self.rfile.read(int(self.headers["Content-Length"]))), self.path, self.headers)
        self.server.requests.append(request)
        if self.headers["Authorization"] != f"Bearer {KEY}":
            reply = error(401, f"Incorrect key: {self.headers['Authorization']}")
        elif not self.path.partition("?")[0].endswith("/v1/chat/completions"):
            reply = error(404, f"There is no path {self.path}")
        elif not request.body["model"].startswith(MODEL):
            reply = error(404, f"There is no model {request.body['model']}", code="model_not_found")
        else:
            reply = self.server.answer(request)
        self._send(reply)

    def _send(self, reply):
        body = reply.body if isinstance(reply.body, bytes) else json.dumps(reply.body).encode()
        try:
            self.send_response(reply.status)
            for name, value in {
                "Content-Type": "application/json",
                "Content-Length": len(body),
                **reply.headers,
            }.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body)
        except ConnectionError:  # the client timed out or was killed
            self.close_connection = True

    def log_message(self, *args):
        pass
