"""Shows that an epoch's memory stays flat and its time linear when the store grows tenfold.

    python scripts/benchmarks/store.py

The stores hold random states of an 8B model's width, and are trained on through the real DataModule and Trainer.
"""

import logging
import tempfile
import warnings
from pathlib import Path

import torch
from jsonargparse import auto_cli
from lightning import Trainer
from measuring import now, watching_memory
from transformers import AutoConfig, AutoModelForCausalLM, AutoTokenizer

from srs_lightning import FunctionReward, Generation, Policy
from srs_lightning.cli.parsing import quiet_libraries
from srs_lightning.demo.models import policy_folder
from srs_lightning.models.loading import deferred_loading
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.sources import Sampled
from srs_lightning.training.q.module import QModule


def benchmark(prompts: int = 32, width: int = 4096, tokens: int = 128) -> None:
    """Print the time and peak memory of an epoch at two sizes.

    Args:
        prompts: The size of the smaller store, at 10 responses a prompt.
        width: The width of a hidden state.
        tokens: The length of a response.
    """
    quiet_libraries()
    warnings.simplefilter("ignore")
    logging.getLogger("lightning.pytorch").setLevel(logging.ERROR)
    states = torch.randn(tokens, width).bfloat16()
    Sampled.responses = lambda self, asked: [
        [Generation("x" * i, [0] * tokens, states=states) for i in range(10)] for _ in asked
    ]
    print("| prompts | GB on disk | seconds an epoch | peak MB added |\n|--:|--:|--:|--:|")
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch)
        config = AutoConfig.for_model("llama", hidden_size=width, num_hidden_layers=0, vocab_size=8)
        AutoModelForCausalLM.from_config(config).save_pretrained(folder)
        AutoTokenizer.from_pretrained(policy_folder()).save_pretrained(folder)
        for count, is_warm_up in ((prompts, True), (prompts, False), (10 * prompts, False)):
            (folder / "prompts.txt").write_text("".join(f"Question {index}?\n" for index in range(count)))
            with deferred_loading():
                reward = FunctionReward(lambda asked, responses: list(map(len, responses)))
                run = Experiment(Policy(folder), reward, folder / str(count), tokens)
            data = RolloutDataModule(run, str(folder / "prompts.txt"), held_out=0)
            data.setup("fit")
            quiet = dict.fromkeys(
                ["logger", "enable_checkpointing", "enable_progress_bar", "enable_model_summary"], False
            )
            with watching_memory() as epoch:
                start = now()
                Trainer(max_epochs=1, devices=1, **quiet).fit(QModule([16]), datamodule=data)
                seconds = now() - start
            size = sum(path.stat().st_size for path in run.out.rglob("*.safetensors")) / 1e9
            if not is_warm_up:
                print(f"| {count} | {size:.2f} | {seconds:.1f} | {epoch.megabytes:,.0f} |")


if __name__ == "__main__":
    auto_cli(benchmark)
