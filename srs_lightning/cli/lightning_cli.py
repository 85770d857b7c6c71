"""The LightningCLI behind `fit`, `test`, `sweep`, `frontier` and `agreement`, which builds a run from its config."""

import logging
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

import yaml
from jsonargparse import Path as ConfigPath
from lightning import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from srs_lightning.cli.config import TRAINER_DEFAULTS, add_configuration
from srs_lightning.cli.config_files import config_text, without_empty_sections
from srs_lightning.cli.options import with_wishes
from srs_lightning.cli.parsing import ShortErrors, quiet_libraries
from srs_lightning.cli.precedence import let_win, portable
from srs_lightning.cli.shipped import with_shipped_configs
from srs_lightning.cli.trainers import Trainers, quiet_lightning
from srs_lightning.errors import SRSError
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.models.embedder import Embedder
from srs_lightning.models.pretrained import deferred_loading
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.training.q.module import QModule

log = logging.getLogger(__name__)


class _Parser(ShortErrors, LightningArgumentParser):
    _open_configs: tuple[Path, ...] = ()

    def parse_path(self, path: Any, *arguments: Any, **options: Any) -> Any:
        """As the parser's own, which reads only the locale's encoding."""
        if str(path) == "-":
            return super().parse_path(path, *arguments, **options)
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
        keys = self._keys()
        sections = {key.partition(".")[0] for key in keys} - set(keys)  # `proxy` has a `proxy.help`, but takes a value
        content = without_empty_sections(content, sections, str(path) or "the config")
        return super().parse_string(content, path, *arguments, **options)


class RunCLI(LightningCLI):
    """Parses and checks everything, and loads no weights."""

    def __init__(
        self, name: str, description: str, arguments: list[str], switches: dict[str, str] | None = None
    ) -> None:
        quiet_libraries()
        quiet_lightning()
        self._switches = switches or {}
        self._arguments = with_shipped_configs(arguments)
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
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )

    def add_core_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, text in self._switches.items():
            parser.add_argument(f"--{name}", action="store_true", help=text)
        add_configuration(parser)

    def _parse_ckpt_path(self) -> None:
        """A checkpoint's settings become defaults. Lightning would let them override the flags."""
        if self.config.ckpt_path is not None:
            saved = portable(read_checkpoint(self.config.ckpt_path)["srs"].get("defaults", {}))
            given = self.parser.parse_args(self._arguments, defaults=False)
            for family in ("cd", "steer"):
                let_win(given.get(family) or {}, saved.get(family, {}))
            self.config = self.parser.parse_args(["--config", yaml.safe_dump(saved), *self._arguments])
        flags = [word.removeprefix("--").split("=")[0] for word in self._arguments if word.startswith("--")]
        for family in ("args", "cd", "steer", "soft"):
            flagged = {flag.split(".")[1] for flag in flags if flag.startswith(f"{family}.")}
            let_win(flagged, self.config[family])

    def instantiate_classes(self) -> None:
        config = self.config
        if config.policy is None:
            raise SRSError("--policy is required")
        for key in ("reward", "proxy"):  # a flag whose class_path is faulty is taken for a name, which hides the fault
            if isinstance(config[key], str) and config[key].startswith("{"):
                self.parser.parse_string(f"{key}: {config[key]}")
        with deferred_loading():
            self.config_init = made = self.parser.instantiate(config)
            self.model, self.evaluation_options = QModule(**made.model), dict(made.evaluation)
            named = None if made.reward is None else made.reward_options.load(made.reward)
            if (reward := with_wishes(named, made.avoid, made.avoid_pattern, made.words)) is None:
                raise SRSError("--reward is required, or one of --avoid, --avoid_pattern and --words")
            self.experiment = Experiment(
                policy=made.policy_options.load(config.policy),
                reward=reward,
                scorers={name: made.reward_options.load_other(each) for name, each in (made.scorers or {}).items()},
                proxy=made.proxy and made.reward_options.load_other(made.proxy),
                seed=int(config.seed_everything),
                **{key: made[key] for key in ("out", "cache", "max_new_tokens", "max_prompt_tokens", "reward_noise")},
                **{key: made[key] for key in ("args", "cd", "steer", "soft", "decoding")},
            )
        self.datamodule = self.new_data(self.experiment)
        self._trainers = Trainers(self.experiment, dict(made.trainer), self.instantiate_trainer)
        self.new_trainer([])

    def change_data(self, arguments: list[str]) -> None:
        """Take the `data` keys from these arguments instead. The models are not looked up again."""
        self.config.data = self.config_init.data = self.parser.parse_args(with_shipped_configs(arguments)).data
        self.datamodule = self.new_data(self.experiment)

    def resolved(self) -> dict[str, Any]:
        """The configuration that repeats this run."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False, skip_validation=True))
        return {key: value for key, value in config.items() if key not in self._switches}

    def resolved_text(self) -> str:
        return yaml.safe_dump(self.resolved(), sort_keys=False, allow_unicode=True)

    def checkpoint_defaults(self) -> dict[str, Any]:
        return portable(self.resolved())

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
        return QModule(**self.config_init.model)

    def new_trainer(self, callbacks: list[Callback], /, training: bool = False, **overrides: Any) -> Trainer:
        self.trainer = self._trainers.new(callbacks, training, **overrides)
        return self.trainer

    def running(self) -> AbstractContextManager[None]:
        return self._trainers.running()
