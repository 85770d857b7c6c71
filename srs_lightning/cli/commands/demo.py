"""`srs demo`."""

from pathlib import Path

from srs_lightning.cli.commands import fit, runs
from srs_lightning.cli.parsing import command, quiet_libraries
from srs_lightning.decoding.steer import Steer
from srs_lightning.demo import models, prompts
from srs_lightning.errors import require_within
from srs_lightning.files import set_aside, write_json_lines
from srs_lightning.heads.model_card import is_export_of
from srs_lightning.models.loading import deferred_loading
from srs_lightning.models.policy import Policy
from srs_lightning.reporting.render.terminal import print_responses

_ABOUT = {
    "sentiment": "The reward is VADER's sentiment, which likes cheerful words whether or not they help.",
    "preference": "The reward is a small head on the policy's own layers, fitted on HH-RLHF's preferences.",
}


@command()
def demo(out: str = "runs/demo", max_new_tokens: int = 32, limit: int | None = None, reward: str = "sentiment") -> None:
    """Steer SmolLM2-135M-Instruct with every method and export the result, with no GPU or key.

    Args:
        out: The run's folder.
        max_new_tokens: The longest response.
        limit: Use only so many training prompts and so many test prompts.
        reward: sentiment, preference, or your own: a reward model, or a function as module:name.
    """
    quiet_libraries()
    require_within(1, max_new_tokens=max_new_tokens, limit=limit)
    folder, dtype = Path(out), models.fastest_dtype()
    settings = {
        "config": "demo",
        "policy": models.policy_folder(),
        "reward": _reward(reward),
        "embedder": models.embedder_folder(),
        "out": folder,
        "max_new_tokens": max_new_tokens,
        "policy_options.dtype": dtype,
        "reward_options.dtype": dtype if reward == "preference" else "null",
    }
    for part, questions in (("train", prompts.TRAIN), ("test", prompts.TEST)):
        settings[f"data.{part}"] = folder / "prompts" / f"{part}.jsonl"
        write_json_lines(folder / "prompts" / f"{part}.jsonl", [{"prompt": text} for text in questions[:limit]])
    arguments = [f"--{key}={value}" for key, value in settings.items()]
    fit.fit(arguments)
    best = folder / "checkpoints" / "best.ckpt"
    checkpoint = best if best.exists() else best.with_name("last.ckpt")
    runs.test([*arguments, f"--ckpt_path={checkpoint}"])
    _export(Steer.from_checkpoint(checkpoint), dtype, folder)
    print_responses(folder, ["base", "steer"], 4)
    print(_ABOUT.get(reward, f"The reward is {reward}."), "Coherence is by all-MiniLM-L6-v2, not SimCSE.")
    print("A run this small has wide intervals: it shows what steering does, not which method is best.")
    print("\nThe steered model needs neither the reward nor this package:")
    print(f"  transformers.pipeline('text-generation', {str(folder / 'model')!r})")


def _reward(name: str) -> str | Path:
    if name == "preference":
        return models.reward_folder()
    return "srs_lightning.demo.sentiment:sentiment" if name == "sentiment" else name


def _export(guide: Steer, dtype: str, folder: Path) -> None:
    with deferred_loading():
        policy = Policy(models.policy_folder(), dtype=dtype, device="cpu")
    if not is_export_of(guide.head, folder / "model"):
        set_aside(folder, ["model"], "An earlier demo had other settings")
        guide.export(policy, folder / "model")
