"""`srs demo`: the paper's methods and Steer, each with and without SRS, under a sound reward and one with outliers."""

import io
import json
import logging
from contextlib import redirect_stdout
from pathlib import Path
from textwrap import fill

from srs_lightning.cli.commands import fit, runs
from srs_lightning.cli.config_files import shipped_configs
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.parsing import command, quiet_libraries
from srs_lightning.decoding.steer import Steer
from srs_lightning.demo import models
from srs_lightning.demo.equal_kl import strengths_at_equal_kl
from srs_lightning.demo.summary import shaping_verdicts, summary_table
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import require_within
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.methods import configured_methods
from srs_lightning.files import set_aside
from srs_lightning.heads.model_card import is_export_of
from srs_lightning.models.loading import deferred_loading
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.reading import read_prompts
from srs_lightning.reporting.render import terminal
from srs_lightning.reporting.render.page import write_report
from srs_lightning.results.own_files import write_own_file
from srs_lightning.results.run_folder import read_file
from srs_lightning.results.schema import Results

log = logging.getLogger(__name__)

_REWARDS = {"sentiment": "srs_lightning.demo.sentiment:sentiment", "preference": "srs_lightning.demo:preference"}
_ABOUT = {
    "sentiment": "VADER's sentiment, from -5 to 5, which likes cheerful words whether or not they help",
    "preference": "a small head on the policy's own layers, fitted on HH-RLHF's preferences",
}
_BUILT_IN = Path(__file__).parents[2] / "prompts" / "built_in"
_PROMPT_COUNTS = {"train": 128, "test": 24}
_WIDTH = 80


@command()
def demo(out: str = "runs/demo", max_new_tokens: int = 32, limit: int | None = None, reward: str = "sentiment") -> None:
    """Steer SmolLM2-135M-Instruct with the paper's methods and with Steer, and export the result, with no GPU or key.

    Args:
        out: The run's folder.
        max_new_tokens: The longest response.
        limit: Use only so many training prompts and so many test prompts.
        reward: sentiment, preference, or your own: a reward model, or a function as module:name.
    """
    quiet_libraries()
    require_within(1, max_new_tokens=max_new_tokens, limit=limit)
    models.download()
    folder, dtype = Path(out), models.fastest_dtype()
    settings = {
        "config": shipped_configs() / "demo.yaml",
        "policy": models.POLICY,
        "reward": _REWARDS.get(reward, reward),
        "embedder": models.EMBEDDER,
        "max_new_tokens": max_new_tokens,
        "policy_options.dtype": dtype,
        "reward_options.dtype": dtype if reward == "preference" else "null",
        "data.store": folder / "rollouts",
        "cache": folder / "cache",
    }
    if reward != "sentiment":  # it may be too slow to score every candidate and every prefix
        settings |= {"args.min_p": 0.1, "model.prefix_stride": "null"}
    for part, count in _PROMPT_COUNTS.items():
        questions = read_prompts(_BUILT_IN / f"questions-{part}.jsonl")
        open_ended = [row.text for row in questions if not (row.columns.get("kind") or row.columns.get("answers"))]
        rows = "".join(json.dumps({"prompt": text}) + "\n" for text in open_ended[:count][:limit])
        settings[f"data.{part}"] = write_own_file(folder, f"prompts/{part}.jsonl", rows)
    arguments = [f"--{key}={value}" for key, value in settings.items()]
    log.info("Part 1 of 2: the guides see the exact reward")
    exact = _fit_and_test(arguments, folder)
    log.info("Part 2 of 2: the guides see a reward with outliers, and learn from the same samples")
    outliers = _fit_and_test([*arguments, f"--config={shipped_configs() / 'demo-outliers.yaml'}"], folder / "outliers")
    report = write_report([folder, folder / "outliers"], folder)
    ending = _export(folder, exact.settings["steer"]["strength"], dtype)
    _print_summary({"exact": exact, "outliers": outliers}, _ABOUT.get(reward, reward))
    terminal.print_responses(folder, ["base", "steer"], 3)
    print(f"\nReport: {report}\n{ending}")


def _fit_and_test(arguments: list[str], folder: Path) -> Results:
    arguments = [*arguments, f"--out={folder}"]
    with redirect_stdout(io.StringIO()):  # their tables are in the report
        fit.fit(arguments)
        best = folder / "checkpoints" / "best.ckpt"
        arguments.append(f"--ckpt_path={best if best.exists() else best.with_name('last.ckpt')}")
        runs.test([*arguments, *_equal_kl_flags(arguments)])
    return read_file(folder, Results)


def _equal_kl_flags(arguments: list[str]) -> list[str]:
    """The flags that give each shaped method the strength at which it spends its unshaped one's KL."""
    cli = RunCLI("demo", "", arguments)
    run, (q_heads, steer_heads) = cli.experiment, runs.heads_in(cli.config.ckpt_path)
    test_prompts, _ = run.truncate_prompts(cli.datamodule.test_prompts)
    with cli.running():
        methods = configured_methods(run, q_heads, None, steer_heads)
        by_family = strengths_at_equal_kl(Evaluator(run, None, Ranks()), methods, test_prompts)
    run.release()
    return [f"--{family}.per_shaper={json.dumps(strengths)}" for family, strengths in by_family.items()]


def _print_summary(results: dict[str, Results], reward: str) -> None:
    about = (
        f"The reward is {reward}. ARGS and CD are the paper's methods, which rerank each token's candidates. Steer "
        "trains a small adapter instead. The srs- rows shape the reward first. Under outliers, 5% of the scores that "
        "a guide sees are wild, and the table gives the true reward."
    )
    print(f"\n{fill(about, _WIDTH)}")
    terminal.print_table(summary_table(results))
    print("\nSRS against the unshaped reward, at equal KL", *shaping_verdicts(results), sep="\n")
    print("So few prompts give wide intervals. docs/study.md repeats this on 300.")


def _export(folder: Path, strength: float, dtype: str) -> str:
    """Export the unshaped Steer head at the strength that was tested, and say how to load it."""
    head = Steer.from_checkpoint(folder / "checkpoints" / "last.ckpt", "vanilla").head.at(strength)
    if not is_export_of(head, folder / "model"):
        set_aside(folder, ["model"], "An earlier demo had other settings")
        if reason := head.config.validation.get("nothing_learned"):
            return fill(f"No model was exported, since Steer learned nothing: {reason}.", _WIDTH)
        with deferred_loading():
            policy = Policy(models.POLICY, dtype=dtype, device="cpu")
        Steer(head).export(policy, folder / "model")
    return (
        "The steered model needs neither the reward nor this package:\n"
        f"  transformers.pipeline('text-generation', {str(folder / 'model')!r})"
    )
