"""The module and attribute names of earlier releases, which a config's `class_path` or a program may still use."""

import sys
from collections.abc import Callable
from importlib import import_module
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, TypeVar

_PACKAGE = "srs_lightning."

Class = TypeVar("Class", bound=type)

# Each old module, and the modules that hold its names now.
MOVED = {
    "cli.demo": ["cli.commands.demo"],
    "cli.export": ["cli.commands.export"],
    "cli.failures": ["errors"],
    "cli.finished_runs": ["cli.commands.finished_runs"],
    "cli.fit": ["cli.commands.fit"],
    "cli.fit_reward": ["cli.commands.fit_reward"],
    "cli.generate": ["cli.commands.generate"],
    "cli.lifeline": ["distributed.watchdog"],
    "cli.runs": ["cli.commands.runs"],
    "cli.slurm": ["distributed.slurm"],
    "decoding.guides": ["decoding.guide", "decoding.candidates", "decoding.args", "decoding.cd", "decoding.best_of_n"],
    "decoding.logits_processor": ["integrations.logits_processor"],
    "decoding.picking": ["decoding.token_sampler"],
    "decoding.writing": ["decoding.sequences"],
    "engine.lean": ["engine.fast_llama"],
    "engine.own_state": ["engine.native_cache"],
    "engine.packing": ["engine.prepacking"],
    "evaluation.agreement": ["evaluation.studies.agreement"],
    "evaluation.budgets": ["evaluation.calibration", "rollouts.held_out"],
    "evaluation.cases": ["evaluation.studies.conditions"],
    "evaluation.choices": ["evaluation.selection"],
    "evaluation.coherence": ["models.embedder"],
    "evaluation.cost": ["evaluation.metrics.cost"],
    "evaluation.curves": ["evaluation.studies.curves"],
    "evaluation.fitting": ["evaluation.studies.fitting"],
    "evaluation.frontier": ["evaluation.studies.frontier"],
    "evaluation.frontier_settings": ["evaluation.studies.frontier_settings"],
    "evaluation.grid": ["evaluation.studies.grid"],
    "evaluation.journal": ["evaluation.cache"],
    "evaluation.openings": ["evaluation.metrics.openings"],
    "evaluation.statistics": ["results.intervals"],
    "evaluation.sweep": ["evaluation.studies.sweep"],
    "intervals": ["results.intervals"],
    "models.attention": ["engine.attention"],
    "models.backbone": ["engine.backbone"],
    "models.batching": ["engine.batching"],
    "models.branching": ["engine.branching"],
    "models.packing": ["engine.prepacking"],
    "models.q_head": ["heads.q", "heads.files"],
    "models.reward_model": ["rewards.classifier"],
    "models.rewards": ["rewards.reward", "rewards.functions", "rewards.sums", "rewards.noise"],
    "models.tree": ["engine.tree"],
    "prompts.arrow_data": ["prompts.formats.arrow"],
    "prompts.cells": ["prompts.layouts.cells"],
    "prompts.companions": ["prompts.layouts.context_columns"],
    "prompts.json_files": ["prompts.formats.json_files"],
    "prompts.limits": ["prompts.formats.limits"],
    "prompts.pairs": ["prompts.layouts.pairs"],
    "prompts.responses": ["prompts.layouts.responses"],
    "prompts.sources": ["prompts.formats.sources"],
    "prompts.tables": ["prompts.formats.tables"],
    "prompts.text_files": ["prompts.formats.text_files"],
    "ranks": ["distributed.collectives", "distributed.failures", "distributed.folder_lock"],
    "reporting.advice": ["reporting.sections.advice"],
    "reporting.curves": ["reporting.sections.curves"],
    "reporting.drawing": ["reporting.render.drawing"],
    "reporting.exports": ["reporting.render.exports"],
    "reporting.findings": ["reporting.sections.findings"],
    "reporting.frontier": ["reporting.sections.frontier"],
    "reporting.frontier_plots": ["reporting.sections.frontier_plots"],
    "reporting.names": ["results.names"],
    "reporting.page": ["reporting.render.page"],
    "reporting.parsing": ["results.schema"],
    "reporting.plots": ["reporting.sections.plots"],
    "reporting.records": ["results.schema"],
    "reporting.responses": ["reporting.sections.responses"],
    "reporting.run": ["results.run_folder"],
    "reporting.table": ["reporting.render.table"],
    "reporting.tables": ["reporting.sections.tables"],
    "reporting.terminal": ["reporting.render.terminal"],
    "reporting.text": ["results.text"],
    "teamwork": ["distributed.collectives"],
    "training.grpo": ["integrations.grpo"],
    "training.module": ["training.q.module"],
    "training.one_pass": [],
    "training.one_pass.matrix": ["training.steer.matrix"],
    "training.one_pass.module": ["training.steer.module"],
    "training.one_pass.steps": ["rollouts.steps"],
    "training.one_pass.teacher": ["training.steer.critic"],
    "training.ordering": ["training.pairwise_accuracy"],
    "training.reward_head": ["rewards.head_fitting"],
    "training.steering": ["training.steer.fitting"],
    "training.targets": ["training.q.targets"],
}


class _OldModules(MetaPathFinder, Loader):
    def find_spec(self, fullname: str, path: Any = None, target: Any = None) -> ModuleSpec | None:
        is_ours = fullname.startswith(_PACKAGE) and fullname.removeprefix(_PACKAGE) in MOVED
        return ModuleSpec(fullname, self, is_package=True) if is_ours else None

    def exec_module(self, module: ModuleType) -> None:
        for home in MOVED[module.__name__.removeprefix(_PACKAGE)]:
            names = vars(import_module(_PACKAGE + home))
            vars(module).update({name: value for name, value in names.items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_OldModules())


class _Alias:
    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: type) -> Any:
        return getattr(owner, self._name, self) if instance is None else getattr(instance, self._name)


def renamed(**new_names: str) -> Callable[[Class], Class]:
    """A class decorator that keeps released attribute names working: `@renamed(old="new")`."""

    def add_aliases(cls: Class) -> Class:
        for old, new in new_names.items():
            setattr(cls, old, _Alias(new))
        return cls

    return add_aliases
