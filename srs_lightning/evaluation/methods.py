"""The decoding methods that a run compares, built from its config and its heads."""

import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from srs_lightning.decoding.args import ARGS
from srs_lightning.decoding.best_of_n import BestOfN
from srs_lightning.decoding.candidates import CandidateGuide, TruncatedBase
from srs_lightning.decoding.cd import CD
from srs_lightning.decoding.guide import Guide, held_by, with_attributes
from srs_lightning.decoding.settings import FamilySettings, Variant
from srs_lightning.decoding.steer import Steer
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.selection import Selection
from srs_lightning.heads.q import QHead
from srs_lightning.heads.steer import SteerHead
from srs_lightning.results.names import SAMPLED_BASE, is_base
from srs_lightning.rewards.classifier import models_in
from srs_lightning.rewards.identity import identity_of
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.experiment import Experiment

BEST_OF_N, SOFT, STEERED = "best-of-n", "soft-best-of-n", "steered-best-of-n"
FAMILIES = (BEST_OF_N, SOFT, "args", "cd", "steer", STEERED)


@dataclass(frozen=True)
class Proposal:
    """The guide that samples a method's responses.

    Attributes:
        settings: They are shown in the results. With `identity` and the guide's rewards, they make the cache's key.
        identity: Whatever else determines the responses, such as a digest of a head's weights. By default it is the
            guide's own, and None for the base policy.
    """

    guide: Guide = field(default_factory=Guide)
    settings: dict[str, Any] = field(default_factory=dict)
    identity: Any = None

    def __post_init__(self) -> None:
        if type(self.guide) is not Guide and self.identity is None:
            object.__setattr__(self, "identity", [identity_of(self.guide), _retokenising(self.guide)])

    def at(self, strength: float) -> "Proposal":
        return replace(self, guide=self.guide.at(strength), settings=self.settings | {"strength": float(strength)})


@dataclass(frozen=True)
class Method:
    """A row of the results: a `proposal` samples responses, and a `selection` chooses among them.

    Attributes:
        family: The kind of method, such as `cd`. Its name is `<shaper>-<family>`, or the family alone if unshaped.
        shaper: The name of the shaper that its rewards pass through.
        budget: The KL in nats a token that its strength is calibrated to, unless a strength was given.
        is_calibrated: Whether that has been done.
    """

    family: str
    shaper: str = "vanilla"
    proposal: Proposal = field(default_factory=Proposal)
    selection: Selection = field(default_factory=Selection)
    budget: float | None = None
    is_calibrated: bool = False

    @property
    def name(self) -> str:
        return method_name(self.shaper, self.family)

    @property
    def settings(self) -> dict[str, Any]:
        budget = {} if self.budget is None else {"kl": self.budget}
        return self.proposal.settings | self.selection.settings() | budget

    @property
    def needs_sampling(self) -> bool:
        """Whether it samples even in a greedy run."""
        return self.selection.needs_sampling or self.proposal.guide.needs_sampling

    @property
    def needs_calibration(self) -> bool:
        return self.budget is not None and not self.is_calibrated

    @property
    def strength(self) -> float | None:
        return self.proposal.guide.strength if self.selection.strength is None else self.selection.strength

    def at(self, strength: float) -> "Method":
        if self.selection.guide and self.selection.strength is not None:
            return replace(self, selection=replace(self.selection, guide=self.selection.guide.at(strength)))
        return replace(self, proposal=self.proposal.at(strength))

    def budgeted_part(self) -> "Method":
        """The part whose KL the budget limits: the selection of soft Best-of-N, or else the proposal alone."""
        return replace(self, selection=Selection()) if self.selection.strength is None else self


BASE = Method("base")


def method_name(shaper: str, family: str) -> str:
    return family if shaper == "vanilla" else f"{shaper}-{family}"


