"""The `srs` command. It imports nothing heavy until it knows which subcommand is wanted."""

import argparse
import gc
import signal
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from pkgutil import resolve_name

from srs_lightning import __version__
from srs_lightning.cli.messages import is_first_rank, showing_messages
from srs_lightning.errors import is_interrupt, short_report

_COMMANDS = {
    "demo": ("demo:demo", "compare every method on a small real model, with no GPU or key"),
    "steer": ("steer:steer", "go from a wish to a steered model: fit, test and export"),
    "generate": ("generate:generate", "steer responses with ARGS, or with a checkpoint's Q head or Steer head"),
    "fit": ("fit:fit", "sample and score responses, then train Q heads and Steer heads"),
    "validate": ("runs:validate", "measure a checkpoint's Q heads on the validation responses"),
    "predict": ("runs:predict", "decode the test prompts with every method, and measure nothing"),
    "export": ("export:export", "merge a Steer head into the policy, for transformers or vLLM to load"),
    "test": ("runs:test", "decode with every method, measure, and write the report"),
    "sweep": ("runs:sweep", "choose strength, B, α and M on validation prompts"),
    "frontier": ("runs:frontier", "measure each method's reward against its divergence and its cost"),
    "agreement": ("runs:agreement", "measure how far reward models agree on the same responses"),
    "judge": ("judge:judge", "have a language model judge a finished run"),
    "report": ("report:report", "write the HTML report and the tables of one run or several"),
    "fit-reward": ("fit_reward:fit_reward", "fit a reward head on chosen and rejected replies"),
}


def main(arguments: Sequence[str] | None = None) -> int:
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    parser = argparse.ArgumentParser(
        prog="srs",
        description="Steer a frozen language model toward a reward, with Stackelberg Reward Shaping.",
        epilog="`srs COMMAND --help` lists a command's options.",
    )
    parser.add_argument("--version", action="version", version=f"srs-lightning {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")
    for name, (_, summary) in _COMMANDS.items():
        commands.add_parser(name, help=summary)
    command = parser.parse_args(arguments[:1] or ["--help"]).command

    # A user's module may be in the working folder, or beside a config: the parser enters its folder to read it.
    sys.path += [folder for folder in (str(Path.cwd()), "") if folder not in sys.path]
    on_interrupt = signal.getsignal(signal.SIGINT)
    try:
        with showing_messages():
            _imported(command)(arguments[1:])
    except BaseException as error:
        if is_interrupt(error):
            signal.signal(signal.SIGINT, on_interrupt)  # a Trainer ignores it from the first one on
            if is_first_rank():
                print("srs: interrupted. Finished work is kept", file=sys.stderr)
            return 130
        if isinstance(error, SystemExit) or (report := short_report(error)) is None:
            raise
        print(f"srs {command}: error: {report}", file=sys.stderr)
        return 1
    return 0


def _imported(command: str) -> Callable[[list[str]], None]:
    """Import a command with the garbage collector off, since it would take a sixth of the time and free little."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return resolve_name(f"{__name__}.commands.{_COMMANDS[command][0]}")
    finally:
        gc.freeze()  # so that later collections skip the libraries' objects
        if was_enabled:
            gc.enable()
