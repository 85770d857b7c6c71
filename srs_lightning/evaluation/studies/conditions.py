"""The cases of a frontier: the run as it is under each wrong reward and each seed of its noise."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.methods import (
    BEST_OF_N,
    SOFT,
    STEERED,
    Method,
    args_method,
    cd_method,
    cd_methods,
    soft_method,
    steer_methods,
)
from srs_lightning.evaluation.studies.fitting import Fitter, Trained
from srs_lightning.evaluation.studies.frontier_settings import FrontierSettings, Proxy
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment

log = logging.getLogger(__name__)


@dataclass
class RewardCondition:
    """One guiding reward with one seed of its noise, and the heads that learned from it."""

    name: str
    run: Experiment
    given: dict[str, QHead] = field(default_factory=dict)
    trained: list[Trained] = field(default_factory=list)
    steer_heads: dict[str, SteerHead] = field(default_factory=dict)

    def use(self, heads: dict[str, QHead], steer_heads: dict[str, SteerHead]) -> None:
        """Take a checkpoint's heads, if they are those that the settings ask for."""
        self.given, self.steer_heads = heads, steer_heads
        cd_methods(self.run, heads)
        steer_methods(self.run, steer_heads)

    def train(self, data: RolloutDataModule, fitter: Fitter) -> None:
        """Train whatever no checkpoint has given."""
        if not self.given:
            self.trained = fitter.q_heads(data, list(self.run.cd.variants().values()))
        self.steer_heads = self.steer_heads or fitter.steer_heads(data)
        self.run.release()

    def tunable_methods(self) -> Iterator[Method]:
        """Those with a strength. Lazily, so that one trained Q head is in memory at a time."""
        run = self.run
        yield from (soft_method(run, *entry) for entry in run.soft.variants().items())
        yield from (args_method(run, *entry) for entry in run.args.variants().items())
        yield from cd_methods(run, self.given)
        for (name, variant), trained in zip(run.cd.variants().items(), self.trained, strict=False):
            yield cd_method(run, name, QHead.from_checkpoint(*trained), variant)
        yield from steer_methods(run, self.steer_heads)


def conditions_of(run: Experiment, settings: FrontierSettings, load: Callable[[str], Reward]) -> list[RewardCondition]:
    """Each case's run holds the shapers to trace, and no others."""
    run = replace(run, **_sections(run, settings))
    if settings.proxies and (run.proxy or run.noise):
        raise SRSError("frontier.proxies takes the place of proxy and reward_noise: give one or the other")
    own = "proxy" if run.proxy else "noisy" if run.noise else "exact"
    cases = []
    for name, proxy in (settings.proxies or {own: Proxy(**asdict(run.noise))}).items():
        reward = run.proxy if proxy.reward is None else load(proxy.reward)
        cases += [
            RewardCondition(name, replace(run, proxy=reward, reward_noise=n))
            for n in proxy.noises(settings.noise_seeds)
        ]
    return cases


def check_families(case: RewardCondition, settings: FrontierSettings, can_train: bool) -> list[str]:
    """The families that will be traced. One that was asked for by name and cannot run is refused."""
    run, to_train = case.run, "give --data.train or --ckpt_path"
    no_pool = run.decoding.best_of is None and "decoding.best_of is null"
    no_steer = "steer.shapers is empty" if not run.steer.shapers else not (can_train or case.steer_heads) and to_train
    obstacles = {
        BEST_OF_N: no_pool,
        SOFT: no_pool or (not run.soft.shapers and "frontier.shapers is empty"),
        "args": not run.args.shapers and "args.shapers is empty",
        "cd": "cd.shapers is empty" if not run.cd.shapers else not (can_train or case.given) and to_train,
        "steer": no_steer,
        STEERED: no_steer or (run.steer.best_of is None and "steer.best_of is null"),
    }
    for family, obstacle in obstacles.items():
        if obstacle and family in (settings.families or ()):
            raise SRSError(f"frontier.families lists {family}, which cannot run: {obstacle}")
        if obstacle == to_train:
            log.info("There are no heads, so %s is left out: %s", family, to_train)
    if not (families := [family for family, obstacle in obstacles.items() if settings.wants(family) and not obstacle]):
        raise SRSError("there is no method to trace: set decoding.best_of, or list some shapers")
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
