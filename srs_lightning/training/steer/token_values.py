"""A value for each token of the vocabulary: the mean change that it made to the score of the text so far.

Many rewards hang on particular words. A table finds those from far fewer samples than a matrix does.
"""

import torch
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.heads.steer import TOKENS_A_BLOCK, float_blocks
from srs_lightning.rollouts.steps import Steps, centred
from srs_lightning.training.steer.credit import Recipe
from srs_lightning.training.steer.sums import Sums

_PRIOR_COUNT = 1  # what a token's embedding predicts counts as this many sightings of it
_RIDGE = 0.3


class TokenValues:
    """Takes every batch through `add`, and is then fitted. `output` is the policy's output layer."""

    def __init__(self, output: Tensor) -> None:
        self._output, self._sums = output, Sums(torch.device("cpu"))  # a GPU's bincount adds in no fixed order

    def add(self, steps: Steps) -> None:
        tokens, lengths = steps.tokens.cpu(), steps.lengths.cpu()
        firsts = lengths.cumsum(0) - lengths  # their changes are from an empty response, which may score anything
        for target, scores in steps.scores.items():
            if scores.steps is not None:
                changes = scores.steps.cpu()
                changes = changes.index_put((firsts,), centred(changes[firsts], steps.sizes))
                tallies = [tokens.bincount(each, len(self._output)) for each in (torch.ones_like(changes), changes)]
                self._sums.add((target, steps.fold), torch.stack(tallies))

    def fit(self, centre: Tensor, ranks: Ranks) -> dict[Recipe, Tensor]:
        """For each reward that scored prefixes, the tables that have each not seen a fold: (folds, vocabulary).

        `centre` is the output layer's mean row.
        """
        self._sums.all_reduce(ranks)
        tables = {}
        for target in sorted({name[0] for name in self._sums if isinstance(name, tuple)}):
            folds = self._sums.take_folds(target).float()
            without_each = [
                token_table(self._output, counts, totals, centre) for counts, totals in folds.sum(0) - folds
            ]
            tables[Recipe(target, "token values")] = torch.stack(without_each)
        return tables


def token_table(output: Tensor, counts: Tensor, totals: Tensor, centre: Tensor) -> Tensor:
    """Each token's mean, shrunk toward a ridge regression of those means on the embeddings less `centre`."""
    counts, totals = (each.to(output.device, torch.float32) for each in (counts, totals))
    totals = totals - counts * totals.sum() / counts.sum().clamp(min=1)
    sums = Sums(counts.device)
    for seen in counts.nonzero()[:, 0].split(TOKENS_A_BLOCK):
        rows, trust = output[seen].float() - centre, 1 / (counts[seen] + _PRIOR_COUNT)
        sums.add("squares", (rows.T * trust * counts[seen]) @ rows)
        sums.add("products", (trust * totals[seen]) @ rows)
    prior = values_along(output, ridge_solution(sums["squares"], sums["products"], _RIDGE))
    return (totals + _PRIOR_COUNT * prior) / (counts + _PRIOR_COUNT)


def mean_row(output: Tensor) -> Tensor:
    return torch.stack([block.sum(0) for block in float_blocks(output)]).sum(0) / len(output)


def ridge_solution(squares: Tensor, products: Tensor, ridge: float) -> Tensor:
    """From XᵀX and Xᵀy. `ridge` is a share of a feature's mean variance."""
    penalty = (ridge * squares.diagonal().mean() + 1e-12) * torch.eye(len(squares)).to(squares)
    return torch.linalg.solve(squares + penalty, products).float()


@torch.no_grad()
def values_along(output: Tensor, direction: Tensor) -> Tensor:
    """E_y · direction for every token y, less their mean."""
    values = torch.cat([block @ direction.to(block.device) for block in float_blocks(output)])
    return values - values.mean()


def table_scores(table: Tensor, steps: Steps) -> Tensor:
    """Each chosen token's value, less the one that the sampler expected."""
    return table[steps.tokens] - (table[steps.likely] * steps.chances).sum(-1)
