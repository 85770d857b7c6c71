"""`srs export`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import yaml

from srs_lightning.cli.options import PolicyOptions
from srs_lightning.cli.parsing import command, quiet_libraries
from srs_lightning.cli.precedence import portable
from srs_lightning.decoding.settings import DecodingSettings
from srs_lightning.decoding.steer import Steer
from srs_lightning.errors import SRSError, first_line
from srs_lightning.heads.files import is_checkpoint, read_checkpoint
from srs_lightning.heads.provenance import prompting_of, public_name
from srs_lightning.heads.steer import SteerHead
from srs_lightning.heads.usage import how_to_serve
from srs_lightning.models.policy import Policy
from srs_lightning.models.pretrained import deferred_loading

_PROMPTING = ("format", "template_options", "date", "final_channel")


@command()
def export(
    ckpt_path: str,
    out: str,
    policy_options: PolicyOptions,
    head: str | None = None,
    policy: str | None = None,
    strength: float | None = None,
    adapter: bool | None = None,
    rank: int | None = None,
) -> None:
    """Write a steered model, or an adapter, that transformers, vLLM and Ollama load.

    Args:
        ckpt_path: A checkpoint of `srs fit`, or the folder or hub id of a shared Steer head.
        out: A new folder for the model.
        policy_options: How the policy is loaded: by default on the CPU, in its saved type, and prompted as in the fit.
        head: Which of the checkpoint's heads. By default its only one, or else srs.
        policy: The language model, if it is no longer where `fit` found it.
        strength: The weight of the head's values. By default the one that `fit` calibrated.
        adapter: true writes a LoRA adapter on the output layer, in place of the whole model.
        rank: The adapter's rank. By default the least of vLLM's ranks that keeps 95% of the head's KL.
    """
    quiet_libraries()
    if is_checkpoint(ckpt_path):
        trained = _completed(SteerHead.from_checkpoint(ckpt_path, head), Path(ckpt_path))
    else:
        trained = SteerHead.from_pretrained(ckpt_path)
    model, trained = _prompted(policy or trained.config.policy, policy_options, trained)
    Steer(trained, strength).export(model, out, bool(adapter), rank)
    print(f"{'Adapter' if adapter else 'Model'}: {out}\n\n{how_to_serve(model, trained, Path(out).expanduser())}")


def _prompted(name: str, options: PolicyOptions, head: SteerHead) -> tuple[Policy, SteerHead]:
    """The policy with the fit's prompts, or those that the flags ask for. The fit's figures hold for its own alone."""
    fitted: dict[str, Any] = {key: value for key, value in (head.config.prompting or {}).items() if key in _PROMPTING}
    given = {key: value for key in _PROMPTING if (value := getattr(options, key))}
    variables = {"enable_thinking": False, **(fitted.get("template_options") or {})}
    wanted = fitted | given | {"template_options": variables | given.get("template_options", {})}
    is_placed = options.device or options.device_map
    options = replace(options, dtype=options.dtype or "auto", device=options.device if is_placed else "cpu", **wanted)
    unasked: dict[str, Any] = dict.fromkeys(_PROMPTING) | fitted
    with deferred_loading():
        policy = options.load(name)
        usual = replace(options, **unasked).load(name) if given and fitted else policy
    config = replace(head.config, prompting=prompting_of(policy))
    if prompting_of(usual) != config.prompting:
        config = replace(config, kl=None, validation={})
    return policy, replace(head, config=config)


def _completed(head: SteerHead, checkpoint: Path) -> SteerHead:
    """What an earlier release's head does not say of its run, from its checkpoint and the config beside that."""
    config, path = head.config, checkpoint.with_name("config.yaml")
    if config.prompting is None:
        defaults = portable(read_checkpoint(checkpoint)["srs"].get("defaults") or {})
        config = replace(config, prompting=defaults["policy_options"])
    if config.decoding is None and path.is_file():
        try:
            run: dict[str, Any] = yaml.safe_load(path.read_bytes())
            params = DecodingSettings(**run["decoding"]).plan(run["max_new_tokens"])
            label = None if run.get("proxy") else run["reward_options"]["label"]
        except (yaml.YAMLError, KeyError, TypeError) as error:
            raise SRSError(f"cannot read the run's decoding from {path}: {first_line(error)}") from error
        decoding = {"sampling": params.sampling and asdict(params.sampling), "stop": list(params.stop)}
        toward = None if label is None else f"{public_name(config.reward)} (label {label})"
        config = replace(config, decoding=decoding, toward=toward)
    return replace(head, config=config)
