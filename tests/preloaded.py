"""What the tests' child processes find ready: the imports, and the parsers of the commands that they run most."""

import gc
import importlib
from contextlib import ExitStack, suppress

from runs import sharing_work, without_drawing

from srs_lightning import SRSError
from srs_lightning.cli.lightning_cli import RunCLI

for name in ("srs_lightning.cli.commands.steer", "transformers.models.llama.modeling_llama", "nltk", "pytest"):
    importlib.import_module(name)

PATCHES = ExitStack()  # never closed
PATCHES.enter_context(sharing_work())
PATCHES.enter_context(without_drawing())
for command in ("fit", "test"):
    with suppress(SRSError):
        RunCLI(command, "", ["--no_such_flag"])

gc.freeze()  # so that the children's garbage collections skip all of this