def base_of(run: Experiment, method: Method, pool_size: int = 1) -> Method:
    """The base policy, decoded as the method is: sampled if that samples, and from the same candidates.

    In a greedy run the plain sampled base is the first of `pool_size` samples, which Best-of-N has drawn anyway.
    """
    guide = method.proposal.guide
    guide = guide.guide if isinstance(guide, BestOfN) else guide
    samples_in_greedy_run = method.needs_sampling and not run.decoding.sample
    if isinstance(guide, CandidateGuide) and (run.decoding.sample or method.needs_sampling or guide.sample_candidates):
        name = "sampled-" if samples_in_greedy_run else ""
        name += f"{'drawn' if guide.sample_candidates else 'top'}-{guide.candidates}"
        name += f"-min-p-{guide.min_p:g}-base" if guide.min_p else "-base"
        return Method(name, proposal=Proposal(TruncatedBase(guide)), selection=Selection(1, method.needs_sampling))
    return Method(SAMPLED_BASE, selection=Selection(pool_size, True)) if samples_in_greedy_run else BASE


def bases_of(run: Experiment, methods: Sequence[Method], also_sampled: Iterable[Method] = ()) -> dict[str, Method]:
    """Each method's base, by the method's name. `also_sampled` are further methods whose samples a base can share."""
    unguided = [method for method in (*methods, *also_sampled) if method.proposal.identity is None]
    pool_size = max((method.selection.pool_size for method in unguided), default=1)
    return {method.name: base_of(run, method, pool_size) for method in methods if method.name != BASE.name}


def base_names(run: Experiment, methods: Sequence[Method]) -> dict[str, str]:
    return {name: base.name for name, base in bases_of(run, methods).items()}


def best_of_n_method(run: Experiment, samples: int, pool_size: int | None = None) -> Method:
    return Method(BEST_OF_N, selection=Selection(pool_size or samples, True, BestOfN(run.guiding_reward, samples)))


def soft_method(run: Experiment, name: str, variant: Variant, budget: float | None = None) -> Method:
    if (samples := run.decoding.best_of) is None:
        raise SRSError("soft Best-of-N chooses among decoding.best_of samples, which is null")
    guide = BestOfN(run.guiding_reward, samples, shaper=variant.shaper, strength=variant.strength)
    return Method(SOFT, name, selection=Selection(samples, True, guide), budget=budget)


def args_method(run: Experiment, name: str, variant: Variant, budget: float | None = None) -> Method:
    guide = ARGS(run.guiding_reward, *variant, raw_ids=run.args.raw_ids, min_p=run.args.min_p)
    settings = variant.describe() | _switched_on(run.args, "raw_ids", "min_p")
    return Method("args", name, Proposal(guide, settings, _retokenising(guide)), budget=budget)


def cd_method(run: Experiment, name: str, head: QHead, variant: Variant, budget: float | None = None) -> Method:
    settings = {
        "shaper": head.config.shaper,
        "shaped_for_strength": float(head.config.strength),
        "strength": float(variant.strength),
        "candidates": variant.candidates,
    } | _switched_on(run.cd, "sample_candidates", "min_p")
    guide = CD(head, variant.strength, variant.candidates, run.cd.sample_candidates, run.cd.min_p)
    return Method("cd", name, Proposal(guide, settings, identity_of(head)), budget=budget)


def steer_method(run: Experiment, name: str, head: SteerHead, strength: float | None, budget: float | None) -> Method:
    """A `strength` takes the budget's place. With neither, the head keeps the strength that `fit` chose."""
    guide = Steer(head, strength)
    settings = {"shaper": head.config.shaper, "rounds": head.config.rounds, "strength": float(guide.strength)}
    proposal = Proposal(guide, settings, identity_of(head))
    unreachable = head.config.validation.get("missed_kl")  # no strength spends this, so `fit` kept the nearest
    if strength is not None or budget in (None, unreachable):
        return Method("steer", name, proposal)
    return Method("steer", name, proposal, budget=budget, is_calibrated=budget == head.config.kl)


def steered_best_of_n_method(run: Experiment, steer: Method, samples: int, pool_size: int | None = None) -> Method:
    selection = best_of_n_method(run, samples, pool_size).selection
    return replace(steer, family=STEERED, shaper="vanilla", selection=selection)


