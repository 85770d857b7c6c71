"""Which of two sources of a setting wins: a checkpoint, a config or a flag."""

from collections.abc import Container
from typing import Any

PROMPTING = ("format", "template_options", "date", "final_channel")  # the `policy_options` that shape a prompt


def portable(config: dict[str, Any]) -> dict[str, Any]:
    """The settings that a checkpoint may supply as defaults. It may be untrusted, so `trust_remote_code` is not one."""
    options = config.get("policy_options", {})
    chat = {key: options[key] for key in PROMPTING if key in options}
    return {key: config[key] for key in ("policy", "cd", "steer", "model") if key in config} | {"policy_options": chat}


def let_win(later: Container[str], section: Any) -> None:
    """Clear what would override the `later` keys: earlier `per_shaper` values, and `kl` or `strength` for the other."""
    rivals = {"kl": "strength", "strength": "kl"}
    beaten = {rival for key, rival in rivals.items() if key in later and rival not in later}
    is_steer = "rounds" in section  # Steer's strength overrides its kl, and elsewhere kl overrides strength
    if (exception := "strength" if is_steer else "kl") in beaten and exception in section:
        section[exception] = None
    if "per_shaper" in section and "per_shaper" not in later:
        own = section["per_shaper"]
        for name, values in own.items():
            own[name] = {key: value for key, value in values.items() if key not in later and key not in beaten}
