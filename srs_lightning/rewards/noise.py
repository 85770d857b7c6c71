"""Rewards with errors that are fixed by the text and a seed."""

from dataclasses import asdict, dataclass

import numpy as np
from torch import Tensor

from srs_lightning.errors import require_positive, require_within
from srs_lightning.files import seed_from
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.reward import Reward
from srs_lightning.rewards.sums import WeightedReward, weighted_sum


@dataclass
class Noise:
    """The errors that are added to the reward that guides a method.

    Args:
        std: The scale of the noise on every score, which for Gaussian noise is its standard deviation.
        degrees_of_freedom: Makes that noise Student's t. The fewer, the heavier its tails.
        outliers: The share of scores that are wild.
        outlier_std: The standard deviation of a wild score's Gaussian error.
        seed: Picks the noise. By default the run's seed.
    """

    std: float = 0.0
    degrees_of_freedom: float | None = None
    outliers: float = 0.0
    outlier_std: float = 20.0
    seed: int | None = None

    def __post_init__(self) -> None:
        require_within(0, std=self.std, outlier_std=self.outlier_std)
        require_within(0, 1, outliers=self.outliers)
        require_within(1, degrees_of_freedom=self.degrees_of_freedom)  # below 1, draws overflow float32
        if self.degrees_of_freedom is not None:
            require_positive(**{"the std of noise with degrees_of_freedom": self.std})

    def __bool__(self) -> bool:
        return bool(self.std or self.outliers)

    def on(self, reward: Reward, default_seed: int) -> Reward:
        """`reward` with this noise, or `reward` itself if there is none."""
        seed = default_seed if self.seed is None else self.seed
        return NoisyReward(reward, **asdict(self) | {"seed": seed}) if self else reward


class NoisyReward(WeightedReward):
    """r + noise. The noise is seeded by the prompt and the response, so batching cannot change it.

    Args:
        reward: The clean reward.
        std: The scale of the noise on every score, which for Gaussian noise is its standard deviation.
        seed: Picks the noise.
        degrees_of_freedom: Makes that noise Student's t. The fewer, the heavier its tails.
        outliers: The share of scores that are wild.
        outlier_std: The standard deviation of a wild score's Gaussian error.
    """

    def __init__(
        self,
        reward: Reward,
        std: float = 1.0,
        seed: int = 0,
        degrees_of_freedom: float | None = None,
        outliers: float = 0.0,
        outlier_std: float = 20.0,
    ) -> None:
        Noise(std, degrees_of_freedom, outliers, outlier_std)  # raises if one is out of range
        scales = {}
        if std or not outliers:
            scales[_Draws(seed, degrees_of_freedom=degrees_of_freedom)] = std
        if outliers:
            scales[_Draws(seed, share=outliers)] = outlier_std
        super().__init__([reward, *scales], [1.0, *scales.values()])

    @property
    def clean(self) -> Reward:
        return self.rewards[0]

    def added_to(self, clean: Tensor, prompts: list[Prompt], responses: list[str]) -> Tensor:
        """The noisy scores from the clean ones, so that no model has to run again for another seed."""
        return weighted_sum([clean, *(part.score(prompts, responses) for part in self.rewards[1:])], self.weights)


@dataclass(eq=False)
class _Draws(Reward):
    """Standard normal or Student's t draws, on every text or on only a share of them."""

    seed: int
    degrees_of_freedom: float | None = None
    share: float | None = None

    @property
    def name(self) -> str:
        law = "N(0, 1)" if self.degrees_of_freedom is None else f"t({self.degrees_of_freedom:g})"
        return law if self.share is None else f"{law} on {100 * self.share:g}% of texts"

    def compute(self, prompts: list[Prompt], responses: list[str]) -> list[float]:
        return [self._draw(prompt, response) for prompt, response in zip(prompts, responses, strict=True)]

    def _draw(self, prompt: Prompt, response: str) -> float:
        kind = "noise" if self.share is None else "outliers"
        stream = np.random.default_rng(seed_from(kind, self.seed, prompt.id, response))
        if self.share is not None and stream.random() >= self.share:
            return 0.0
        if self.degrees_of_freedom is None:
            return stream.standard_normal()
        return stream.standard_t(self.degrees_of_freedom)
