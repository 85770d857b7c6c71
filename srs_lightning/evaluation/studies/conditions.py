"""The reward conditions of a frontier: a copy of the run for each proxy reward and each seed of its noise."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.methods import BEST_OF_N, SOFT, STEERED, own_methods
from srs_lightning.evaluation.studies.frontier_settings import FrontierSettings, Proxy
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.held_out import calibration_prompts

log = logging.getLogger(__name__)


@dataclass
class RewardCondition:
    """One guiding reward with one seed of its noise, and the heads that learned from it."""

    name: str
    run: Experiment
    heads: Mapping[str, QHead] = field(default_factory=dict)
    steer_heads: Mapping[str, SteerHead] = field(default_factory=dict)


def conditions_of(run: Experiment, settings: FrontierSettings, load: Callable[[str], Reward]) -> list[RewardCondition]:
    """Each condition's run holds the shapers to trace, and no others."""
    run = replace(run, **_sections(run, settings))
    if settings.proxies and (run.proxy or run.noise):
        raise SRSError("frontier.proxies takes the place of proxy and reward_noise: give one or the other")
    own = "proxy" if run.proxy else "noisy" if run.noise else "exact"
    conditions = []
    for name, proxy in (settings.proxies or {own: Proxy(**asdict(run.noise))}).items():
        reward = run.proxy if proxy.reward is None else load(proxy.reward)
        conditions += [
            RewardCondition(name, replace(run, proxy=reward, reward_noise=n))
            for n in proxy.noises(settings.noise_seeds)
        ]
    return conditions


def families_to_trace(condition: RewardCondition, settings: FrontierSettings, data: RolloutDataModule) -> list[str]:
    """The families and guides that will be traced. One that was asked for by name and cannot run is refused."""
    can_train = data.has_training_data
    run, to_train = condition.run, "give --data.train or --ckpt_path"
    no_pool = run.decoding.best_of is None and "decoding.best_of is null"
    no_steer = (
        "steer.shapers is empty" if not run.steer.shapers else not (can_train or condition.steer_heads) and to_train
    )
    own = {method.name: method for method in own_methods(run)}
    why_not = {
        BEST_OF_N: no_pool,
        SOFT: no_pool or (not run.soft.shapers and "frontier.shapers is empty"),
        "args": not run.args.shapers and "args.shapers is empty",
        "cd": "cd.shapers is empty" if not run.cd.shapers else not (can_train or condition.heads) and to_train,
        "steer": no_steer,
        STEERED: no_steer or (run.steer.best_of is None and "steer.best_of is null"),
    } | dict.fromkeys(own, False)
    with_budgets = [SOFT, "args", "cd", "steer", *(name for name, method in own.items() if method.strength is not None)]
    for key, known in (("families", why_not), ("per_family", with_budgets)):
        if unknown := [name for name in getattr(settings, key) or () if name not in known]:
            raise SRSError(f"frontier.{key} names {unknown[0]!r}: use {', '.join(known)}")
    for family, reason in why_not.items():
        if reason and family in (settings.families or ()):
            raise SRSError(f"frontier.families lists {family}, which cannot run: {reason}")
        if reason == to_train:
            log.info("There are no heads, so %s is left out: %s", family, to_train)
    if not (families := [family for family, reason in why_not.items() if settings.wants(family) and not reason]):
        raise SRSError("there is no method to trace: set decoding.best_of, or list some shapers")
    if set(families) & {*with_budgets, STEERED} - {SOFT}:  # soft Best-of-N is calibrated on the test prompts' samples
        calibration_prompts(data, 1)
    return families


def _sections(run: Experiment, settings: FrontierSettings) -> dict[str, Any]:
    has_pool = run.decoding.best_of is not None
    wanted = {
        "soft": settings.wants(SOFT) and has_pool,
        "args": settings.wants("args"),
        "cd": settings.wants("cd"),
        "steer": settings.wants("steer", STEERED),
    }
    sections = {}
    for name, is_wanted in wanted.items():
        section = getattr(run, name)
        own = section.shapers or (["vanilla", "srs"] if name == "soft" else [])
        shapers = (own if settings.shapers is None else settings.shapers) if is_wanted else []
        dropped = set(section.names()) - {shaper if isinstance(shaper, str) else shaper.name for shaper in shapers}
        per_shaper = {shaper: values for shaper, values in section.per_shaper.items() if shaper not in dropped}
        sections[name] = replace(section, shapers=shapers, per_shaper=per_shaper)
    return sections
