"""Times our decoder beside its peers and the usual baselines, and prints the tables of docs/performance.md.

    python scripts/benchmarks/decoding.py --prompts shp_prompts.jsonl --vllm_python .venv-vllm/bin/python

It uses a GPU if there is one. Run nothing else beside it.
"""

from typing import Literal, get_args

import against_transformers
import guides
import peers
import torch
from jsonargparse import auto_cli
from measuring import machine
from workload import Workload

from srs_lightning import read_prompts
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.demo.models import fastest_dtype, policy_folder

Part = Literal["peers", "pruning", "steps", "uneven", "agreement"]


def benchmark(
    prompts: str,
    vllm_python: str | None = None,
    parts: tuple[Part, ...] = get_args(Part),
    model: str | None = None,
    dtype: str | None = None,
    batch: int = 16,
    context: int = 130,
    new_tokens: int = 64,
    rounds: int = 5,
    min_p: float = 0.1,
    eager: bool = True,
) -> None:
    """Print the timings and their ratios as Markdown.

    Args:
        prompts: Long, uneven prompts, such as SHP's. The even ones are cut from these.
        vllm_python: The Python of an environment that has vLLM.
        parts: Which tables to make.
        model: A Llama-like model with a ChatML template. By default the demo's SmolLM2-135M-Instruct.
        dtype: For the tables that are not in float32. By default bfloat16 if the hardware has it.
        batch: How many prompts are decoded together.
        context: The length of the even prompts.
        new_tokens: The length of a response.
        rounds: How many runs each median is of.
        min_p: The setting of pruning.
        eager: Whether vLLM's eager mode runs too. Its faster mode counts.
    """
    quiet_libraries()
    folder, dtype = model or str(policy_folder()), dtype or fastest_dtype()
    work = Workload(folder, read_prompts(prompts), dtype, batch, context, new_tokens, rounds)
    tables = {
        "peers": lambda work: peers.compare(work, vllm_python, eager),
        "pruning": lambda work: guides.pruning(work, min_p),
        "steps": guides.steps,
        "uneven": guides.uneven,
        "agreement": against_transformers.agreement,
    }
    print(f"{machine()}. Medians of {rounds}.", flush=True)
    with torch.no_grad():
        for part in parts:
            tables[part](work)


if __name__ == "__main__":
    auto_cli(benchmark, as_positional=False)
