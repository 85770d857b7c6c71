"""Giving a fitted Steer head another budget, and measuring it as its fit did."""

import json
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from srs_lightning.cli.foreign_config import settings_beside
from srs_lightning.cli.lightning_cli import RunCLI
from srs_lightning.cli.options import PolicyOptions
from srs_lightning.decoding.steer import Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.heads.model_card import changes_of
from srs_lightning.heads.steer import SteerConfig, SteerHead
from srs_lightning.models.policy import Policy
from srs_lightning.training.steer.validation import Validation

_ONE_PROCESS = {"accelerator": "auto", "strategy": "auto", "devices": 1, "num_nodes": 1, "logger": False}


def remeasured(
    head: SteerHead, policy: Policy, options: PolicyOptions, config: str | None, checkpoint: Path, kl: float | None
) -> SteerHead:
    """The head at the strength that spends `kl`, or else at its own, with new validation metrics.

    The prompts and the reward are those of `config`, or by default of the config beside the head's checkpoint.
    """
    settings = config or json.dumps(settings_beside(checkpoint, options.trust_remote_code))
    with TemporaryDirectory() as out:  # the run's own folder may have moved, and is not ours to write in
        overrides: dict[str, Any] = {"out": out, "ckpt_path": None, "trainer": _ONE_PROCESS, "policy": policy.name}
        overrides["policy_options"] = vars(options) | (head.config.prompting or {})
        try:
            cli = RunCLI("export", "", ["--config", settings, "--config", json.dumps(overrides)])
            run, count = replace(cli.experiment, policy=policy), cli.evaluation_options["validation_prompts"]
            validation = Validation.of(cli.new_data(run), count, cli.guard_embedder(), Ranks())
        except SRSError as error:
            raise SRSError(
                f"cannot measure the copy as {config or checkpoint.with_name('config.yaml')} says: {error}"
            ) from error
    if changes := changes_of(head):  # the fit's samples may have shown that the reward is about length
        validation.reward_is_about_length |= changes.reward_is_about_length

    if kl is None:
        results = validation.decode(Steer(head))
    else:
        spent = head.config.validation.get("kl") or kl  # KL grows about as the square of the strength
        head, results = validation.calibrate(head, kl, head.config.strength * (kl / spent) ** 0.5)
    metrics = validation.summary(validation.measure(results))
    run.reward.release()
    current = SteerConfig.of_run(policy, run.reward, run.decoding.plan(run.max_new_tokens))
    measured = replace(head.config, kl=kl, validation=metrics, decoding=current.decoding)
    if current.reward != measured.reward:  # it is scored by another reward than the one that it steers toward
        measured = replace(measured, reward=current.reward, toward=measured.toward or measured.reward)
    return replace(head, config=measured)
