"""Choosing among recipes with no decoding, by how well each one's matrix predicts the reward on unseen prompts.

Under a matrix A, token t's score is s_t = (E_y − expected E) · A h, and a response's score s is their sum: to first
order, its log-probability ratio to the base policy. Within prompts,

    ρ = cov(s, r) / (σ_r · √(mean of Σ s_t²)),    and    gain ≈ ρ · σ_r · √(2 KL).

The best possible tilt has ρ = 1. Scores are linear in A, so a weighted sum of recipes needs no further pass.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import nnls
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.results.intervals import Interval, mean_interval
from srs_lightning.rollouts.steps import REWARD, Steps, centred
from srs_lightning.training.steer.credit import REPEATS, Recipe, targets

# In standard errors. Each fold trains the others' matrices, which makes chance results about 1.4 times as wide as
# independent ones, and several recipes are tried. So a clear result needs more than the usual 2.
LIKELY, CLEAR = 2.0, 3.5

_FROM_REPEATS = 0.2  # how far a head leans away from repeats, as a cosine
_EXPLAINED_BY_LENGTH = 0.5


def standard_errors(values: np.ndarray) -> float:
    """How many of them the mean of these values is from zero."""
    error = values.std(ddof=1) / np.sqrt(len(values)) if len(values) > 1 else 0
    return float(values.mean() / error) if error else 0.0


class Tally(NamedTuple):
    """What one chunk adds to the cross-validation.

    Attributes:
        covariances: For each target, each prompt's covariance with each recipe's score: (prompts, recipes).
        variances: For each target, each prompt's variance.
        fisher: The sum over tokens of s_t s_tᵀ, which gives the KL of any weighted sum: (recipes, recipes).
        preamble_fisher: The same over the preambles' tokens alone.
        length_squares: XᵀX, where X holds features of each response's length and, last, its reward.
        best: Each prompt's best reward, less its mean one.
        responses: Their number.
        tokens: The number of their tokens.
    """

    covariances: dict[str, np.ndarray]
    variances: dict[str, np.ndarray]
    fisher: np.ndarray
    preamble_fisher: np.ndarray
    length_squares: np.ndarray
    best: np.ndarray
    responses: int
    tokens: int

    @classmethod
    def of(cls, steps: Steps, scores: Tensor) -> "Tally":
        """`scores` has a row for each token, and a column for each recipe."""
        scores, totals = scores.double(), {name: each.double() for name, each in targets(steps).items()}
        whole, early = steps.response_sums(scores), scores[steps.in_preamble]

        def by_prompt(products: Tensor) -> np.ndarray:
            return (
                torch.stack([part.sum(0) / max(len(part) - 1, 1) for part in products.split(steps.sizes)]).cpu().numpy()
            )

        lengths = torch.cat([steps.lengths[:, None], steps.text_lengths], -1).double()
        features = centred(torch.cat([lengths, lengths.sqrt(), totals[REWARD][:, None]], -1), steps.sizes)
        fisher, preamble_fisher, length_squares = ((rows.T @ rows).cpu().numpy() for rows in (scores, early, features))
        best = torch.stack([part.max() for part in totals[REWARD].split(steps.sizes)]).cpu().numpy()
        return cls(
            {name: by_prompt(whole * each[:, None]) for name, each in totals.items()},
            {name: by_prompt(each.square()) for name, each in totals.items()},
            *(fisher, preamble_fisher, length_squares, best, len(whole), len(scores)),
        )


class CrossValidation:
    """All ranks' tallies. Its methods take and give weights, one for each of `recipes`."""

    def __init__(self, recipes: Sequence[Recipe], own: list[Tally], ranks: Ranks) -> None:
        tallies = [tally for share in ranks.gather(own) for tally in share]
        self.recipes, names = list(recipes), list(tallies[0].covariances)
        self._covariances = {name: np.concatenate([each.covariances[name] for each in tallies]) for name in names}
        self._variances = {name: np.concatenate([each.variances[name] for each in tallies]).mean() for name in names}
        self._best = np.concatenate([each.best for each in tallies]).mean()
        self._responses, self._tokens = sum(each.responses for each in tallies), sum(each.tokens for each in tallies)
        self._fisher, self._preamble_fisher, self._length_squares = (
            np.mean([getattr(each, name) for each in tallies], 0) * len(tallies) / self._responses
            for name in ("fisher", "preamble_fisher", "length_squares")
        )

    def alone(self, target: str) -> dict[str, np.ndarray]:
        """The weights that pick each of a target's recipes."""
        picks = zip(self.recipes, np.eye(len(self.recipes)), strict=True)
        return {recipe.name: weights for recipe, weights in picks if recipe.target == target}

    def rho(self, weights: np.ndarray, target: str = REWARD) -> Interval:
        scale = self.size(weights) * np.sqrt(self._variances[target])
        return mean_interval(self._covariances[target] @ weights / (scale or 1))

    def significance(self, weights: np.ndarray, target: str = REWARD) -> float:
        """How many standard errors the target's first-order change is from zero."""
        return standard_errors(self._covariances[target] @ weights)

    def evidence(self, target: str = REWARD) -> float:
        """The significance of the target's best recipe."""
        return max(self.significance(weights, target) for weights in self.alone(target).values())

    def size(self, weights: np.ndarray) -> float:
        """√(2 KL), to second order."""
        return float(np.sqrt(max(weights @ self._fisher @ weights, 0)))

    def best_of_budget(self, weights: np.ndarray) -> float:
        """The nats a token at which, to first order, a response is as good as the best of its prompt's samples."""
        slope = self._covariances[REWARD].mean(0) @ weights / (self.size(weights) or 1)
        return float((self._best / slope) ** 2 / 2 * self._responses / self._tokens) if slope > 0 else 0.0

    def blend(self, target: str = REWARD) -> np.ndarray:
        """The non-negative mix of a target's recipes that has the highest ρ, or their mean if none is above 0."""
        picks = np.stack([weights / (self.size(weights) or np.inf) for weights in self.alone(target).values()])
        root = np.linalg.cholesky(picks @ self._fisher @ picks.T + 1e-3 * np.eye(len(picks)))
        mix, _ = nnls(root.T, np.linalg.solve(root, picks @ self._covariances[target].mean(0)))
        return (mix / mix.sum() if mix.any() else np.full(len(picks), 1 / len(picks))) @ picks

    def away_from_repeats(self, weights: np.ndarray) -> np.ndarray:
        [repeats] = self.alone(REPEATS).values()
        repeats = repeats / (self.size(repeats) or np.inf)
        return weights - max(weights @ self._fisher @ repeats + _FROM_REPEATS * self.size(weights), 0) * repeats

    def holding(self, weights: np.ndarray, guarded: Iterable[str]) -> tuple[np.ndarray, list[str]]:
        """Add each guarded target's own blend, as much as leaves that target unchanged to first order.

        Only the targets that would move, and that can be steered, are held and listed: the others would add noise.
        """
        held = [
            name for name in guarded if abs(self.significance(weights, name)) > LIKELY and self.evidence(name) > CLEAR
        ]
        if not held:
            return weights, held
        blends = np.stack([self.blend(name) for name in held])
        changes = np.stack([self._covariances[name].mean(0) / np.sqrt(self._variances[name]) for name in held])
        return weights - np.linalg.lstsq(changes @ blends.T, changes @ weights, rcond=1e-3)[0] @ blends, held

    def preamble_share(self, weights: np.ndarray) -> float:
        """Of the KL."""
        return float(weights @ self._preamble_fisher @ weights / (self.size(weights) ** 2 or 1))

    def reward_is_about_length(self) -> bool:
        """Whether a response's length in tokens, words and characters explains most of its reward's variance."""
        squares, products, total = (
            self._length_squares[:-1, :-1],
            self._length_squares[:-1, -1],
            self._length_squares[-1, -1],
        )
        unexplained = total - products @ np.linalg.lstsq(squares, products, rcond=1e-10)[0]
        freedom = self._responses - len(self._covariances[REWARD])
        return bool(unexplained * freedom < (1 - _EXPLAINED_BY_LENGTH) * total * (freedom - len(squares)))
