"""The real vLLM and Ollama, each on a free port of loopback."""

import json
import os
import signal
import socket
import subprocess
import time
import urllib.request
from contextlib import contextmanager, suppress
from pathlib import Path

ONE_THREAD = {"num_thread": 1}


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextmanager
def running(command, log, ready, environment=None):
    with log.open("w") as file:
        process = subprocess.Popen(command, stdout=file, stderr=file, env=environment, start_new_session=True)
    try:
        while ready not in log.read_text():
            assert process.poll() is None, log.read_text()[-3000:]
            time.sleep(1)
        yield
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


@contextmanager
def serving(model, log, *options):
    """vLLM's address."""
    port = free_port()
    command = [Path(__file__).parents[1] / "scripts/vllm", model, f"--port={port}", "--max-model-len=512", *options]
    with running(command, log, "Application startup complete"):
        yield f"http://127.0.0.1:{port}/v1"


class Ollama:
    """The `ollama` on the PATH, with a home of its own."""

    def __init__(self, home):
        self.home, self.host = home, f"127.0.0.1:{free_port()}"
        own = {"HOME": str(home), "OLLAMA_MODELS": str(home / "models"), "OLLAMA_HOST": self.host}
        self.environment = os.environ | own | {"OLLAMA_NO_CLOUD": "1", "OLLAMA_MAX_LOADED_MODELS": "1"}

    def serve(self):
        return running(["ollama", "serve"], self.home / "ollama.log", "Listening on", self.environment)

    def create(self, name, folder, *options):
        command = ["ollama", "create", name, "-f", folder / "Modelfile", *options]
        made = subprocess.run(command, env=self.environment, capture_output=True, text=True)
        assert made.returncode == 0, made.stderr[-300:]

    def post(self, path, **body):
        request = urllib.request.Request(
            f"http://{self.host}/api/{path}", json.dumps(body | {"stream": False}).encode()
        )
        with urllib.request.build_opener(urllib.request.ProxyHandler({})).open(request) as response:
            return json.load(response)

    def chat(self, name, messages, tokens, **more):
        return self.post("chat", model=name, messages=messages, options=ONE_THREAD | {"num_predict": tokens}, **more)
