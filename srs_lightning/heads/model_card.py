"""The README of an exported model or adapter."""

import hashlib
import json
import re
from dataclasses import asdict
from pathlib import Path
from typing import Any

from srs_lightning import __version__
from srs_lightning.files import digest
from srs_lightning.heads.provenance import public_name
from srs_lightning.heads.serving import ServingDefaults
from srs_lightning.heads.steer import LoRAHead, SteerConfig, SteerHead
from srs_lightning.heads.usage import has_own_code, how_to_serve
from srs_lightning.models.policy import Policy
from srs_lightning.results.changes import Changes
from srs_lightning.results.text import one_line
from srs_lightning.results.wording import changes_as_markdown


def model_card(
    policy: Policy,
    head: SteerHead,
    folder: Path,
    name: str,
    defaults: ServingDefaults,
    licence: dict[str, Any],
    warnings: list[str],
) -> str:
    """The card of the export in `folder`, which will be known as `name`."""
    config, base = head.config, public_name(policy.name)
    adapter_config = folder / "adapter_config.json"
    rank = json.loads(adapter_config.read_bytes())["r"] if adapter_config.exists() else None
    metadata = {"library_name": "peft" if rank else "transformers", "pipeline_tag": "text-generation", **licence}
    is_hub_model = policy.files.config.name_or_path and not Path(policy.name).exists() and base == policy.name
    if is_hub_model:
        metadata["base_model"] = base
    metadata["tags"] = ["srs-lightning", "steered", *(["lora"] if rank else [])]
    shaper = ", ".join(f"{key} {value}" if key != "class" else str(value) for key, value in config.shaper.items())
    what = f"a LoRA adapter for {_code(base)}" if rank else f"a fine-tuned copy of {_code(base)}"
    needs = "It needs no reward model and no custom code."
    if has_own_code(policy):
        needs = "It needs no reward model. It runs the base's own code, so it needs `trust_remote_code`."
    label = "" if config.toward else ". If that has several labels, the head does not say which it steers toward"
    settings = [
        f"- Reward: {_code(config.toward or public_name(config.reward))}{label}",
        f"- Shaper: {_code(shaper)}",
        f"- Rounds of training: {config.rounds}",
        f"- Strength: {config.strength:.4g}",
        f"- Budget: {_budget(config)}",
        *([f"- Rank: {rank}"] if rank else []),
        *_defaults(defaults),
        _digest_line(head),
    ]
    blocks = [
        "\n".join(["---", *(f"{key}: {json.dumps(value, default=str)}" for key, value in metadata.items()), "---"]),
        f"# {_code(name)}",
        f"This is {what}. srs-lightning {__version__} trained it to earn more of a reward while it stays close to the "
        f"base model. {_what_is_changed(head)}",
        f"{needs} The base model's licence applies.",
        *(f"**Warning:** {warning}" for warning in warnings),
        "## What changed",
        *_measurements(head),
        "More reward is not always a better answer: read some responses before you rely on it.",
        "## Use",
        how_to_serve(policy, head, folder, published_as=name),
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
    return card.is_file() and _digest_line(head).encode() in card.read_bytes().splitlines()


def _digest_line(head: SteerHead) -> str:
    content = hashlib.sha256()
    for _, tensor in sorted(head.weights().items()):
        content.update(tensor.cpu().numpy().tobytes())
    return f"- Digest of the head and its settings: `{digest(asdict(head.config), content.hexdigest())}`"


def _what_is_changed(head: SteerHead) -> str:
    if not isinstance(head, LoRAHead):
        return "Only the output layer was trained."
    return (
        "Only the last layer's feed-forward network was trained, by a low-rank update (LoRA) of "
        f"{', '.join(map(_code, head.lora))}."
    )


def _budget(config: SteerConfig) -> str:
    if config.kl is not None:
        return f"KL of {config.kl:g} nats a token"
    if (missed := config.validation.get("missed_kl")) is not None:
        return f"no strength spent the {missed:g} nats a token that were asked for, and this one came nearest"
    return "none was set"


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
    settings = ", ".join(f"{key} {value}" for key, value in (defaults.sampling or {}).items())
    return [
        f"- Prompts: {prompts}",
        f"- Decoding: {f'sampling with {_code(settings)}' if settings else 'greedy'}, with no repetition penalty",
        *([f"- Stop strings: {_code(json.dumps(defaults.stop, ensure_ascii=False))}"] if defaults.stop else []),
    ]


def _measurements(head: SteerHead) -> list[str]:
    validation = head.config.validation
    if not validation.keys() >= {"n", "prompts", "decoding", "max_new_tokens"}:
        return ["Nothing was measured with these settings. `srs export --kl` measures the copy that it writes."]
    method = (
        f"On {validation['n']} {validation['prompts']} prompts, {validation['decoding']}, up to "
        f"{validation['max_new_tokens']} new tokens, scored by {_code(public_name(head.config.reward))}."
    )
    if "kl" in validation:
        method += f" The KL from the base policy was {validation['kl']:.3g} nats a token."
    method += " Longer responses were not checked."
    changes = changes_of(head)
    return [changes_as_markdown(changes).rstrip(), method] if changes else [method]


def _code(text: str) -> str:
    """A Markdown code span, so that any Markdown or HTML in `text` stays text."""
    fence = "`" * (1 + max(map(len, re.findall("`+", text)), default=0))
    gap = " " if len(fence) > 1 else ""
    return f"{fence}{gap}{one_line(text) or 'unknown'}{gap}{fence}"
