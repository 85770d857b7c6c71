"""Which of two sources of a setting wins: a checkpoint, a config or a flag."""

import sys
from collections.abc import Container, Iterator
from typing import Any

from srs_lightning.cli.options import PROMPTING
from srs_lightning.errors import SRSError

_SECTIONS = ("cd", "steer", "model", "optimizer", "lr_scheduler")


def portable(config: dict[str, Any]) -> dict[str, Any]:
    """The settings that a checkpoint may supply as defaults. It may be untrusted, so `trust_remote_code` is not one."""
    options = config.get("policy_options", {})
    kept = {key: config[key] for key in _SECTIONS if isinstance(config.get(key), dict)}
    kept["policy_options"] = {key: options[key] for key in PROMPTING if key in options}
    return kept | ({"policy": config["policy"]} if "policy" in config else {})


def defaults_beneath(given: Any, saved: dict[str, Any], is_fit: bool) -> dict[str, Any]:
    """What a checkpoint's `saved` settings add to those that the user has `given`.

    Parsing a class_path imports its module, and only the user may ask for that. Their own arguments have been parsed
    by now, so the modules that they name are imported already.
    """
    defaults = portable(saved)
    if not is_fit:
        defaults = {key: value for key, value in defaults.items() if key not in ("optimizer", "lr_scheduler")}
    for family in ("cd", "steer"):
        section = defaults.get(family, {})
        clear_overrides(family, section, given.get(family) or {})
        if given.get(f"{family}.shapers") is not None and any(_unimported(section)):
            section.pop("shapers", None)
    for key, section in defaults.items():
        if class_path := next(_unimported(section), None):
            raise SRSError(
                f"the checkpoint's {key} needs {class_path}, and opening a checkpoint runs no code by itself. If you "
                f"trust that class, name it under --{key}, or give the fit's checkpoints/config.yaml with --config"
            )
    return defaults


def learning_rate_flag(given: Any, flags: Container[str]) -> list[str]:
    """The flag that gives `model.learning_rate` to an `--optimizer`, if that has no `lr` or only a config's."""
    rate = given.get("model.init_args.learning_rate")
    if rate is None or not given.get("optimizer"):
        return []
    is_overridden = "model.learning_rate" in flags and "optimizer.lr" not in flags
    return [f"--optimizer.lr={rate}"] if is_overridden or given.get("optimizer.init_args.lr") is None else []


def clear_overrides(family: str, section: Any, later: Container[str]) -> None:
    """Clear whatever in a method's `section` would override the keys that were given `later`.

    That is a shaper's own value in `per_shaper`, and a `kl` where a `strength` comes later, or the other way round.
    """
    rivals = {"kl": "strength", "strength": "kl"}
    replaced = {rival for key, rival in rivals.items() if key in later and rival not in later}
    dominant = "strength" if family == "steer" else "kl"  # the one that counts where a section has both
    if dominant in replaced and dominant in section:
        section[dominant] = None
    if "per_shaper" in section and "per_shaper" not in later:
        per_shaper = section["per_shaper"]
        for name, values in per_shaper.items():
            per_shaper[name] = {key: value for key, value in values.items() if key not in later and key not in replaced}


def nested_items(value: Any) -> Iterator[tuple[str, Any]]:
    """The keys and values of a config's mappings, at any depth."""
    if isinstance(value, dict):
        for key, item in value.items():
            yield str(key), item
            yield from nested_items(item)
    elif isinstance(value, list):
        for item in value:
            yield from nested_items(item)


def _unimported(section: Any) -> Iterator[str]:
    """The class paths whose module is neither ours nor imported yet."""
    for class_path in (str(value) for key, value in nested_items(section) if key == "class_path"):
        module = class_path.rpartition(".")[0]
        if module.partition(".")[0] != "srs_lightning" and module not in sys.modules:
            yield class_path
