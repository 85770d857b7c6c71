"""The peak memory of a whole `srs fit` of Steer, at two numbers of prompts."""

import os
import subprocess
import sys
import tempfile

from jsonargparse import auto_cli
from measuring import machine, table


def benchmark(train: str, policy: str = "distilbert/distilgpt2", prompts: int = 64, tokens: int = 20) -> None:
    """Print the peak resident memory on the host, with the model and the libraries in it.

    Args:
        train: A file with at least ten times `prompts`.
        policy: The language model.
        prompts: How many the smaller fit trains on.
        tokens: The length of a response.
    """
    print(machine())
    peaks = {}
    for count in (prompts, 10 * prompts):
        with tempfile.TemporaryDirectory() as out:
            keys = {"config": "steer", "policy": policy, "reward": "srs_lightning.demo.sentiment:sentiment", "out": out}
            keys |= {"data.train": train, "data.train_limit": count + 16, "data.held_out": 16, "data.samples": 4}
            keys |= {"max_new_tokens": tokens, "steer.strength": 1, "embedder": "null"}
            command = [sys.executable, "-m", "srs_lightning", "fit", *(f"--{key}={each}" for key, each in keys.items())]
            _, status, usage = os.wait4(subprocess.Popen(command, stdout=sys.stderr).pid, 0)
        if status:
            sys.exit("The fit failed")
        peaks[count] = usage.ru_maxrss / 1024
    table(
        ["prompts", "MiB", "ratio"],
        ([str(n), f"{peak:.0f}", f"{peak / peaks[prompts]:.2f}"] for n, peak in peaks.items()),
    )


if __name__ == "__main__":
    auto_cli(benchmark)
