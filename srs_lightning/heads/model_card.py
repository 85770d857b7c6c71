"""The README of an exported model or adapter."""

import hashlib
import json
import re
from pathlib import Path
from typing import Any

import torch

from srs_lightning import __version__
from srs_lightning.files import digest
from srs_lightning.heads.lora import LowRank
from srs_lightning.heads.provenance import public_name
from srs_lightning.heads.serving import ServingDefaults
from srs_lightning.heads.steer import SteerConfig, SteerHead
from srs_lightning.heads.usage import has_own_code
from srs_lightning.models.policy import Policy
from srs_lightning.results.changes import Changes
from srs_lightning.results.intervals import Interval
from srs_lightning.results.text import one_line

# A head of an earlier release has these figures, and no record of changes.
_FIGURES = {
    "reward_gain": "Reward, over the base policy's",
    "nll": "NLL of a token under the base policy",
    "loops": "Share of responses that loop",
    "base_loops": "The same for the base policy",
}


def model_card(
    head: SteerHead,
    policy: Policy,
    name: str,
    defaults: ServingDefaults,
    licence: dict[str, Any],
    warnings: list[str],
    usage: str,
    low_rank: LowRank | None = None,
) -> str:
    config, base = head.config, public_name(policy.name)
    metadata = {"library_name": "peft" if low_rank else "transformers", "pipeline_tag": "text-generation", **licence}
    if policy.files.config.name_or_path and not Path(policy.name).exists() and base == policy.name:
        metadata["base_model"] = base
    metadata["tags"] = ["srs-lightning", "steered", *(["lora"] if low_rank else [])]
    shaper = ", ".join(f"{key} {value}" if key != "class" else str(value) for key, value in config.shaper.items())
    if low_rank:
        what = f"This is a LoRA adapter on the output layer of {_code(base)}, made of a Steer head"
    else:
        what = f"This is {_code(base)} with one change: a Steer head was folded into its output layer"
    needs = " and no custom code."
    if has_own_code(policy):
        needs = ". It runs the base's own code, so it needs `trust_remote_code`."
    label = "" if config.toward else ". If that has several labels, the head does not say which it steers toward"
    settings = [
        f"- Reward: {_code(config.toward or public_name(config.reward))}{label}",
        f"- Shaper: {_code(shaper)}",
        f"- Rounds of training: {config.rounds}",
        f"- Strength: {config.strength:.4g}",
        f"- Budget: {_budget(config)}",
        *([f"- Rank: {low_rank.rank}. {_share(low_rank)}"] if low_rank else []),
        *_defaults(defaults),
        _head_line(head),
    ]
    blocks = [
        "\n".join(["---", *(f"{key}: {json.dumps(value, default=str)}" for key, value in metadata.items()), "---"]),
        f"# {_code(name)}",
        f"{what} by srs-lightning {__version__}. It steers the model toward a reward.\n"
        f"It needs no reward model{needs} The base model's licence applies.",
        *(f"**Warning:** {warning}" for warning in warnings),
        "## What changed",
        *_figures(head, is_cut=low_rank is not None and not torch.equal(head.matrix, low_rank.matrix)),
        "More reward is not always a better answer: read some responses before you rely on it.",
        "## Use",
        usage,
        "## Settings",
        "\n".join(settings),
    ]
    return "\n\n".join(blocks) + "\n"


def changes_of(head: SteerHead) -> Changes | None:
    """What was measured at the head's strength, besides the reward."""
    return Changes.from_dict(record) if (record := head.config.validation.get("changes")) else None


def is_export_of(head: SteerHead, folder: Path) -> bool:
    """Whether `folder` was exported from this head, at this strength."""
    card = folder / "README.md"
    return card.is_file() and _head_line(head).encode() in card.read_bytes().splitlines()


def _head_line(head: SteerHead) -> str:
    matrix = hashlib.sha256(head.matrix.cpu().numpy().tobytes()).hexdigest()
    return f"- Digest of the head and its settings: `{digest(head.config.record(), matrix)}`"


def _budget(config: SteerConfig) -> str:
    if config.kl is not None:
        return f"KL of {config.kl:g} nats a token"
    if (missed := config.validation.get("missed_kl")) is not None:
        return f"no strength spent the {missed:g} nats a token that were asked for, and this one came nearest"
    return "none was set"


def _share(low_rank: LowRank) -> str:
    return (
        f"It keeps {low_rank.share:.1%} of the whole head's KL from the base policy, to second order, on "
        f"{low_rank.states}. That is not a share of the reward's gain"
    )


def _defaults(defaults: ServingDefaults) -> list[str]:
    template = defaults.chat.template
    if template is not None:
        prompts = "chat messages"
        if defaults.options:
            options = ", ".join(f"{name}={value!r}" for name, value in defaults.options.items())
            prompts += f". The template's defaults are the fit's, {_code(options)}, and a request can give others"
        if template.channel_header:
            prompts += ". The template opens the reply in the final channel"
        if template.prints_date:
            prompts += f". The template prints today's date, which for the fit and the Modelfile is {template.date}"
    elif defaults.chat.format == "raw":
        prompts = "plain text, which the model continues"
    else:
        prompts = "chat messages, which the template writes as the fit's `Human:` and `Assistant:` transcripts"
    settings = ", ".join(f"{key} {value}" for key, value in (defaults.sampling or {}).items() if value is not None)
    return [
        f"- Prompts: {prompts}",
        f"- Decoding: {f'sampling with {_code(settings)}' if settings else 'greedy'}, with no repetition penalty",
        *([f"- Stop strings: {_code(json.dumps(defaults.stop, ensure_ascii=False))}"] if defaults.stop else []),
    ]


def _figures(head: SteerHead, is_cut: bool) -> list[str]:
    figures = head.config.validation
    if not figures.keys() >= {"n", "prompts", "decoding", "max_new_tokens"}:
        return ["Nothing was measured with these settings. `srs export --kl` measures the copy that it writes."]
    method = (
        f"On {figures['n']} {figures['prompts']} prompts, {figures['decoding']}, up to {figures['max_new_tokens']} new "
        f"tokens, scored by {_code(public_name(head.config.reward))}."
    )
    method += f" The KL from the base policy was {figures['kl']:.3g} nats a token." if "kl" in figures else ""
    method += " These figures are the whole head's, before its rank was cut." * is_cut
    method += " Longer responses were not checked."
    if changes := changes_of(head):
        return [changes.markdown().rstrip(), method]
    rows = [f"| {title} | {_figure(figures[key])} |" for key, title in _FIGURES.items() if key in figures]
    return ["\n".join(["| figure | value |", "|---|--:|", *rows]), "Brackets hold a 95% interval.", method]


def _figure(value: Any) -> str:
    return Interval(**value).format("+.3g") if isinstance(value, dict) else f"{value:.3g}"


def _code(text: str) -> str:
    """A name stays text, whatever Markdown or HTML it spells."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    gap = " " if len(fence) > 1 else ""
    return f"{fence}{gap}{one_line(text) or 'unknown'}{gap}{fence}"
