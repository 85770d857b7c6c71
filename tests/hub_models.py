"""Real models from the hub. Tests run offline, so that a model which no test asked for is never downloaded."""

import os
import subprocess
import sys
from functools import cache
from pathlib import Path

SMOLLM2 = "HuggingFaceTB/SmolLM2-135M-Instruct"
MINILM = "sentence-transformers/all-MiniLM-L6-v2"

_DOWNLOAD = """
import sys
from huggingface_hub import snapshot_download

wanted = ["*.json", "*.txt", "*.jinja", "*.model", "model.safetensors", "README.md"]
print(snapshot_download(sys.argv[1], allow_patterns=wanted, ignore_patterns=["onnx/*", "runs/*", "coreml/*"]))
"""


@cache
def download(name):
    """The model's folder in the hub's cache. From then on it also loads by name, here and in subprocesses."""
    online = {key: value for key, value in os.environ.items() if key != "HF_HUB_OFFLINE"}
    fetched = subprocess.run([sys.executable, "-c", _DOWNLOAD, name], env=online, capture_output=True, text=True)
    assert fetched.returncode == 0, fetched.stderr
    return Path(fetched.stdout.splitlines()[-1])
