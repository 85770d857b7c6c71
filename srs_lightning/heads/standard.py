"""Standardising hidden states. A few of their features are huge, and would saturate tanh or swamp a ridge."""

from typing import NamedTuple

from torch import Tensor


class Standard(NamedTuple):
    mean: Tensor
    scale: Tensor

    @classmethod
    def of(cls, states: Tensor) -> "Standard":
        spread = states.float().std(0, correction=0)
        return cls(states.float().mean(0), spread.clamp(min=max(0.1 * spread.median().item(), 1e-6)))

    def __call__(self, states: Tensor) -> Tensor:
        return (states - self.mean.to(states)) / self.scale.to(states)
