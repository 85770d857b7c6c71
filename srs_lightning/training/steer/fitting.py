"""Fitting each shaper's Steer head, and calibrating it on validation prompts."""

import logging
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from pathlib import Path
from statistics import fmean
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.decoding.calibration import OutOfReachError, find_strength, nats_a_token
from srs_lightning.decoding.generation import respond
from srs_lightning.decoding.repetition import loops
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.steer import Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.files import digest, read_versioned_json, write_json
from srs_lightning.heads.files import FORMAT_VERSION, read_checkpoint
from srs_lightning.heads.steer import SteerHead
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.intervals import mean_interval
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.training.checkpoints import AtomicIO
from srs_lightning.training.steer.module import SteerModule

log = logging.getLogger(__name__)

# The config's other trainer options are about Q's gradient steps.
_ONE_STEP_A_ROUND = {
    **dict.fromkeys(["callbacks", "gradient_clip_val", "gradient_clip_algorithm", "max_time", "min_epochs"]),
    **dict.fromkeys(["min_steps", "limit_train_batches", "val_check_interval"]),
    **{"max_steps": -1, "accumulate_grad_batches": 1, "overfit_batches": 0, "fast_dev_run": False},
    **{"enable_checkpointing": False, "check_val_every_n_epoch": 1, "precision": "32-true"},
}


def fit_steer_heads(
    data: RolloutDataModule, new_trainer: Callable[..., Trainer], calibration_prompts: int
) -> dict[str, tuple[SteerHead, list[dict[str, float]]]]:
    """For each of `steer.shapers`, on every rank: a head, calibrated on that many prompts, and its rounds' figures.

    Each is kept in `steer/<key>/`, and goes on from there.
    """
    require_pairs(data)
    fitted, rounds = {}, data.experiment.steer.rounds
    for name, variant in data.experiment.steer.variants().items():
        module = SteerModule(data, name, variant)
        saving = _RoundCheckpoint(data.experiment.out / "steer" / module.key / "rounds.ckpt")
        trainer = new_trainer([saving], max_epochs=rounds, **_ONE_STEP_A_ROUND)
        ranks = Ranks.of(trainer)
        if is_begun := ranks.on_rank_zero(saving.path.exists):
            module.on_load_checkpoint(read_checkpoint(saving.path))
        if len(module.matrices) < rounds:
            trainer.fit(module, ckpt_path=saving.path if is_begun else None, weights_only=True)
        fitted[name] = _calibrated(module, ranks, saving.path.parent, calibration_prompts), module.history[:rounds]
    if fitted:
        data.experiment.release()
    return fitted


def require_pairs(data: RolloutDataModule) -> None:
    if data.experiment.steer.shapers and data.samples < 2:
        raise SRSError("a Steer head learns from differences between responses: data.samples must be at least 2")


class _RoundCheckpoint(Callback):
    def __init__(self, path: Path) -> None:
        self.path = path

    def on_train_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        trainer.strategy.checkpoint_io = AtomicIO()
        trainer.save_checkpoint(self.path, weights_only=False)


def _calibrated(module: SteerModule, ranks: Ranks, folder: Path, count: int) -> SteerHead:
    run, data = module.run, module.data
    head, fixed = module.head(run.steer.rounds), run.steer.fixed_strength(module.name)
    prompts = run.truncate_prompts((data.untested_prompts or data.train_prompts)[:count])[0]
    decoding = run.decoding.plan(run.max_new_tokens).identity()
    key = digest(run.steer.rounds, fixed, decoding, run.reward.identity(), [prompt.id for prompt in prompts])
    path = folder / f"calibration-{key}.json"
    if not ranks.on_rank_zero(path.exists):
        found = _calibration(data, prompts, Steer(head), module.name, ranks)
        ranks.on_rank_zero(partial(write_json, path, {"format_version": FORMAT_VERSION, "config": found}))
    found = ranks.on_rank_zero(partial(read_versioned_json, path, FORMAT_VERSION))["config"]
    return SteerHead(replace(head.config, **found), head.matrix)


def _calibration(
    data: RolloutDataModule, prompts: list[Prompt], guide: Steer, name: str, ranks: Ranks
) -> dict[str, Any]:
    """The strength that spends the budget as the run decodes, and what it gives there."""
    run, kind = data.experiment, "validation" if data.untested_prompts else "training"
    plan = replace(run.decoding.plan(run.max_new_tokens), measure_kl=True)
    size = min(run.decoding.batch_size, -(-len(prompts) // ranks.size))
    batches = [prompts[start : start + size] for start in range(0, len(prompts), size)]

    @cache
    def responses(strength: float | None) -> list[Generation]:
        steered = None if strength is None else guide.at(strength)
        jobs = [partial(respond, run.policy, batch, steered, plan, run.batcher, run.seed) for batch in batches]
        label = f"Steer {name}: " + ("base" if strength is None else f"trying the strength {strength:.3g}")
        return [each for batch in ranks.share(jobs, list(map(len, batches)), label, "prompt") for each in batch]

    strength, budget, missed = run.steer.fixed_strength(name), run.steer.budget(name), {}
    if not guide.head.matrix.any():
        log.warning("The Steer head %s changes nothing, since no prompt's responses differ in reward", name)
        strength, missed = 0.0, {"missed_kl": budget}
    spent = None
    if strength is None:
        try:
            strength, spent = find_strength(lambda strength: nats_a_token(responses(strength)), budget), budget
        except OutOfReachError as error:
            log.warning("The Steer head %s keeps the nearest strength, since %s", name, error)
            strength, missed = error.strength, {"missed_kl": budget}
    steered, base = responses(strength), responses(None)
    rewards = ranks.on_rank_zero(
        lambda: run.reward.score(prompts * 2, [each.text for each in steered + base]).view(2, -1)
    )
    validation = {
        "n": len(prompts),
        "prompts": kind,
        "decoding": "sampled" if run.decoding.sample else "greedy",
        "max_new_tokens": run.max_new_tokens,
        "reward_gain": mean_interval((rewards[0] - rewards[1]).tolist()).as_dict(),
        "kl": nats_a_token(steered),
        "nll": fmean(each.nll for each in steered),
        "loops": fmean(loops(each.token_ids) for each in steered),
        "base_loops": fmean(loops(each.token_ids) for each in base),
    }
    return {"strength": strength, "kl": spent, "validation": validation | missed}
