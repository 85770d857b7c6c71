"""The module names of earlier releases, which a config's `class_path` or a program may still use."""

import sys
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_PACKAGE = "srs_lightning."

# Each old module, and the modules that hold its names now.
MOVED = {
    "teamwork": ["ranks"],
    "models.attention": ["engine.attention"],
    "models.backbone": ["engine.backbone"],
    "models.batching": ["engine.batching"],
    "models.branching": ["engine.branching"],
    "models.packing": ["engine.packing"],
    "models.tree": ["engine.tree"],
    "models.rewards": ["rewards.reward", "rewards.functions", "rewards.sums", "rewards.noise"],
    "models.reward_model": ["rewards.classifier"],
    "models.q_head": ["heads.q", "heads.files"],
    "decoding.guides": ["decoding.guide", "decoding.candidates", "decoding.args", "decoding.cd", "decoding.best_of_n"],
    "decoding.logits_processor": ["integrations.logits_processor"],
    "evaluation.statistics": ["intervals"],
    "training.grpo": ["integrations.grpo"],
    "training.reward_head": ["rewards.head_fitting"],
}


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_ours = fullname.startswith(_PACKAGE) and fullname.removeprefix(_PACKAGE) in MOVED
        return ModuleSpec(fullname, self) if is_ours else None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix(_PACKAGE)]:
            names = vars(import_module(_PACKAGE + home))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_OldModules())
