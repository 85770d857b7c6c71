"""The LightningCLI that builds a run from its config, for `fit`, `validate`, `test`, `predict` and the studies."""

import logging
import re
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

from srs_lightning.cli.config import TRAINER_DEFAULTS, add_configuration
from srs_lightning.cli.config_files import (
    config_text,
    normalised,
    with_shipped_configs,
    with_torch_optimizer,
    without_secret_addresses,
)
from srs_lightning.cli.options import with_wishes
from srs_lightning.cli.parsing import ShortErrors, quiet_libraries
from srs_lightning.cli.precedence import clear_overrides, defaults_beneath, learning_rate_flag
from srs_lightning.cli.trainers import completed, quiet_lightning, refusing_in_one_line, require_supported_strategy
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


class _Parser(ShortErrors, LightningArgumentParser):
    _open_configs: tuple[Path, ...] = ()

    def parse_path(self, path: Any, *arguments: Any, **options: Any) -> Any:
        """Read a config in any encoding. The parser's own method knows only the locale's."""
        file, outer = ConfigPath(path, mode="fr"), self._open_configs
        if (resolved := Path(file.absolute).resolve()) in outer:
            raise SRSError(f"the config {path} includes itself")
        self._open_configs = (*outer, resolved)
        try:
            with file.relative_path_context():
                return self.parse_string(config_text(Path(file.absolute)), str(path), *arguments, **options)
        finally:
            self._open_configs = outer

    def parse_string(self, content: str, path: Any = "", *arguments: Any, **options: Any) -> Any:
        keys = self.typed_keys()
        sections = {key.partition(".")[0] for key in keys} - set(keys)  # `proxy` has a `proxy.help`, but takes a value
        content = normalised(content, {*sections, "model"}, str(path) or "the config")
        return super().parse_string(content, path, *arguments, **options)

    def dump(self, config: Any, *arguments: Any, **options: Any) -> str:
        """Every config that is saved or printed comes from here."""
        values = yaml.safe_load(super().dump(config, *arguments, **options))
        return yaml.safe_dump(without_secret_addresses(values), sort_keys=False, allow_unicode=True)


