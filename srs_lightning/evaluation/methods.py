"""The methods that a run compares, and their names."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from srs_lightning.decoding.args import ARGS
from srs_lightning.decoding.best_of_n import BestOfN
from srs_lightning.decoding.cd import CD
from srs_lightning.decoding.guide import Guide
from srs_lightning.decoding.settings import Variant
from srs_lightning.errors import SRSError
from srs_lightning.heads.q import QHead
from srs_lightning.rollouts.experiment import Experiment


@dataclass
class Method:
    """A row of the table. `settings` is for readers, and `identity` is all else that determines its responses."""

    name: str
    guide: Guide
    settings: dict[str, Any]
    identity: Any = None


BASE = Method("base", Guide(), {})


def method_name(shaper: str, family: str) -> str:
    return family if shaper == "vanilla" else f"{shaper}-{family}"


def baselines_of(name: str) -> list[str]:
    """Base, and for a shaped method the unshaped one."""
    family = name.rpartition("-")[2]
    return [] if name == "base" else ["base", *([family] if family in ("args", "cd") and family != name else [])]


def args_method(run: Experiment, name: str, variant: Variant) -> Method:
    guide = ARGS(run.guiding_reward, *variant, raw_ids=run.args.raw_ids)
    settings = variant.describe() | ({"raw_ids": True} if run.args.raw_ids else {})
    return Method(method_name(name, "args"), guide, settings, run.guiding_reward.identity())


def cd_method(run: Experiment, name: str, head: QHead, strength: float, candidates: int) -> Method:
    head.require_policy(run.policy)
    settings = {
        "shaper": head.config.shaper,
        "shaped_for_strength": float(head.config.strength),
        "strength": float(strength),
        "candidates": candidates,
    } | ({"sample_candidates": True} if run.cd.sample_candidates else {})
    weights = hashlib.sha256()
    for tensor in head.state_dict().values():
        weights.update(tensor.cpu().numpy().tobytes())
    guide = CD(head, strength, candidates, run.cd.sample_candidates)
    return Method(method_name(name, "cd"), guide, settings, weights.hexdigest())


def cd_methods(run: Experiment, heads: Mapping[str, QHead]) -> list[Method]:
    """One for each configured shaper, or none if there are no heads."""
    methods = []
    for name, variant in run.cd.variants().items() if heads else ():
        if name not in heads:
            raise SRSError(f"the checkpoint has no head for the shaper {name}, only for {', '.join(heads)}")
        if (trained := heads[name].config.shaper) != (asked := variant.shaper.describe()):
            key = next(key for key in [*asked, *trained] if trained.get(key) != asked.get(key))
            raise SRSError(
                f"the checkpoint's {name} head was trained with {key} {trained.get(key)}, not {asked.get(key)}: "
                "run `srs fit` with the new value, which reuses the rollouts"
            )
        methods.append(cd_method(run, name, heads[name], variant.strength, variant.candidates))
    return methods


def configured_methods(run: Experiment, heads: Mapping[str, QHead], only: list[str] | None = None) -> list[Method]:
    """Every method of the configuration, or those in `only`. Base is always among them."""
    methods = [BASE]
    if (samples := run.decoding.best_of) is not None:
        guide = BestOfN(run.guiding_reward, samples)
        methods.append(Method("best-of-n", guide, {"samples": samples}, run.guiding_reward.identity()))
    methods += [args_method(run, name, variant) for name, variant in run.args.variants().items()]
    methods += cd_methods(run, heads)
    names = [method.name for method in methods]
    if unknown := [name for name in only or () if name not in names]:
        hint = ". CD needs --ckpt_path" if unknown[0].endswith("cd") and not heads else ""
        raise SRSError(f"there is no method {unknown[0]!r} among those configured: {', '.join(names)}{hint}")
    return [method for method in methods if only is None or method.name in ("base", *only)]
