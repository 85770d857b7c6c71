"""`srs export`."""

from dataclasses import replace

from srs_lightning.cli.options import PolicyOptions
from srs_lightning.cli.parsing import command, quiet_libraries
from srs_lightning.decoding.steer import Steer
from srs_lightning.heads.files import is_checkpoint
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.pretrained import deferred_loading


@command()
def export(
    ckpt_path: str,
    out: str,
    policy_options: PolicyOptions,
    head: str | None = None,
    policy: str | None = None,
    strength: float | None = None,
) -> None:
    """Fold a Steer head into its policy, and write a model that plain transformers and vLLM load.

    Args:
        ckpt_path: A checkpoint of `srs fit`, or the folder or hub id of a shared Steer head.
        out: A new folder for the model.
        policy_options: How the policy is loaded. By default on the CPU, in the type that it was saved in.
        head: Which of the checkpoint's heads. By default its only one, or else srs.
        policy: The language model, if it is no longer where `fit` found it.
        strength: The weight of the head's values. By default the one that `fit` calibrated.
    """
    quiet_libraries()
    trained = (
        SteerHead.from_checkpoint(ckpt_path, head) if is_checkpoint(ckpt_path) else SteerHead.from_pretrained(ckpt_path)
    )
    is_placed = policy_options.device or policy_options.device_map
    options = replace(
        policy_options, dtype=policy_options.dtype or "auto", device=policy_options.device if is_placed else "cpu"
    )
    with deferred_loading():
        model = options.load(policy or trained.config.policy)
    Steer(trained, strength).export(model, out)
    print(f"Model: {out}\nLoad it with: transformers.pipeline('text-generation', {out!r})")
