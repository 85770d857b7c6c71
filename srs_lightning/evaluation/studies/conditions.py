"""The reward conditions of a frontier: a copy of the run for each proxy reward and each seed of its noise."""

import logging
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.methods import BEST_OF_N, SOFT, STEERED, user_methods
from srs_lightning.evaluation.studies.frontier_settings import FrontierSettings, Proxy
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.held_out import calibration_prompts

log = logging.getLogger(__name__)

_NEEDS_HEADS = "give --data.train or --ckpt_path"


@dataclass
class RewardCondition:
    """One guiding reward with one seed of its noise, and the heads that learned from it."""

    name: str
    run: Experiment
    heads: Mapping[str, QHead] = field(default_factory=dict)
    steer_heads: Mapping[str, SteerHead] = field(default_factory=dict)


def conditions_of(run: Experiment, settings: FrontierSettings, load: Callable[[str], Reward]) -> list[RewardCondition]:
    """Each condition's run holds the shapers to trace, and no others. `load` gives a reward by its name."""
    if settings.proxies and (run.proxy or run.noise):
        raise SRSError("frontier.proxies takes the place of proxy and reward_noise: give one or the other")
    has_soft = settings.wants(SOFT) and run.decoding.best_of is not None
    run = replace(
        run,
        soft=_with_shapers(run.soft, settings, has_soft, default=["vanilla", "srs"]),
        args=_with_shapers(run.args, settings, settings.wants("args")),
        cd=_with_shapers(run.cd, settings, settings.wants("cd")),
        steer=_with_shapers(run.steer, settings, settings.wants("steer", STEERED)),
    )
    default_name = "proxy" if run.proxy else "noisy" if run.noise else "exact"
    conditions = []
    for name, proxy in (settings.proxies or {default_name: Proxy(**asdict(run.noise))}).items():
        reward = run.proxy if proxy.reward is None else load(proxy.reward)
        for noise in proxy.noises(settings.noise_seeds):
            conditions.append(RewardCondition(name, replace(run, proxy=reward, reward_noise=noise)))
    return conditions


def _with_shapers(section: Any, settings: FrontierSettings, is_wanted: bool, default: Sequence[str] = ()) -> Any:
    """A family's section of the config, with the shapers that the frontier traces for it."""
    shapers = (section.shapers or default) if settings.shapers is None else settings.shapers
    shapers = list(shapers) if is_wanted else []
    dropped = set(section.names()) - {shaper if isinstance(shaper, str) else shaper.name for shaper in shapers}
    per_shaper = {name: values for name, values in section.per_shaper.items() if name not in dropped}
    return replace(section, shapers=shapers, per_shaper=per_shaper)


def families_to_trace(condition: RewardCondition, settings: FrontierSettings, data: RolloutDataModule) -> list[str]:
    """The families and guides that will be traced. One that was asked for by name and cannot run is refused."""
    run, guides = condition.run, {method.name: method for method in user_methods(condition.run)}
    no_pool = run.decoding.best_of is None and "decoding.best_of is null"
    no_q = not (data.has_training_data or condition.heads) and _NEEDS_HEADS
    no_steer_head = not (data.has_training_data or condition.steer_heads) and _NEEDS_HEADS
    no_steer = no_steer_head if run.steer.shapers else "steer.shapers is empty"
    why_not = {  # False for a family that can run
        BEST_OF_N: no_pool,
        SOFT: no_pool or (not run.soft.shapers and "frontier.shapers is empty"),
        "args": not run.args.shapers and "args.shapers is empty",
        "cd": no_q if run.cd.shapers else "cd.shapers is empty",
        "steer": no_steer,
        STEERED: no_steer or (run.steer.best_of is None and "steer.best_of is null"),
    } | dict.fromkeys(guides, False)
    with_strength = ["args", "cd", "steer", *(name for name, method in guides.items() if method.strength is not None)]
    for key, known in (("families", why_not), ("per_family", [SOFT, *with_strength])):
        if unknown := [name for name in getattr(settings, key) or () if name not in known]:
            raise SRSError(f"frontier.{key} names {unknown[0]!r}: use {', '.join(known)}")
    for family, reason in why_not.items():
        if reason and family in (settings.families or ()):
            raise SRSError(f"frontier.families lists {family}, which cannot run: {reason}")
        if reason == _NEEDS_HEADS:
            log.info("There are no heads, so %s is left out: %s", family, reason)
    if not (families := [family for family, reason in why_not.items() if settings.wants(family) and not reason]):
        raise SRSError("there is no method to trace: set decoding.best_of, or list some shapers")
    if set(families) & {*with_strength, STEERED}:
        calibration_prompts(data, 1)  # this refuses a run that has none
    return families
