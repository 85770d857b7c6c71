"""One round's regression, in three passes over its steps: moments and critics, gradients, and cross-validation."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.heads.steer import Moments
from srs_lightning.rollouts.steps import FOLDS, REWARD, Steps
from srs_lightning.training.steer.credit import LENGTH, Credit, Recipe
from srs_lightning.training.steer.cross_validation import CrossValidation, Tally
from srs_lightning.training.steer.matrix import Solver
from srs_lightning.training.steer.probing import PROBED, Probed
from srs_lightning.training.steer.sums import Sums
from srs_lightning.training.steer.token_values import TokenValues, table_scores

PREAMBLE_GUARDS = {"openings", "relevance"}  # those that a head breaks by changing a response's first words

_MINOR_SHARE = 0.25  # of the KL: a head that spends less in the preambles loses little by sparing them


class Solution(NamedTuple):
    """What a round learned.

    Attributes:
        matrix: The blend of the recipes' matrices, in no particular scale.
        values: That of their tables of token values, in the same scale, if any has a share.
        direction: The probed one, in that scale too, if it has a share.
        spares_preambles: For each candidate to try, in order, whether it leaves a response's first words alone.
        evidence: The cross-validated gain, in standard errors.
        best_of_budget: The nats a token at which it should match the best of each prompt's samples.
        is_about_length: Whether the reward is, so that the length is free to change.
        moments: Those of the steps.
        report: Each recipe's ρ and share of the blend, and the targets that were held, as JSON values.
        scale: The multiple of it that should win nearly all, if that is known without decoding.
    """

    matrix: Tensor
    values: Tensor | None
    direction: Tensor | None
    spares_preambles: list[bool]
    evidence: float
    best_of_budget: float
    is_about_length: bool
    moments: Moments
    report: dict[str, Any]
    scale: float | None = None


class Regression:
    """`add` is the first pass, and `solve` makes the other two.

    Args:
        output: The policy's output layer.
        states: Some hidden states, on the device that is to do the work.
        tokens: The tokens at those states.
        probed: What probing found. Its table competes as one more recipe.
        is_pilot: Whether the steps are too few to learn matrices from, so that the probed table stands alone.
    """

    def __init__(
        self, output: Tensor, states: Tensor, tokens: Tensor, probed: Probed | None = None, is_pilot: bool = False
    ) -> None:
        self._output, self._device, self._probed, self.is_pilot = output, states.device, probed, is_pilot
        self._credit, self.solver = Credit(output, states, tokens), Solver(output, states.device)
        self._token_values = TokenValues(output)

    def add(self, steps: Steps) -> None:
        self.solver.add(steps)
        if not self.is_pilot:
            self._credit.add(steps)
            self._token_values.add(steps)

    def solve(
        self, reread: Callable[[], Iterable[Steps]], guards: list[str], is_about_length: bool, ranks: Ranks
    ) -> Solution:
        """`reread` gives this rank's steps again. Every rank gets the same solution."""
        self.solver.fit(ranks)
        matrices, tables, probed, is_pilot = {}, {}, self._probed, self.is_pilot
        if not is_pilot:
            self._credit.fit(ranks)
            matrices, tables = self._matrices(reread(), ranks), self._token_values.fit(self.solver.centre, ranks)
        if probed:
            tables[PROBED] = probed.tables.to(self._output.device)
        recipes = [*matrices, *tables]
        found = CrossValidation(recipes, [self._tally(steps, matrices, tables) for steps in reread()], ranks)
        is_about_length = is_about_length or found.reward_is_about_length()
        guarded = {recipe.target for recipe in matrices} - ({LENGTH} if is_about_length else set())
        blend = found.alone(REWARD)[PROBED.name] if is_pilot else found.blend()
        weights = found.away_from_repeats(blend) if "loops" in guards and not is_pilot else blend
        weights, held = found.holding(weights, [name for name in guards if name in guarded])
        shares = dict(zip(recipes, weights.tolist(), strict=True))
        direction = None
        if probed and probed.direction is not None and (share := shares.pop(PROBED)):
            direction = share * probed.direction
        matrix = _blended(matrices, shares) if matrices else torch.zeros(2 * self._output.shape[1:])
        values = _blended(tables, shares) if any(map(shares.get, tables)) else None
        scale = probed.scale if probed and is_pilot else None
        spares = [False]
        if PREAMBLE_GUARDS.intersection(guards):
            spares = [True, False] if not scale and found.preamble_share(weights) < _MINOR_SHARE else [False, True]
        evidence = max(found.evidence(), probed.evidence) if probed else found.evidence()
        figures = spares, evidence, found.best_of_budget(blend), is_about_length, self.solver.moments
        report = _report(found, blend) | {"held": held}
        return ranks.on_rank_zero(lambda: Solution(matrix, values, direction, *figures, report, scale))

    def _matrices(self, chunks: Iterable[Steps], ranks: Ranks) -> dict[Recipe, Tensor]:
        """For each recipe and each fold, the matrix that has seen nothing of that fold: (folds, width, width)."""
        sums = Sums(self._device, torch.float32)
        for steps in chunks:
            choices = torch.sub(*steps.embeddings(self._output))
            for recipe, advantages in self._credit.advantages(steps):
                shared = (choices * advantages[:, None]).T @ steps.before if advantages.dim() == 1 else None
                for fold in range(FOLDS):
                    if fold == steps.fold:  # keeps the recipe among the sums even if all prompts are in one fold
                        sums.add((recipe, fold), choices.new_zeros(2 * choices.shape[1:]))
                    elif shared is not None:
                        sums.add((recipe, fold), shared)
                    else:
                        sums.add((recipe, fold), (choices * advantages[:, fold, None]).T @ steps.before)
        sums.all_reduce(ranks)
        recipes = sorted({name[0] for name in sums if isinstance(name, tuple)})
        return {recipe: self.solver.solve(sums.take_folds(recipe)) for recipe in recipes}

    def _tally(self, steps: Steps, matrices: dict[Recipe, Tensor], tables: dict[Recipe, Tensor]) -> Tally:
        choices = torch.sub(*steps.embeddings(self._output))
        scores = [((steps.before @ each[steps.fold].T) * choices).sum(-1) for each in matrices.values()]
        scores += [table_scores(each[steps.fold].to(choices), steps) for each in tables.values()]
        return Tally.of(steps, torch.stack(scores, -1))


def _blended(by_fold: dict[Recipe, Tensor], shares: dict[Recipe, float]) -> Tensor:
    return torch.stack([shares.get(recipe, 0) * each.mean(0) for recipe, each in by_fold.items()]).sum(0).cpu()


def _report(found: CrossValidation, blend: np.ndarray) -> dict[str, Any]:
    alone = found.alone(REWARD)
    sizes = {name: found.size(blend * weights) for name, weights in alone.items()}
    shares = {name: size / sum(sizes.values()) for name, size in sizes.items() if size}
    chosen = next(iter(shares)) if len(shares) == 1 else "blend"
    rho = {name: found.rho(weights).as_dict() for name, weights in (alone | {chosen: blend}).items()}
    return {"chosen": chosen, "shares": shares, "rho": rho}
