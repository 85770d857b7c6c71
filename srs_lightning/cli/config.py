"""The configuration that `fit`, `validate`, `test`, `predict` and the studies all read."""

from jsonargparse import Namespace
from lightning import Trainer
from lightning.pytorch.cli import LightningArgumentParser

from srs_lightning.cli.options import PolicyOptions, RewardOptions, with_wishes
from srs_lightning.cli.parsing import add_text_options
from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.settings import ARGSSettings, CDSettings, DecodingSettings, SoftSettings, SteerSettings
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.callbacks import Evaluation
from srs_lightning.evaluation.judge.settings import JudgeSettings
from srs_lightning.evaluation.studies.frontier_settings import FrontierSettings
from srs_lightning.evaluation.studies.grid import SweepSettings
from srs_lightning.models.embedder import SIMCSE
from srs_lightning.rewards.noise import Noise
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.training.q.module import QModule

TRAINER_DEFAULTS = {"num_sanity_val_steps": 0, "enable_model_summary": False}
_MODEL_HELP = (
    "QModule, or a subclass of your own. Its arguments are flags too, such as --model.learning_rate and "
    "--model.additive, and `--model.help QModule` describes them all."
)
_SECTIONS = {
    "policy_options": PolicyOptions,
    "reward_options": RewardOptions,
    "args": ARGSSettings,
    "cd": CDSettings,
    "steer": SteerSettings,
    "soft": SoftSettings,
    "decoding": DecodingSettings,
    "judge": JudgeSettings,
    "sweep": SweepSettings,
    "frontier": FrontierSettings,
}


def add_configuration(parser: LightningArgumentParser) -> None:
    parser.add_function_arguments(_top_level)
    add_text_options(parser)
    parser.add_class_arguments(RolloutDataModule, "data", skip={"experiment"}, instantiate=False)
    parser.add_subclass_arguments(QModule, "model", help=_MODEL_HELP, fail_untyped=False)
    parser.add_class_arguments(Evaluation, "evaluation", skip={"embedder", "config"}, instantiate=False)
    for key, section in _SECTIONS.items():
        parser.add_class_arguments(section, key)
    parser.add_lightning_class_args(Trainer, "trainer")
    parser.set_defaults({f"trainer.{key}": value for key, value in TRAINER_DEFAULTS.items()})


def experiment_of(config: Namespace) -> Experiment:
    """The Experiment of a config whose classes have been instantiated."""
    reward = None if config.reward is None else config.reward_options.load(config.reward)
    reward = with_wishes(reward, config.avoid, config.avoid_pattern, config.avoid_pattern_file, config.words)
    if reward is None:
        raise SRSError("--reward is required, or one of --avoid, --avoid_pattern and --words")
    return Experiment(
        policy=config.policy_options.load(config.policy),
        reward=reward,
        scorers={name: config.reward_options.load_other(scorer) for name, scorer in (config.scorers or {}).items()},
        proxy=config.proxy and config.reward_options.load_other(config.proxy),
        guides=config.guides or {},
        seed=int(config.seed_everything),
        **{key: config[key] for key in ("out", "cache", "max_new_tokens", "max_prompt_tokens", "reward_noise")},
        **{key: config[key] for key in ("args", "cd", "steer", "soft", "decoding")},
    )


def _top_level(
    policy: str | None = None,
    reward: str | Reward | None = None,
    words: int | None = None,
    out: str = "runs/default",
    ckpt_path: str | None = None,
    max_new_tokens: int = 128,
    max_prompt_tokens: int | None = None,
    embedder: str | None = SIMCSE,
    reward_noise: float | Noise = 0.0,
    scorers: dict[str, str | Reward] | None = None,
    proxy: str | Reward | None = None,
    cache: str | None = None,
    guides: dict[str, Guide] | None = None,
) -> None:
    """The run.

    Args:
        policy: The language model: a hub id or a folder. By default the checkpoint's.
        reward: A reward model's hub id or folder, a function as module:name, or the class_path of a Reward.
        words: The length to aim at. Half or twice as many words take about 0.7 off the reward.
        out: The run's folder.
        ckpt_path: A checkpoint, or best or last for the one in `out`. `fit` resumes its own without being told, and
            takes another only from the flag.
        max_new_tokens: The longest response.
        max_prompt_tokens: Longer prompts lose their beginning. By default only the models' contexts limit them.
        embedder: The sentence encoder for coherence. null leaves that metric out.
        reward_noise: Guidance sees the reward plus Gaussian noise of this size, or plus other errors, such as
            {std: 1, degrees_of_freedom: 2} or {outliers: 0.05, outlier_std: 20}. Results use the clean reward.
        scorers: Further rewards by name, which only score, and are reported as reward_<name>.
        proxy: A reward that guides in place of `reward`, which then only scores.
        cache: The folder for decoded responses and their scores, which runs can share. By default in the run's folder.
        guides: Guides of your own by name, each a class_path. Each gets a row in `test` and `predict`, and a curve in
            `frontier`.
    """
