"""The LightningCLI that builds a run from its config, for `fit`, `validate`, `test`, `predict` and the studies."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from copy import deepcopy
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
import yaml
from jsonargparse import Namespace
from jsonargparse import Path as ConfigPath
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI, instantiate_class

from srs_lightning.cli.config import TRAINER_DEFAULTS, add_configuration, experiment_of
from srs_lightning.cli.config_files import (
    as_yaml,
    config_text,
    normalised_arguments,
    normalised_config,
    without_secret_addresses,
)
from srs_lightning.cli.parsing import Parser, quiet_libraries
from srs_lightning.cli.precedence import clear_overrides, defaults_beneath, learning_rate_flag
from srs_lightning.cli.trainers import (
    quiet_lightning,
    refusing_in_one_line,
    require_supported_strategy,
    trainer_options,
)
from srs_lightning.distributed.folder_lock import owning
from srs_lightning.distributed.slurm import requeueing
from srs_lightning.distributed.watchdog import watchdog
from srs_lightning.errors import SRSError, first_line
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.models.embedder import Embedder
from srs_lightning.models.loading import deferred_loading
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.training.checkpoints import find_checkpoint
from srs_lightning.training.q.module import QModule

log = logging.getLogger(__name__)


class _RunParser(Parser, LightningArgumentParser):
    def parse_path(self, path: Any, *arguments: Any, **options: Any) -> Any:
        """Read a config in any encoding. The parser's own method knows only the locale's."""
        file = ConfigPath(path, mode="fr")
        with file.relative_path_context():
            return self.parse_string(config_text(Path(file.absolute)), str(path), *arguments, **options)

    def parse_string(self, content: str, path: Any = "", *arguments: Any, **options: Any) -> Any:
        keys = self.typed_keys()
        sections = {key.partition(".")[0] for key in keys} - set(keys)  # `proxy` has a `proxy.help`, but takes a value
        content = normalised_config(content, {*sections, "model"}, str(path) or "the config")
        return super().parse_string(content, path, *arguments, **options)

    def dump(self, config: Any, *arguments: Any, **options: Any) -> str:
        """What `--print_config` shows."""
        return as_yaml(self.as_dict(config, *arguments, **options))

    def as_dict(self, config: Any, *arguments: Any, **options: Any) -> dict[str, Any]:
        """The config as plain values, without secrets. Every config that is saved or printed comes from here."""
        return without_secret_addresses(yaml.safe_load(super().dump(config, *arguments, **options)))


class RunCLI(LightningCLI):
    """Parses and checks everything, and loads no weights.

    Args:
        name: The command.
        description: Its help.
        arguments: The words after it.
        switches: Its further flags, with their help. They are no part of the saved config.
    """

    parser: _RunParser

    def __init__(
        self, name: str, description: str, arguments: list[str], switches: dict[str, str] | None = None
    ) -> None:
        quiet_libraries()
        quiet_lightning()
        self._is_fit, self._switches = name in ("fit", "steer"), switches or {}
        # The keys that were given as flags, and not in a config.
        self._flags = {word[2:].split("=")[0].replace(".init_args.", ".") for word in arguments if word[:2] == "--"}
        super().__init__(
            QModule,
            RolloutDataModule,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=_RunParser,
            parser_kwargs={"prog": f"srs {name}", "description": description, "usage": "%(prog)s [options]"},
            args=arguments,
            run=False,
            load_from_checkpoint_support=False,  # its checkpoints would name classes to import
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, text in self._switches.items():
            parser.add_argument(f"--{name}", action="store_true", help=text)
        add_configuration(parser)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Parse the arguments over a checkpoint's settings. Lightning would let the checkpoint override the flags."""
        words = normalised_arguments(args)
        given = self._given_in(words)
        if checkpoint := self._checkpoint_in(given):
            saved = read_checkpoint(checkpoint)["srs"].get("defaults", {})
            words.insert(0, f"--config={yaml.safe_dump(defaults_beneath(given, saved, self._is_fit))}")
            given = self._given_in(words)
        # Named first, a subclass has its arguments completed by its own defaults and not by QModule's.
        model = given.get("model.class_path", "srs_lightning.QModule")
        self.config = parser.parse_args([f"--model={model}", *words, *learning_rate_flag(given, self._flags)])
        self.config.ckpt_path = checkpoint and str(checkpoint)

    def _given_in(self, words: list[str]) -> Namespace:
        """Only the values that these arguments set, with no defaults."""
        return self.parser.parse_args([word for word in words if not word.startswith("--print_config")], defaults=False)

    def _checkpoint_in(self, given: Namespace) -> str | Path | None:
        path = given.get("ckpt_path")
        if self._is_fit and "ckpt_path" not in self._flags and path is not None:
            log.info("The config's ckpt_path is for `srs test`. To train on from a checkpoint, give --ckpt_path")
            return None
        if path in ("best", "last"):
            out = Path(given.get("out", self.parser.get_default("out")))
            return find_checkpoint(out, path, may_be_missing=self._is_fit and path == "last")
        return path

    def before_instantiate_classes(self) -> None:
        config = self.config
        if config.policy is None:
            raise SRSError("--policy is required")
        for key in ("reward", "proxy"):  # a flag whose class_path is faulty would pass for a model's name
            if isinstance(config[key], str) and config[key].startswith("{"):
                self.parser.parse_string(f"{key}: {config[key]}")
        for family in ("args", "cd", "steer", "soft"):
            flagged = {flag.split(".")[1] for flag in self._flags if flag.startswith(f"{family}.")}
            clear_overrides(family, config[family], flagged)
        if config.lr_scheduler and not config.optimizer:
            raise SRSError("--lr_scheduler needs an --optimizer, such as Adam")

    def instantiate_classes(self) -> None:
        with deferred_loading():
            self.config_init = self.parser.instantiate(self.config)
            self.experiment = experiment_of(self.config_init)
        self.evaluation_options = dict(self.config_init.evaluation)
        self.model = self.with_optimizer(self.config_init.model)
        self.datamodule = self.new_data(self.experiment)
        self.new_trainer([])

    def change_data(self, arguments: list[str]) -> None:
        """Take the `data` keys from these arguments instead. The models are not looked up again."""
        config = self.config
        self.parse_arguments(self.parser, arguments)
        config.data = self.config_init.data = self.config.data
        self.config = config
        vars(self).pop("_resolved", None)
        self.datamodule = self.new_data(self.experiment)

    def resolved(self) -> dict[str, Any]:
        """The configuration that repeats this run. A fit's names no checkpoint, since a later test would take that."""
        return deepcopy(self._resolved)

    @cached_property
    def _resolved(self) -> dict[str, Any]:
        """Cached, since the parser takes about as long to dump a config as to parse it."""
        config = self.parser.as_dict(self.config, skip_unset=False, skip_validation=True)
        config = {key: value for key, value in config.items() if key not in self._switches}
        return config | ({"ckpt_path": None} if self._is_fit else {})

    def resolved_text(self) -> str:
        return as_yaml(self._resolved)

    def embedder(self) -> Embedder | None:
        try:
            return None if self.config.embedder is None else Embedder(self.config.embedder)
        except SRSError as error:
            raise SRSError(f"{error}. `--embedder null` leaves coherence out") from None

    def guard_embedder(self) -> Embedder | None:
        """The embedder for Steer's guard on relevance, which can do without one."""
        if not self.experiment.steer.shapers or "relevance" not in self.experiment.steer.guards:
            return None
        try:
            return self.embedder()
        except SRSError as error:
            log.warning("Steer measures relevance by shared words, since %s", error)
            return None

    def new_data(self, run: Experiment) -> RolloutDataModule:
        return RolloutDataModule(run, **self.config_init.data)

    def new_module(self) -> QModule:
        return self.with_optimizer(self._instantiate_again("model"))

    def with_optimizer(self, module: Any) -> Any:
        """Have `module` use `--optimizer` and `--lr_scheduler`. Lightning would build them before it has weights."""
        optimizer_config, scheduler_config = self.config_init.optimizer, self.config_init.lr_scheduler

        def configure_optimizers(owner: LightningModule = module) -> Any:
            trainable = [parameter for parameter in owner.parameters() if parameter.requires_grad]
            optimizer = instantiate_class(trainable, optimizer_config)
            scheduler = instantiate_class(optimizer, scheduler_config) if scheduler_config else None
            return self.configure_optimizers(module, optimizer, scheduler)

        if optimizer_config:
            try:  # on a stand-in, so that a bad value is refused before anything is sampled
                configure_optimizers(torch.nn.Linear(1, 1, bias=False))  # type: ignore[arg-type]
            except (TypeError, ValueError) as error:
                raise SRSError(f"optimizer or lr_scheduler: {first_line(error)}") from None
            module.configure_optimizers = configure_optimizers
        return module

    def new_trainer(self, callbacks: list[Callback], /, training: bool = False, **overrides: Any) -> Trainer:
        """A Trainer with the user's options. Its callbacks are new, and so carry no state from an earlier one."""
        options = dict(self.config_init.trainer) | {"callbacks": self._instantiate_again("trainer.callbacks")}
        options = trainer_options(options | overrides, self.experiment.out, callbacks, training)
        try:
            self.trainer = self.instantiate_trainer(**options)
        except (MisconfigurationException, ValueError, TypeError, RuntimeError, ImportError) as error:
            raise SRSError(f"trainer: {first_line(error)}") from None
        require_supported_strategy(self.trainer)
        self.experiment.place(self.trainer.strategy.root_device)
        return self.trainer

    @contextmanager
    def running(self) -> Iterator[None]:
        """Start the ranks, own the run's folder, and end all ranks if one fails."""
        trainer = self.trainer
        with (
            requeueing(trainer),
            watchdog(trainer),
            owning(self.experiment.out) if trainer.is_global_zero else nullcontext(),
            refusing_in_one_line(),
        ):
            yield

    def _instantiate_again(self, key: str) -> Any:
        """New objects for one key of the config."""
        return self.parser.instantiate(Namespace({key: self.config[key]}), instantiate_groups=False)[key]
