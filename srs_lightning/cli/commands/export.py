"""`srs export`."""

from dataclasses import asdict, replace
from pathlib import Path
from typing import Any

import yaml

from srs_lightning.cli.options import PROMPTING, PolicyOptions, trained_prompting
from srs_lightning.cli.parsing import command, quiet_libraries
from srs_lightning.decoding.settings import DecodingSettings
from srs_lightning.decoding.steer import Steer
from srs_lightning.errors import SRSError, first_line, require_positive
from srs_lightning.heads.export import export as write_export
from srs_lightning.heads.export import require_exportable
from srs_lightning.heads.files import is_checkpoint
from srs_lightning.heads.lora import with_rank
from srs_lightning.heads.provenance import prompting_of, public_name
from srs_lightning.heads.steer import SteerHead
from srs_lightning.heads.usage import how_to_serve
from srs_lightning.models.loading import deferred_loading
from srs_lightning.models.policy import Policy
from srs_lightning.results.changes import Changes
from srs_lightning.results.wording import change_summary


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
    kl: float | None = None,
    config: str | None = None,
) -> None:
    """Write a steered model, or an adapter, that transformers, vLLM and Ollama load.

    Args:
        ckpt_path: A checkpoint of `srs fit`, or the folder or hub id of a shared Steer head.
        out: A new folder for the model.
        policy_options: How the policy is loaded: by default in its saved type, prompted as in the fit, and on the CPU
            unless it is measured.
        head: Which of the checkpoint's heads. By default its only one, or else srs.
        policy: The language model, if it is no longer where `fit` found it.
        strength: The weight of the head's values. By default the one that `fit` calibrated.
        adapter: true writes a PEFT LoRA adapter, in place of the whole model.
        rank: A lower rank for the adapter than the head's own, which makes it smaller and less exact.
        kl: In place of strength: the nats to spend on a token. The strength for that is found on the run's validation
            prompts, and the card gives this copy's own figures.
        config: The prompts and the reward on which to measure this copy. With kl, by default those of the fit,
            unless they name code to run.
    """
    quiet_libraries()
    require_positive(kl=kl)
    if kl is not None and strength is not None:
        raise SRSError("give --kl or --strength, not both")
    if is_checkpoint(ckpt_path):
        trained = _with_decoding(SteerHead.from_checkpoint(ckpt_path, head), Path(ckpt_path).with_name("config.yaml"))
    else:
        trained = SteerHead.from_pretrained(ckpt_path)
    if kl is None and config is None and not (policy_options.device or policy_options.device_map):
        policy_options = replace(policy_options, device="cpu")
    model, trained = _prompted(policy or trained.config.policy, policy_options, trained, ckpt_path)
    if kl is None:
        trained = trained.at(Steer(trained, strength).strength)
    else:  # the search for a strength cannot start from 0
        trained = trained.at(trained.config.strength or 1.0)
    require_exportable(model, trained, Path(out), bool(adapter), rank)
    trained = with_rank(trained, rank) if adapter else trained
    if kl is not None or config is not None:
        from srs_lightning.cli.remeasuring import remeasured  # a plain export need not wait for Lightning

        trained = remeasured(trained, model, policy_options, config, Path(ckpt_path), kl)
        print(change_summary(Changes.from_dict(trained.config.validation["changes"])), end="\n\n")
    write_export(model, trained, Path(out), bool(adapter), rank)
    print(f"{'Adapter' if adapter else 'Model'}: {out}\n\n{how_to_serve(model, trained, Path(out).expanduser())}")


def _prompted(name: str, options: PolicyOptions, head: SteerHead, source: str) -> tuple[Policy, SteerHead]:
    """The policy, prompted as in the fit unless the flags differ. If they do, the head loses its fit's metrics."""
    trained = trained_prompting(head, source)
    options = replace(options, dtype=options.dtype or "auto")
    without_flags = replace(options, **{key: getattr(PolicyOptions(), key) for key in PROMPTING})
    with deferred_loading():
        policy = options.prompted_as(trained).load(name)
        as_fitted = without_flags.prompted_as(trained).load(name) if trained and options != without_flags else policy
    config = replace(head.config, prompting=prompting_of(policy))
    if prompting_of(as_fitted) != config.prompting:
        config = replace(config, kl=None, validation={})
    return policy, replace(head, config=config)


def _with_decoding(head: SteerHead, path: Path) -> SteerHead:
    """An earlier release's head records neither its run's decoding nor its reward's label. The run's config does."""
    if head.config.decoding is not None or not path.is_file():
        return head
    try:
        run: dict[str, Any] = yaml.safe_load(path.read_bytes())
        params = DecodingSettings(**run["decoding"]).plan(run["max_new_tokens"])
        label = None if run.get("proxy") else run["reward_options"]["label"]
    except (yaml.YAMLError, KeyError, TypeError) as error:
        raise SRSError(f"cannot read the run's decoding from {path}: {first_line(error)}") from error
    decoding = {"sampling": params.sampling and asdict(params.sampling), "stop": list(params.stop)}
    toward = None if label is None else f"{public_name(head.config.reward)} (label {label})"
    return replace(head, config=replace(head.config, decoding=decoding, toward=toward))
