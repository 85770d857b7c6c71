"""`srs steer`: `fit`, `export` and `test` in one command."""

import argparse
import logging
from pathlib import Path
from typing import NoReturn

import torch

from srs_lightning.cli.commands import fit, runs
from srs_lightning.cli.config_files import shipped_configs
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.messages import only_from
from srs_lightning.decoding.steer import Steer
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.methods import method_name
from srs_lightning.heads.export import require_free_folder
from srs_lightning.heads.lora import adapter_base
from srs_lightning.heads.model_card import is_export_of
from srs_lightning.heads.usage import how_to_serve
from srs_lightning.reporting.render import terminal

log = logging.getLogger(__name__)

_ABOUT = "Fit a Steer head for a wish, export the steered model, and test it. Run it again to resume."
_BUILT_IN = Path(__file__).parents[2] / "prompts" / "built_in"
_HELD_OUT = 0.15  # of a user's prompts, for validation and again for the test
_KEYS_OF_FIT = """\
the model and the wishes, which add up:
  --policy P            The language model: a hub id or a folder.
  --avoid PHRASES       A file with a phrase on each line, or '[delve, as an AI]'.
  --avoid_pattern RE    A regular expression to avoid. It may be repeated.
  --avoid_pattern_file FILE
                        A file with a regular expression on each line.
  --words N             The length to aim at.
  --reward R            A reward model's hub id or folder, or a function as module:name.

It also takes --config, and every other key that `srs fit --help` lists."""


def steer(arguments: list[str]) -> None:
    with only_from(__name__, "srs_lightning.training.steer", "srs_lightning.rewards.wishes"):
        _steer(arguments)


def _steer(arguments: list[str]) -> None:
    options, for_fit = _parser().parse_known_args(arguments)
    model = Path(options.out).expanduser()
    folder = Path(options.run).expanduser() if options.run else Path(f"{model.resolve()}-run")
    if folder.resolve().is_relative_to(model.resolve()):
        raise SRSError("--run must lie outside --out, which holds the model alone")
    configs = ["steer", *([] if torch.cuda.is_available() else ["steer-cpu"])]
    defaults = [f"--config={shipped_configs() / name}.yaml" for name in configs]
    given = [*for_fit, f"--out={folder}"]
    is_adapter = options.adapter == "true"
    # The config is printed by the next parse, which has the prompts in it.
    cli = RunCLI("steer", _ABOUT, [word for word in [*defaults, *given] if not word.startswith("--print_config")])
    arguments = [*defaults, *_prompt_defaults(cli, options.prompts), *given]
    run, checkpoint = cli.experiment, folder / "checkpoints" / "last.ckpt"
    if len(shapers := run.steer.names()) != 1:
        raise SRSError("one model comes from one head: steer.shapers must list exactly one shaper")
    has_its_form = (model / "adapter_config.json").exists() == is_adapter
    is_exported = checkpoint.exists() and is_export_of(Steer.from_checkpoint(checkpoint).head, model)
    if not (is_exported and has_its_form):  # otherwise `model` is from an earlier call of this very command
        require_free_folder(run.policy, model)

    if is_adapter:
        adapter_base(run.policy)  # refuses a base that takes no adapter, before the fit and not after it

    cli.change_data(arguments)
    log.info("Fitting %s toward %s", run.policy.name, run.guiding_reward.name)
    fit.fit_run(cli)
    guide = Steer.from_checkpoint(checkpoint)
    if reason := guide.head.config.validation.get("nothing_learned"):
        raise SRSError(f"nothing was learned, so nothing is exported: {reason}")
    if cli.trainer.is_global_zero and not is_export_of(guide.head, model):
        run.policy.release(keep_model=True)
        guide.export(run.policy, model, is_adapter)
        log.info("Exported at the strength %.2g to %s. Testing it", guide.strength, model)
    usage = how_to_serve(run.policy, guide.head, model) if cli.trainer.is_global_zero else None
    run.release()
    method = method_name(shapers[0], "steer")
    runs.test([*arguments, f"--ckpt_path={checkpoint}"], lambda out: terminal.print_before_and_after(out, method))
    if usage:
        print(f"{'Adapter' if is_adapter else 'Model'}: {model}\n\n{usage}")


def _prompt_defaults(cli: RunCLI, prompts: str | None) -> list[str]:
    """The `data` keys that say where the prompts come from. The user's own keys override them."""
    data = cli.datamodule
    if prompts is not None and data.has_training_data:
        raise SRSError("give --prompts or data.train, not both")
    keys: dict[str, object]
    if prompts is not None or data.sources["train"] is not None:
        limit = cli.config.data.train_limit or (4000 if torch.cuda.is_available() else 320)
        keys = {"train": prompts or data.sources["train"], "train_limit": limit}
        keys |= {"held_out": _HELD_OUT, "test_held_out": _HELD_OUT}
        log.info("Using the first %d prompts at most. --data.train_limit changes that", limit)
    else:
        kind = "openings" if cli.experiment.policy.chat.format == "raw" else "questions"
        parts = ["test"] if data.has_training_data else ["train", "validation", "test"]
        keys = {part: _BUILT_IN / f"{kind}-{part}.jsonl" for part in parts}
        log.info("Using the built-in %s. --prompts takes your own", kind)
    return [f"--data.{key}={value}" for key, value in keys.items()]


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise SRSError(message)


def _parser() -> argparse.ArgumentParser:
    parser = _Parser(
        "srs steer",
        description=_ABOUT,
        epilog=_KEYS_OF_FIT,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--prompts", help="Your own prompts: a file or a hub id. By default a built-in set is used.")
    parser.add_argument("--out", required=True, help="A new folder for the steered model.")
    parser.add_argument("--run", help="The folder for the samples, the checkpoint and the report. By default OUT-run.")
    parser.add_argument("--adapter", choices=["true", "false"], help="true writes a LoRA adapter, not a whole model.")
    return parser
