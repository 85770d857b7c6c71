"""Reading a config that the user did not name. It may have come with a downloaded run, so it may not run code."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import yaml

from srs_lightning.cli.config_files import config_text
from srs_lightning.cli.precedence import nested_items
from srs_lightning.errors import SRSError, first_line
from srs_lightning.rewards.classifier import RewardModel
from srs_lightning.rewards.sums import WeightedReward
from srs_lightning.rewards.wishes import Avoid, Length

_VALUES = ("seed_everything", "max_new_tokens", "max_prompt_tokens", "embedder")
_WISHES = ("avoid", "avoid_pattern", "avoid_pattern_file", "words")
_REWARDS = ("reward", "proxy")
_SECTIONS = ("data", "decoding", "reward_options")

_BUILT_IN_CLASSES = {
    f"{module}.{cls.__name__}"
    for cls in (Avoid, Length, RewardModel, WeightedReward)
    for module in ("srs_lightning", cls.__module__)
}
_BUILT_IN_REWARDS = ("srs_lightning.demo.sentiment:sentiment", "srs_lightning.demo:preference")


def settings_beside(checkpoint: Path, trusts_models: bool) -> dict[str, Any]:
    """The prompts, rewards and decoding of a checkpoint's fit. `trusts_models` lets the models' own code run."""
    path = checkpoint.with_name("config.yaml")
    if not checkpoint.is_file() or not path.is_file():
        raise SRSError(
            f"--kl needs the prompts and the reward of the run, and no config.yaml lies beside {checkpoint}: "
            "give that config with --config, or give --strength in place of --kl"
        )
    try:
        settings = _measurement_settings(yaml.safe_load(config_text(path)))
        rewards = [*map(settings.get, _REWARDS), *settings["scorers"].values()]
        code = [name for reward in rewards for name in _imports_of(reward)]
        code += _options_that_load_code(settings, trusts_models)
    except (yaml.YAMLError, AttributeError, TypeError, ValueError) as error:
        raise SRSError(f"{path} is not a config that `srs fit` wrote: {first_line(error)}") from error
    if code:
        raise SRSError(f"{path} would run code ({code[0]}). If you trust it, name it: --config {path}")
    return settings


def _measurement_settings(config: dict[str, Any]) -> dict[str, Any]:
    """Only what a measurement needs, so that the run's shapers, callbacks, loggers and judge are never imported."""
    settings = {key: value for key, value in config.items() if key in (*_VALUES, *_WISHES, *_REWARDS)}
    settings |= {key: dict(config.get(key, {})) for key in _SECTIONS}
    settings["data"] = {key: value for key, value in settings["data"].items() if "server" not in key}
    for section, key in (("evaluation", "validation_prompts"), ("steer", "guards")):
        if key in config.get(section, {}):
            settings[section] = {key: config[section][key]}
    guards = settings.get("steer", {}).get("guards", ())
    settings["scorers"] = {name: scorer for name, scorer in (config.get("scorers") or {}).items() if name in guards}
    return settings


def _imports_of(reward: Any) -> Iterator[str]:
    """The names in a reward that would be imported. A model's folder or hub id imports nothing."""
    if reward is None or reward in _BUILT_IN_REWARDS:
        return
    if isinstance(reward, str):
        is_config = Path(reward).is_file() or yaml.safe_load(reward) != reward  # the parser would read a class from it
        if is_config or (":" in reward and not Path(reward).is_dir()):
            yield reward
    elif reward.keys() - {"class_path", "init_args"} or reward.get("class_path") not in _BUILT_IN_CLASSES:
        yield str(reward.get("class_path", reward))
    else:
        for key, parts in reward.get("init_args", {}).items():
            for part in parts if key.startswith("rewards") else ():  # a sum imports each part that is given as text
                yield from [part] if isinstance(part, str) and part not in _BUILT_IN_REWARDS else _imports_of(part)


def _options_that_load_code(settings: dict[str, Any], trusts_models: bool) -> Iterator[str]:
    """The options, at any depth, by which a model or the parser would load code."""
    for key, value in nested_items(settings):
        name = key.rpartition(".")[2]
        is_hub_kernel = name == "attn_implementation" and "/" in str(value)
        is_models_code = is_hub_kernel or (name == "trust_remote_code" and value is not False)
        if (is_models_code and not trusts_models) or (name == "class_path" and value not in _BUILT_IN_CLASSES):
            yield f"{key}: {value}"
