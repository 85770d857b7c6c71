"""Sums of products, which add up over batches and ranks. Steer needs nothing else of its data."""

from collections.abc import Hashable

import torch
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.rollouts.steps import FOLDS


class Sums(dict[Hashable, Tensor]):
    """Named sums on one device. A sum begins with its first term."""

    def __init__(self, device: torch.device, dtype: torch.dtype = torch.float64) -> None:
        super().__init__()
        self.device, self._dtype = device, dtype

    def add(self, name: Hashable, term: Tensor) -> None:
        if name in self:
            self[name] += term
        else:
            self[name] = term.to(self.device, self._dtype, copy=True)

    def all_reduce(self, ranks: Ranks) -> None:
        """Every rank gets every total, also of a sum to which it added nothing."""
        if ranks.size > 1:
            shares = ranks.gather({name: total.shape for name, total in self.items()})
            for name, shape in {name: shape for share in shares for name, shape in share.items()}.items():
                self[name] = ranks.sum(self.get(name, torch.zeros(shape, dtype=self._dtype))).to(self.device)

    def take_folds(self, name: Hashable) -> Tensor:
        """Remove the sums named (name, fold), and stack them. A fold with no data is zero."""
        found = {fold: self.pop((name, fold)) for fold in range(FOLDS) if (name, fold) in self}
        zero = torch.zeros_like(next(iter(found.values())))
        return torch.stack([found.get(fold, zero) for fold in range(FOLDS)])
