"""The two ways in which a head is kept on disk: in a checkpoint of `srs fit`, and in a folder of its own."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import Tensor
from transformers.utils import cached_file

from srs_lightning.errors import SRSError, first_line
from srs_lightning.files import is_there, read_versioned_json, require_format, write_atomically, write_json
from srs_lightning.models.folder import require_location
from srs_lightning.models.policy import Policy

LORA_VERSION = 3  # version 2 added the additive Q head, and 3 the LoRAHead
NEWEST_VERSION = LORA_VERSION


def read_checkpoint(path: str | Path) -> dict[str, Any]:
    """A checkpoint of `srs fit`, with its tensors memory-mapped. Our own records are under `srs`."""
    if not is_there(Path(path)) or not Path(path).is_file():
        raise SRSError(f"cannot read the checkpoint {path}: no such file")
    try:
        checkpoint = torch.load(path, map_location="cpu", weights_only=True, mmap=True)
    except Exception as error:  # torch.load raises a different type for each kind of damage
        raise SRSError(f"cannot read the checkpoint {path}: it is damaged, or is no checkpoint of `srs fit`") from error
    require_format(checkpoint.get("srs") if isinstance(checkpoint, dict) else None, NEWEST_VERSION, path)
    return checkpoint


def is_checkpoint(source: str) -> bool:
    """Whether `source` names a checkpoint. Anything else is the folder or hub id of a shared head."""
    return Path(source).is_file() or source.endswith(".ckpt")


def choose_head(names: Mapping[str, Any], wanted: str | None, preferred: str, kind: str, source: str | Path) -> str:
    """The name of the head to load: `wanted` if it is given, else the only one, else the `preferred`."""
    if not names:
        section = "cd" if kind == "Q head" else "steer"
        raise SRSError(f"the checkpoint {source} has no {kind}: run `srs fit` with --{section}.shapers '[vanilla]'")
    wanted = wanted or (next(iter(names)) if len(names) == 1 else preferred)
    if wanted not in names:
        raise SRSError(f"the checkpoint {source} has no head {wanted!r}: choose one of {', '.join(names)}")
    return wanted


def write_shared(folder: str | Path, config: dict[str, Any], weights: Mapping[str, Tensor], version: int) -> None:
    """Write a head as `config.json` and `model.safetensors`. It may replace a head, but never a model."""
    config_path, weights_path = Path(folder, "config.json"), Path(folder, "model.safetensors")
    is_head = config_path.exists() and b'"format_version"' in config_path.read_bytes()
    if not is_head and (config_path.exists() or weights_path.exists()):
        raise SRSError(f"{folder} holds a model that is no head: choose another folder")
    content = save({name: tensor.cpu().contiguous() for name, tensor in weights.items()})
    write_json(config_path, {"format_version": version, **config})  # first, since it marks the folder as a head's
    write_atomically(weights_path, content)


def read_shared(name: str | Path, revision: str | None, kind: str) -> tuple[dict[str, Any], dict[str, Tensor]]:
    """What `write_shared` wrote, from a folder or the hub."""
    require_location(str(name), kind)
    try:
        config = read_versioned_json(Path(str(cached_file(name, "config.json", revision=revision))), NEWEST_VERSION)
        weights = load_file(str(cached_file(name, "model.safetensors", revision=revision)))
    except (OSError, SafetensorError) as error:
        raise SRSError(f"cannot load the {kind} {str(name)!r}: {first_line(error)}") from error
    del config["format_version"]
    return config, weights


def require_trained_on(policy: Policy, name: str, fingerprint: str, kind: str) -> None:
    if not policy.has_weights(fingerprint):
        raise SRSError(
            f"the {kind} was trained on another policy: {name!r} had other weights than "
            f"{policy.name!r} has, and a head reads only the hidden states that it was trained on"
        )