def user_methods(run: Experiment) -> Iterator[Method]:
    """A method for each of the user's `guides`. One without a reward of its own is given the run's."""
    sections: dict[str, Any] = {SOFT: run.soft, "args": run.args, "cd": run.cd, "steer": run.steer}
    shaped = [method_name(shaper, family) for family, section in sections.items() for shaper in section.names()]
    for name, guide in run.guides.items():
        if not re.fullmatch(r"[A-Za-z0-9][\w.-]*", name, re.ASCII):
            raise SRSError(f"the guide {name!r} needs a name for its file: use letters, digits, '-', '_' and '.'")
        if name in (*FAMILIES, *shaped) or is_base(name):
            raise SRSError(f"the name {name} is kept for a built-in method or a base: give that guide another")
        if not isinstance(guide, Guide):
            raise SRSError(f"guides.{name} must be an instance of a subclass of Guide, not {guide!r}")
        if guide.samples > 1 and type(guide).select is Guide.select:
            raise SRSError(f"guides.{name} has {guide.samples} `samples`, but no `select` to choose among them")
        if guide.reward is None:
            guide = with_attributes(guide, reward=run.guiding_reward)
        attributes = {key: value for key, value in vars(guide).items() if not key.startswith("_")}
        settings = {key: value for key, value in attributes.items() if isinstance(value, str | int | float)}
        settings["guide"] = f"{type(guide).__module__}.{type(guide).__qualname__}"
        yield Method(name, proposal=Proposal(guide, settings))


def tunable_methods(
    run: Experiment, heads: Mapping[str, QHead], steer_heads: Mapping[str, SteerHead]
) -> Iterator[Method]:
    """The configured methods that have a strength. CD and Steer are left out if no heads are given for them."""
    for name, variant in run.soft.variants().items():
        yield soft_method(run, name, variant, run.soft.budget(name))
    for name, variant in run.args.variants().items():
        yield args_method(run, name, variant, run.args.budget(name))
    for name, variant in run.cd.variants().items() if heads else ():
        yield cd_method(run, name, heads[name], variant, run.cd.budget(name))
    for name in run.steer.names() if steer_heads else ():
        yield steer_method(run, name, steer_heads[name], run.steer.fixed_strength(name), run.steer.budget(name))


def configured_methods(
    run: Experiment,
    heads: Mapping[str, QHead],
    only: list[str] | None = None,
    steer_heads: Mapping[str, SteerHead] | None = None,
) -> list[Method]:
    """Every method of the configuration, or those in `only`. Base is always among them."""
    require_heads(run, heads, steer_heads or {})
    best_of = [] if run.decoding.best_of is None else [best_of_n_method(run, run.decoding.best_of)]
    methods = [BASE, *best_of, *tunable_methods(run, heads, steer_heads or {})]
    steered = [method for method in methods if method.family == "steer"]
    if steered and run.steer.best_of is not None:
        methods.append(steered_best_of_n_method(run, steered[0], run.steer.best_of))
    methods += user_methods(run)
    names = [method.name for method in methods]
    if unknown := [name for name in only or () if name not in names]:
        hint = ". CD needs --ckpt_path" if unknown[0].endswith("cd") and not heads else ""
        if "steer" in unknown[0] and not steered:
            hint = ". Steer needs the --ckpt_path of a fit with steer.shapers"
        raise SRSError(f"there is no method {unknown[0]!r} among those configured: {', '.join(names)}{hint}")
    return [method for method in methods if only is None or method.name in ("base", *only)]


def require_heads(run: Experiment, heads: Mapping[str, QHead], steer_heads: Mapping[str, SteerHead]) -> None:
    """Refuse a checkpoint's heads unless they were trained on the run's policy with its shapers."""
    for kind, family, given in (("head", run.cd, heads), ("Steer head", run.steer, steer_heads)):
        for name, variant in family.variants().items() if given else ():
            if name not in given:
                raise SRSError(f"the checkpoint has no {kind} for the shaper {name}, only for {', '.join(given)}")
            if (trained := given[name].config.shaper) != (asked := variant.shaper.describe()):
                key = next(key for key in [*asked, *trained] if trained.get(key) != asked.get(key))
                raise SRSError(
                    f"the checkpoint's {name} {kind} was trained with {key} {trained.get(key)}, not {asked.get(key)}: "
                    "run `srs fit` with the new value, which reuses the rollouts"
                )
            given[name].require_policy(run.policy)


def _switched_on(family: FamilySettings, *options: str) -> dict[str, Any]:
    return {option: getattr(family, option) for option in options if getattr(family, option)}


def _retokenising(guide: Guide) -> list[bool]:
    """Each reward model's `retokenise`, which changes the scores of candidates and is not in the model's identity."""
    return [model.retokenise for model in models_in(*held_by(guide, Reward))]
