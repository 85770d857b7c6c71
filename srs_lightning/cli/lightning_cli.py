"""The LightningCLI behind `fit`, `test`, `sweep` and `agreement`. All four read the same configuration."""

import logging
import os
import signal
import threading
import time
import warnings
from collections.abc import Container, Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import torch
import yaml
from lightning import Callback, LightningModule, Trainer
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.pytorch.callbacks import ProgressBar, TQDMProgressBar
from lightning.pytorch.cli import LightningArgumentParser, LightningCLI
from lightning.pytorch.loggers import CSVLogger

from srs_lightning.cli.options import PolicyOptions, RewardOptions
from srs_lightning.cli.parsing import ShortErrors, quiet_libraries
from srs_lightning.decoding.settings import ARGSSettings, CDSettings, DecodingSettings
from srs_lightning.errors import SRSError, first_line
from srs_lightning.evaluation.callbacks import Evaluation
from srs_lightning.evaluation.coherence import Embedder
from srs_lightning.evaluation.grid import SweepSettings
from srs_lightning.evaluation.judge import JudgeSettings
from srs_lightning.models.pretrained import deferred_loading
from srs_lightning.models.q_head import read_checkpoint
from srs_lightning.models.rewards import Reward
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.teamwork import owning
from srs_lightning.training.module import QModule

_TRAINER_DEFAULTS = {"max_epochs": 30, "num_sanity_val_steps": 0, "enable_model_summary": False}
_SECTIONS = {
    "policy_options": PolicyOptions,
    "reward_options": RewardOptions,
    "args": ARGSSettings,
    "cd": CDSettings,
    "decoding": DecodingSettings,
    "judge": JudgeSettings,
    "sweep": SweepSettings,
}
_BESIDE_THE_POINT = (
    r".*does not have many workers",
    r".*args parameter is intended",
    r".*sync_dist=True",  # each rank logs the same, already reduced, figures
    r".*smaller than the logging interval",
    r".*Total length of `list` across ranks is zero",
    r".*uses `DistributedSampler`",
    r".*ensure each batch/sample gets evaluated exactly once",
    r".*LeafSpec",
    r".*Experiment logs directory .* exists",
)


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
        for library in ("lightning.pytorch", "lightning.fabric"):
            logging.getLogger(library).setLevel(logging.WARNING)
        for message in _BESIDE_THE_POINT:
            warnings.filterwarnings("ignore", message)
        self._switches = switches or {}
        self._trainers: list[Trainer] = []
        self._arguments = _with_shipped_configs(arguments)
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
            _let_win(given.get("cd") or {}, saved.get("cd", {}).get("per_shaper", {}))
            self.config = self.parser.parse_args(["--config", yaml.safe_dump(saved), *self._arguments])
        flags = [word.removeprefix("--").split("=")[0] for word in self._arguments if word.startswith("--")]
        for family in ("args", "cd"):
            flagged = {flag.split(".")[1] for flag in flags if flag.startswith(f"{family}.")}
            if "per_shaper" not in flagged:
                _let_win(flagged, self.config[family].per_shaper)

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
                **{key: made[key] for key in ("args", "cd", "decoding")},
            )
        self.datamodule = RolloutDataModule(self.experiment, **made.data)
        self.trainer = self.new_trainer([])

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
        options = dict(self.config_init.trainer)
        own = options["callbacks"] or []
        callbacks = [_Mortal(), *callbacks, *(own if isinstance(own, list) else [own])]
        if not any(isinstance(callback, ProgressBar) for callback in callbacks):
            # Outside training the stages show their own progress.
            options["enable_progress_bar"] = training and options["enable_progress_bar"] is not False
            callbacks += [TQDMProgressBar(refresh_rate=10)] * options["enable_progress_bar"]
        if options["accelerator"] == "auto" and not torch.cuda.is_available():
            options["accelerator"] = "cpu"  # Apple's GPUs lack the float64 that the metrics sum in
        if options["logger"] is None:
            options["logger"] = CSVLogger(self.experiment.out, name="logs")
        try:
            self.trainer = self.instantiate_trainer(**options | {"callbacks": callbacks})
        except (MisconfigurationException, ValueError, TypeError) as error:
            raise SRSError(f"trainer: {first_line(error)}") from None
        if self.trainer.precision.endswith("-true") and self.trainer.precision != "32-true":
            raise SRSError("Q's weights stay in float32. For the language models, set policy_options.dtype")
        self._trainers.append(self.trainer)
        self.experiment.place(self.trainer.strategy.root_device)
        return self.trainer

    @contextmanager
    def running(self) -> Iterator[None]:
        """Own the run's folder, and take the other ranks down if this one fails."""
        if self.trainer.local_rank > 0:
            threading.Thread(target=_end_with_parent, daemon=True).start()
        with owning(self.experiment.out) if self.trainer.is_global_zero else nullcontext():
            try:
                yield
            except BaseException:
                for trainer in self._trainers:
                    if hasattr(trainer.strategy.launcher, "procs"):
                        trainer.strategy.launcher.kill(signal.SIGKILL)  # type: ignore[union-attr]
                raise


class _Mortal(Callback):
    """Lightning would put off SIGTERM until all decoding is over, and then exit with 0. A kill loses no work here."""

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self.on_test_start(trainer, pl_module)

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread():
            signal.signal(signal.SIGTERM, signal.SIG_DFL)


def _end_with_parent() -> None:
    """A rank that outlived a killed rank 0 would keep its GPU from the run that resumes."""
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)


def _portable(config: dict[str, Any]) -> dict[str, Any]:
    """What a checkpoint may hand on. It is someone else's file, so it must not be able to switch remote code on."""
    options = config.get("policy_options", {})
    chat = {key: options[key] for key in ("format", "template_options") if key in options}
    return {key: config[key] for key in ("policy", "cd", "model") if key in config} | {"policy_options": chat}


def _let_win(shared: Container[str], per_shaper: dict[str, dict[str, Any]]) -> None:
    """A shared setting that is given later beats a shaper's own value from earlier."""
    for name, own in per_shaper.items():
        per_shaper[name] = {key: value for key, value in own.items() if key not in shared}


def shipped_configs() -> Path:
    """Inside the package once it is installed, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    return package / "configs" if (package / "configs").is_dir() else package.parent / "configs"


def _with_shipped_configs(arguments: list[str]) -> list[str]:
    """`--config eval1` and `--config configs/eval1.yaml` mean the shipped file, unless there is such a file here."""
    words = [part for word in arguments for part in (word.split("=", 1) if word.startswith("--config=") else [word])]
    for index, word in enumerate(words[1:], 1):
        if words[index - 1] in ("--config", "-c") and ":" not in word and not Path(word).exists():
            shipped = shipped_configs() / f"{word.removeprefix('configs/').removesuffix('.yaml')}.yaml"
            if not shipped.is_file():
                names = ", ".join(sorted(path.stem for path in shipped_configs().glob("*.yaml")))
                raise SRSError(
                    f"cannot read the config {word}: no such file, and it is none of those shipped ({names})"
                )
            words[index] = str(shipped)
    return words
