"""`srs demo`."""

from pathlib import Path

from srs_lightning.cli import fit, runs
from srs_lightning.cli.parsing import command, quiet_libraries
from srs_lightning.demo import models, prompts
from srs_lightning.errors import require_within
from srs_lightning.files import write_json_lines
from srs_lightning.reporting.terminal import print_responses


@command()
def demo(out: str = "runs/demo", max_new_tokens: int = 32, limit: int | None = None) -> None:
    """Run `srs fit` and `srs test` on SmolLM2-135M-Instruct, with no GPU, hub or key.

    Args:
        out: The run's folder.
        max_new_tokens: The longest response.
        limit: Use only so many training prompts and so many test prompts.
    """
    quiet_libraries()
    require_within(1, max_new_tokens=max_new_tokens, limit=limit)
    folder = Path(out)
    settings = {
        "config": "demo",
        "policy": models.policy_folder(),
        "reward": models.reward_folder(),
        "embedder": models.embedder_folder(),
        "out": folder,
        "max_new_tokens": max_new_tokens,
    }
    for part, questions in (("train", prompts.TRAIN), ("test", prompts.TEST)):
        settings[f"data.{part}"] = folder / "prompts" / f"{part}.jsonl"
        write_json_lines(folder / "prompts" / f"{part}.jsonl", [{"prompt": text} for text in questions[:limit]])
    arguments = [f"--{key}={value}" for key, value in settings.items()]
    fit.fit(arguments)
    runs.test([*arguments, f"--ckpt_path={folder / 'checkpoints' / 'last.ckpt'}"])
    print()
    print_responses(folder, ["base", "srs-args", "srs-cd"], 3)
    print("Coherence is by all-MiniLM-L6-v2, not SimCSE, and the reward is a small head on the policy's own layers.")
    print("A run this small has wide intervals: it shows that everything works, not which method is best.")
