"""Credit assignment: the recipes by which a response's reward becomes an advantage for each of its tokens."""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.repetition import repeats
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.heads.standard import Standard
from srs_lightning.rollouts.steps import Steps, centred
from srs_lightning.training.returns import discounted_returns
from srs_lightning.training.steer.critic import critic_terms, fit_critics
from srs_lightning.training.steer.sums import Sums

LENGTH, REPEATS = "length", "repeats"

_DISCOUNTS = {"prefixes, near": 0.5, "prefixes, far": 0.9}
_STATE_CRITIC, _TOKEN_CRITIC = "critic on states", "critic on tokens"
_BASELINE_RIDGE = 0.02


class Recipe(NamedTuple):
    """One way to credit tokens with one target, which is the reward or a figure to hold still."""

    target: str
    name: str


def targets(steps: Steps) -> dict[str, Tensor]:
    """Each target's value for each response, less its prompt's mean."""
    totals = {name: scores.totals for name, scores in steps.scores.items()}
    return totals | {LENGTH: centred(steps.lengths.float(), steps.sizes)}


class Credit:
    """Takes every batch through `add`, is fitted, and then gives every recipe's advantages.

    An advantage is a token's credit less a baseline, which is what a linear function of the state before it predicts.

    Args:
        output: The policy's output layer.
        states: Some hidden states, by which features are standardised.
        tokens: The tokens at those states.
    """

    def __init__(self, output: Tensor, states: Tensor, tokens: Tensor) -> None:
        self._output, self._sums = output, Sums(states.device)
        self._states, self._tokens = Standard.of(states), Standard.of(self._rows(tokens).to(states))
        self._critics: dict[str, Tensor] = {}
        self._baselines: dict[Recipe | str, Tensor] = {}

    def add(self, steps: Steps) -> None:
        inputs, totals = self._baseline_inputs(steps), torch.stack(list(targets(steps).values()), -1)
        self._sums.add("inputs", inputs.T @ inputs)
        for recipe, credit in _direct_credits(steps):
            self._sums.add(recipe, inputs.T @ credit)
        for critic, features in self._features(steps).items():
            squares, products = critic_terms(steps, features, totals)
            self._sums.add(critic, inputs.T @ features)
            self._sums.add((("squares", critic), steps.fold), squares)
            self._sums.add((("products", critic), steps.fold), products)

    def fit(self, ranks: Ranks) -> None:
        sums = self._sums
        sums.all_reduce(ranks)
        inputs = sums.pop("inputs")
        inverse = torch.linalg.inv(inputs + _BASELINE_RIDGE * inputs[-1, -1] * torch.eye(len(inputs)).to(inputs))
        for critic in (_STATE_CRITIC, _TOKEN_CRITIC):
            weights = fit_critics(sums.take_folds(("squares", critic)), sums.take_folds(("products", critic)))
            self._critics[critic] = weights.float()
            self._baselines[critic] = (inverse @ (sums.pop(critic) @ weights)).float()
        for recipe in [name for name in sums if isinstance(name, Recipe)]:
            self._baselines[recipe] = (inverse @ sums.pop(recipe)).float()

    def advantages(self, steps: Steps) -> Iterator[tuple[Recipe, Tensor]]:
        """One for each token. A critic gives a column for each fold, from the weights that have not seen that fold."""
        inputs = self._baseline_inputs(steps)
        for recipe, credit in _direct_credits(steps):
            yield recipe, credit - inputs @ self._baselines[recipe]
        for critic, features in self._features(steps).items():
            fitted = zip(targets(steps), self._critics[critic], self._baselines[critic], strict=True)
            for target, weights, baseline in fitted:
                if (target, critic) != (LENGTH, _TOKEN_CRITIC):  # one recipe is enough to hold the length
                    yield Recipe(target, critic), features @ weights - inputs @ baseline

    def _features(self, steps: Steps) -> dict[str, Tensor]:
        rows = self._rows(steps.tokens).to(steps.after)
        return {_STATE_CRITIC: self._states(steps.after), _TOKEN_CRITIC: self._tokens(rows)}

    def _baseline_inputs(self, steps: Steps) -> Tensor:
        ones = torch.ones_like(steps.before[:, :1])
        return torch.cat([self._states(steps.before), steps.running_sums(ones).log(), ones], -1)

    def _rows(self, tokens: Tensor) -> Tensor:
        return self._output[tokens.to(self._output.device)]


def _direct_credits(steps: Steps) -> Iterator[tuple[Recipe, Tensor]]:
    """The recipes that need no critic."""
    for target, (totals, changes) in steps.scores.items():
        yield Recipe(target, "whole response"), totals.repeat_interleave(steps.lengths)
        for name, discount in _DISCOUNTS.items():
            if changes is not None:
                yield Recipe(target, name), discounted_returns(changes, steps.lengths, discount)
    yield Recipe(REPEATS, "repeated pairs"), _repeats(steps).to(steps.after)


def _repeats(steps: Steps) -> Tensor:
    """Whether each token completes a pair that its response already has. Greedy guidance turns those into loops."""
    responses = steps.tokens.cpu().split(steps.lengths.tolist())
    return torch.tensor([mark for response in responses for mark in repeats(response.tolist(), 2)])
