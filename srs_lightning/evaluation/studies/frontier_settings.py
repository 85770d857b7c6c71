"""The configuration of a frontier: which curves to trace, and under which wrong rewards."""

from dataclasses import dataclass, field, fields, replace

from srs_lightning.errors import SRSError, require_positive
from srs_lightning.evaluation.methods import FAMILIES
from srs_lightning.rewards.noise import Noise


@dataclass
class Proxy(Noise):
    """What guidance sees in place of the true reward.

    Args:
        reward: Another reward model or function, which any noise is added to. By default the run's.
    """

    reward: str | None = None

    def noises(self, seeds: list[int]) -> list[Noise]:
        """Its noise with each of the seeds. Where it has no noise, the seeds make no difference, and there is one."""
        noise = Noise(**{setting.name: getattr(self, setting.name) for setting in fields(Noise)})
        return [replace(noise, seed=seed) for seed in seeds] if noise and seeds else [noise]


@dataclass
class FrontierSettings:
    """The curves of `srs frontier`.

    Args:
        families: The kinds of method to trace: any of best-of-n, soft-best-of-n, args, cd, steer, steered-best-of-n
            and the names in `guides`. By default all that can run.
        shapers: The shapers of every family. By default each section's own, and vanilla and srs for soft Best-of-N.
        kl: The budgets, in nats a token, at which a curve has its points.
        per_family: Other budgets for single families: {steer: [0.1, 0.25, 0.5]}.
        proxies: Wrong rewards by name, each with curves of its own: {exact: {}, wild: {outliers: 0.05}}. By default
            the one that `proxy` and `reward_noise` describe.
        noise_seeds: Trace each noisy reward once for each of these, and average. By default only once.
    """

    families: list[str] | None = None
    shapers: list[str] | None = None
    kl: list[float] = field(default_factory=lambda: [0.01, 0.03, 0.1, 0.25, 0.5])
    per_family: dict[str, list[float]] = field(default_factory=dict)
    proxies: dict[str, Proxy] = field(default_factory=dict)
    noise_seeds: list[int] = field(default_factory=list)

    def __post_init__(self) -> None:
        if self.families == []:
            raise SRSError(f"frontier.families is empty: list some of {', '.join(FAMILIES)}")
        if len(set(self.noise_seeds)) < len(self.noise_seeds):
            raise SRSError("frontier.noise_seeds lists a seed twice")
        for budgets in (self.kl, *self.per_family.values()):
            if not budgets:
                raise SRSError("a curve needs at least one budget: a list in frontier.kl or per_family is empty")
            for budget in budgets:
                require_positive(**{"frontier.kl": budget})

    def wants(self, *families: str) -> bool:
        return self.families is None or any(family in self.families for family in families)

    def budgets(self, family: str) -> list[float]:
        return sorted(set(self.per_family.get(family, self.kl)))
