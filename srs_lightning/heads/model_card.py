"""The README of an exported model."""

import json
import re
from pathlib import Path
from typing import Any

from srs_lightning import __version__
from srs_lightning.heads.steer import SteerConfig
from srs_lightning.models.policy import Policy

_FIGURES = {
    "reward_gain": "Reward, over the base policy's",
    "kl": "KL from the base policy, in nats a token",
    "nll": "NLL of a token under the base policy",
    "loops": "Share of responses that loop",
    "base_loops": "The same for the base policy",
}


def model_card(config: SteerConfig, policy: Policy, name: str) -> str:
    is_local = Path(policy.name).exists()
    base = Path(policy.name).resolve().name if is_local else policy.name
    shaper = ", ".join(f"{key} {value}" if key != "class" else str(value) for key, value in config.shaper.items())
    lines = [
        "---",
        "library_name: transformers",
        "pipeline_tag: text-generation",
        *([] if is_local else [f"base_model: {json.dumps(base)}"]),
        "tags: [srs-lightning, steered]",
        "---",
        "",
        f"# {_code(name)}",
        "",
        f"This is {_code(base)} with one change: srs-lightning {__version__} folded a Steer head into its output",
        "layer, which steers it toward a reward. It needs no reward model and no custom code. The base model's licence",
        "applies.",
        "",
        f"- Reward: {_code(config.reward)}",
        f"- Shaper: {_code(shaper)}",
        f"- Rounds of training: {config.rounds}",
        f"- Strength: {config.strength:.4g}",
        f"- Budget: {'none, as the strength was given' if config.kl is None else f'KL of {config.kl:g} nats a token'}",
        "",
        "## Validation",
        "",
        *_validation(config.validation),
        "",
        "More reward is not always a better answer: read some responses before you rely on it. The generation config",
        "is greedy, with none of the base model's sampling defaults. Ask vLLM for temperature 0, or it samples.",
    ]
    return "\n".join(lines) + "\n"


def _validation(figures: dict[str, Any]) -> list[str]:
    if not figures:
        return ["Nothing was measured at this strength: `srs test` does that."]
    rows = [f"| {title} | {_figure(figures[key])} |" for key, title in _FIGURES.items() if key in figures]
    setting = f"{figures['n']} {figures['prompts']} prompts, {figures['decoding']}, up to {figures['max_new_tokens']}"
    return [f"On {setting} new tokens. Brackets hold a 95% interval.", "", "| figure | value |", "|---|--:|", *rows]


def _figure(value: Any) -> str:
    if not isinstance(value, dict):
        return f"{value:.3g}"
    return f"{value['mean']:+.3g}" + ("" if value["low"] is None else f" [{value['low']:+.3g}, {value['high']:+.3g}]")


def _code(text: str) -> str:
    """A name stays text, whatever Markdown or HTML it spells."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    gap = " " if len(fence) > 1 else ""
    return f"{fence}{gap}{' '.join(text.split()) or 'unknown'}{gap}{fence}"