class RunCLI(LightningCLI):
    """Parses and checks everything, and loads no weights.

    Args:
        name: The command.
        description: Its help.
        arguments: The words after it.
        switches: Its further flags, with their help. They are no part of the saved config.
    """

    def __init__(
        self, name: str, description: str, arguments: list[str], switches: dict[str, str] | None = None
    ) -> None:
        quiet_libraries()
        quiet_lightning()
        self._is_fit, self._switches = name in ("fit", "steer"), switches or {}
        self._arguments = with_shipped_configs(arguments)
        self._flags = {word[2:].split("=")[0].replace(".init_args.", ".") for word in arguments if word[:2] == "--"}
        super().__init__(
            QModule,
            RolloutDataModule,
            save_config_callback=None,
            trainer_defaults=TRAINER_DEFAULTS,
            seed_everything_default=0,
            parser_class=_Parser,
            parser_kwargs={"prog": f"srs {name}", "description": description, "usage": "%(prog)s [options]"},
            args=self._arguments,
            run=False,
            load_from_checkpoint_support=False,  # its checkpoints would name classes to import
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, text in self._switches.items():
            parser.add_argument(f"--{name}", action="store_true", help=text)
        add_configuration(parser)

    def parse_arguments(self, parser: LightningArgumentParser, args: Any) -> None:
        """Parse twice: first without the defaults, to learn which values the user gave."""
        args = with_torch_optimizer(args)
        words = [re.sub("^--model(?=$|=)", "--model:keep", word) for word in args]  # a subclass keeps earlier arguments
        self._given = parser.parse_args(
            [word for word in words if not word.startswith("--print_config")], defaults=False
        )
        # Named first, a subclass has its arguments completed by its own defaults and not by QModule's.
        model = self._given.get("model.class_path", "srs_lightning.QModule")
        self.config = parser.parse_args([f"--model={model}", *words, *learning_rate_flag(self._given, self._flags)])

    def _parse_ckpt_path(self) -> None:
        """A checkpoint's settings become defaults. Lightning would let them override the flags."""
        path = self.config.ckpt_path
        if self._is_fit and "ckpt_path" not in self._flags and path is not None:
            log.info("The config's ckpt_path is for `srs test`. To train on from a checkpoint, give --ckpt_path")
            path = None
        if path in ("best", "last"):
            path = find_checkpoint(Path(self.config.out), path, may_be_missing=self._is_fit and path == "last")
        if path is not None:
            saved = read_checkpoint(path)["srs"].get("defaults", {})
            defaults = yaml.safe_dump(defaults_beneath(self._given, saved, self._is_fit))
            self.parse_arguments(self.parser, ["--config", defaults, *self._arguments])
        self.config.ckpt_path = None if path is None else str(path)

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
            self.config_init = made = self.parser.instantiate(self.config)
            named = None if made.reward is None else made.reward_options.load(made.reward)
            reward = with_wishes(named, made.avoid, made.avoid_pattern, made.avoid_pattern_file, made.words)
            if reward is None:
                raise SRSError("--reward is required, or one of --avoid, --avoid_pattern and --words")
            self.experiment = Experiment(
                policy=made.policy_options.load(made.policy),
                reward=reward,
                scorers={name: made.reward_options.load_other(each) for name, each in (made.scorers or {}).items()},
                proxy=made.proxy and made.reward_options.load_other(made.proxy),
                guides=made.guides or {},
                seed=int(made.seed_everything),
                **{key: made[key] for key in ("out", "cache", "max_new_tokens", "max_prompt_tokens", "reward_noise")},
                **{key: made[key] for key in ("args", "cd", "steer", "soft", "decoding")},
            )
        self.evaluation_options = dict(made.evaluation)
        self.model, self.datamodule = self.with_optimizer(made.model), self.new_data(self.experiment)
        self.new_trainer([])

    def change_data(self, arguments: list[str]) -> None:
        """Take the `data` keys from these arguments instead. The models are not looked up again."""
        before = self.config
        self.parse_arguments(self.parser, with_shipped_configs(arguments))
        before.data = self.config_init.data = self.config.data
        self.config = before
        vars(self).pop("_resolved", None)
        self.datamodule = self.new_data(self.experiment)

    def resolved(self) -> dict[str, Any]:
        """The configuration that repeats this run. A fit's names no checkpoint, since a later test would take that."""
        return deepcopy(self._resolved)

    @cached_property
    def _resolved(self) -> dict[str, Any]:
        """Cached, since the parser takes about as long to dump a config as to parse it."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False, skip_validation=True))
        config = {key: value for key, value in config.items() if key not in self._switches}
        return config | ({"ckpt_path": None} if self._is_fit else {})

    def resolved_text(self) -> str:
        return yaml.safe_dump(self.resolved(), sort_keys=False, allow_unicode=True)

    def embedder(self) -> Embedder | None:
        try:
            return None if self.config.embedder is None else Embedder(self.config.embedder)
        except SRSError as error:
            raise SRSError(f"{error}. `--embedder null` leaves coherence out") from None

    def guard_embedder(self) -> Embedder | None:
        """For Steer's guard on relevance, which can do without one."""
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
        optimizer, scheduler = self.config_init.optimizer, self.config_init.lr_scheduler

        def configure_optimizers(owner: LightningModule = module) -> Any:
            made = instantiate_class([each for each in owner.parameters() if each.requires_grad], optimizer)
            return self.configure_optimizers(module, made, instantiate_class(made, scheduler) if scheduler else None)

        if optimizer:
            try:  # on a stand-in, so that a bad value is refused before anything is sampled
                configure_optimizers(torch.nn.Linear(1, 1, bias=False))  # type: ignore[arg-type]
            except (TypeError, ValueError) as error:
                raise SRSError(f"optimizer or lr_scheduler: {first_line(error)}") from None
            module.configure_optimizers = configure_optimizers
        return module

    def new_trainer(self, callbacks: list[Callback], /, training: bool = False, **overrides: Any) -> Trainer:
        """A Trainer with the user's options. Its callbacks are new, and so carry no state from an earlier one."""
        options = dict(self.config_init.trainer) | {"callbacks": self._instantiate_again("trainer.callbacks")}
        options = completed(options | overrides, self.experiment.out, callbacks, training)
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
        alone = Namespace()
        alone[key] = self.config[key]
        return self.parser.instantiate(alone, instantiate_groups=False)[key]
