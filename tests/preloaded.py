"""What the tests' child processes find imported. Frozen, it costs their garbage collections nothing."""

import gc
import importlib

for name in ("srs_lightning.cli.commands.steer", "transformers.models.llama.modeling_llama", "nltk", "pytest"):
    importlib.import_module(name)
gc.freeze()
