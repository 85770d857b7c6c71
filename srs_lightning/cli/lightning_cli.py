"""The LightningCLI behind `fit`, `test`, `sweep` and `agreement`. All four read the same configuration."""

from collections.abc import Container
from contextlib import AbstractContextManager
from typing import Any

import yaml
from lightning import Callback, Trainer
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from srs_lightning.cli.options import PolicyOptions, RewardOptions
from srs_lightning.cli.parsing import ShortErrors, quiet_libraries
from srs_lightning.cli.shipped import with_shipped_configs
from srs_lightning.cli.trainers import Trainers, quiet_lightning
from srs_lightning.decoding.settings import ARGSSettings, CDSettings, DecodingSettings, SteerSettings
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.callbacks import Evaluation
from srs_lightning.evaluation.coherence import Embedder
from srs_lightning.evaluation.grid import SweepSettings
from srs_lightning.evaluation.judge import JudgeSettings
from srs_lightning.heads.files import read_checkpoint
from srs_lightning.models.pretrained import deferred_loading
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.training.module import QModule

_TRAINER_DEFAULTS = {"max_epochs": 30, "num_sanity_val_steps": 0, "enable_model_summary": False}
_SECTIONS = {
    "policy_options": PolicyOptions,
    "reward_options": RewardOptions,
    "args": ARGSSettings,
    "cd": CDSettings,
    "steer": SteerSettings,
    "decoding": DecodingSettings,
    "judge": JudgeSettings,
    "sweep": SweepSettings,
}


def _top_level(
    policy: str | None = None,
    reward: str | Reward | None = None,
    out: str = "runs/default",
    ckpt_path: str | None = None,
    max_new_tokens: int = 128,
    max_prompt_tokens: int | None = None,
    embedder: str | None = "princeton-nlp/sup-simcse-bert-base-uncased",
    reward_noise: float = 0.0,
    scorers: dict[str, str | Reward] | None = None,
) -> None:
    """The run.

    Args:
        policy: The language model: a hub id or a folder. By default the checkpoint's.
        reward: A reward model's hub id or folder, a function as module:name, or the class_path of a Reward.
        out: The run's folder.
        ckpt_path: The Q heads to test. `fit` resumes from the one in its own folder without being told.
        max_new_tokens: The longest response.
        max_prompt_tokens: Longer prompts lose their beginning. By default only the models' contexts limit them.
        embedder: The sentence encoder for coherence. null leaves that metric out.
        reward_noise: Guidance sees the reward plus Gaussian noise of this size. Results use the clean reward.
        scorers: Further rewards by name, which only score, and are reported as reward_<name>.
    """


class _Parser(ShortErrors, LightningArgumentParser):
    pass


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
            trainer_defaults=_TRAINER_DEFAULTS,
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
        parser.add_function_arguments(_top_level)
        parser.add_class_arguments(RolloutDataModule, "data", skip={"experiment"}, instantiate=False)
        parser.add_class_arguments(QModule, "model", instantiate=False)
        parser.add_class_arguments(Evaluation, "evaluation", skip={"embedder", "config"}, instantiate=False)
        for key, section in _SECTIONS.items():
            parser.add_class_arguments(section, key)
        parser.add_lightning_class_args(Trainer, "trainer")
        parser.set_defaults({f"trainer.{key}": value for key, value in _TRAINER_DEFAULTS.items()})

    def _parse_ckpt_path(self) -> None:
        """A checkpoint's settings become defaults. Lightning would let them override the flags."""
        if self.config.ckpt_path is not None:
            saved = _portable(read_checkpoint(self.config.ckpt_path)["srs"].get("defaults", {}))
            given = self.parser.parse_args(self._arguments, defaults=False)
            for family in ("cd", "steer"):
                _let_win(given.get(family) or {}, saved.get(family, {}))
            self.config = self.parser.parse_args(["--config", yaml.safe_dump(saved), *self._arguments])
        flags = [word.removeprefix("--").split("=")[0] for word in self._arguments if word.startswith("--")]
        for family in ("args", "cd", "steer"):
            flagged = {flag.split(".")[1] for flag in flags if flag.startswith(f"{family}.")}
            _let_win(flagged, self.config[family])

    def instantiate_classes(self) -> None:
        config = self.config
        for required in ("policy", "reward"):
            if config[required] is None:
                raise SRSError(f"--{required} is required")
        with deferred_loading():
            self.config_init = made = self.parser.instantiate(config)
            self.model, self.evaluation_options = QModule(**made.model), dict(made.evaluation)
            self.experiment = Experiment(
                policy=made.policy_options.load(config.policy),
                reward=made.reward_options.load(made.reward),
                scorers={name: made.reward_options.load_other(each) for name, each in (made.scorers or {}).items()},
                seed=int(config.seed_everything),
                **{key: made[key] for key in ("out", "max_new_tokens", "max_prompt_tokens", "reward_noise")},
                **{key: made[key] for key in ("args", "cd", "steer", "decoding")},
            )
        self.datamodule = RolloutDataModule(self.experiment, **made.data)
        self._trainers = Trainers(self.experiment, dict(made.trainer), self.instantiate_trainer)
        self.new_trainer([])

    def resolved(self) -> dict[str, Any]:
        """The configuration that repeats this run."""
        config = yaml.safe_load(self.parser.dump(self.config, skip_unset=False))
        return {key: value for key, value in config.items() if key not in self._switches}

    def resolved_text(self) -> str:
        return yaml.safe_dump(self.resolved(), sort_keys=False, allow_unicode=True)

    def checkpoint_defaults(self) -> dict[str, Any]:
        return _portable(self.resolved())

    def embedder(self) -> Embedder | None:
        try:
            return None if self.config.embedder is None else Embedder(self.config.embedder)
        except SRSError as error:
            raise SRSError(f"{error}. `--embedder null` leaves coherence out") from None

    def new_trainer(self, callbacks: list[Callback], training: bool = False) -> Trainer:
        self.trainer = self._trainers.new(callbacks, training)
        return self.trainer

    def running(self) -> AbstractContextManager[None]:
        return self._trainers.running()


def _portable(config: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint may hand on. It is someone else's file, so it must not be able to switch remote code on."""
    options = config.get("policy_options", {})
    chat = {key: options[key] for key in ("format", "template_options", "date", "final_channel") if key in options}
    return {key: config[key] for key in ("policy", "cd", "steer", "model") if key in config} | {"policy_options": chat}


def _let_win(later: Container[str], section: Any) -> None:
    """A later shared setting beats a shaper's own earlier one, as `kl` and `strength` beat each other."""
    rivals = {"kl": "strength", "strength": "kl"}
    beaten = {rival for key, rival in rivals.items() if key in later and rival not in later}
    is_steer = "rounds" in section  # where a budget is the default, and a strength the exception
    if (exception := "strength" if is_steer else "kl") in beaten and exception in section:
        section[exception] = None
    if "per_shaper" in section and "per_shaper" not in later:
        own = section["per_shaper"]
        for name, values in own.items():
            own[name] = {key: value for key, value in values.items() if key not in later and key not in beaten}
