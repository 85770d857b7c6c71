"""How much of an export's gain survives in Ollama, in 16 bits and quantised. It starts the `ollama` on the PATH.

The base goes through the export's own Modelfile, so the two differ in the output layer alone.
"""

import shutil
import sys
import tempfile
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
from huggingface_hub import snapshot_download
from jsonargparse import auto_cli
from measuring import table

from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.files import read_json_lines
from srs_lightning.results.intervals import mean_interval

sys.path.append(str(Path(__file__).parents[2] / "tests"))
from runtimes import Ollama

AT_ONCE = 8


def benchmark(run: Path, model: Path) -> None:
    """Print the gains as Markdown, with 95% intervals.

    Args:
        run: A tested run of a chat model from the hub, with the method `steer`.
        model: Its export.
    """
    experiment = RunCLI("test", "", [f"--config={run}/config.yaml"]).experiment
    tested = [list(read_json_lines(run / f"generations/{method}.jsonl")) for method in ("base", "steer")]
    prompts = [row["prompt"] for row in tested[0]]
    before, after = (np.array([row["reward"] for row in rows]) for rows in tested)
    gains = {"srs test": after - before}
    with tempfile.TemporaryDirectory() as folder:
        home, base = Path(folder), Path(folder, "base")
        shutil.copytree(snapshot_download(experiment.policy.name, allow_patterns=["*.json", "*.safetensors"]), base)
        shutil.copy(model / "Modelfile", base)
        server = Ollama(home)
        server.environment["OLLAMA_NUM_PARALLEL"] = str(AT_ONCE)

        def ask(prompt: str) -> str:
            reply = server.chat("model", [{"role": "user", "content": prompt}], experiment.max_new_tokens)
            return reply["message"]["content"]

        def rewards(source: Path, *options: str) -> np.ndarray:
            server.create("model", source, *options)
            with ThreadPoolExecutor(AT_ONCE) as pool:
                return experiment.reward.score(prompts, list(pool.map(ask, prompts))).numpy()

        with server.serve():
            for name, options in {"16 bits": [], "q8_0": ["-q", "q8_0"], "q4_K_M": ["-q", "q4_K_M"]}.items():
                gains[f"Ollama, {name}"] = rewards(model, *options) - rewards(base, *options)
    found = {name: mean_interval(each) for name, each in gains.items()}
    whole = found["srs test"].mean
    rows = [
        [name, f"{g.mean:+.2f} [{g.low:+.2f}, {g.high:+.2f}]", f"{g.mean / whole:.0%}"] for name, g in found.items()
    ]
    table([f"{len(prompts)} prompts", "gain", "share"], rows)


if __name__ == "__main__":
    auto_cli(benchmark)
