"""What a matrix would do to the policy, estimated on stored hidden states with no decoding."""

from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from functools import cache, cached_property

import torch
from scipy.optimize import brentq
from torch import Tensor

from srs_lightning.decoding.calibration import OutOfReachError, find_strength
from srs_lightning.decoding.sampling import Sampling
from srs_lightning.heads.steer import output_weight
from srs_lightning.models.policy import Policy

_LIKELIEST = 4096
_SPARE_NLL = 0.125  # half of what the fluency guard allows
_ROWS_AT_ONCE = 32  # on a CPU, so that their logits stay in its cache


class StoredStates:
    """Up to `most` of `states`. The logits are linear in a matrix, so each one goes through the output layer once."""

    def __init__(self, policy: Policy, states: Tensor, most: int) -> None:
        self._policy, self._states = policy, states[:: -(-len(states) // most)].to(output_weight(policy))
        self._rows_at_once = _ROWS_AT_ONCE if self._states.is_cpu else most
        self._base_likelihood: dict[Sampling, float] = {}

    def scale_finder(self, matrix: Tensor) -> Callable[[float], float]:
        """The multiple of `matrix` that spends a budget of nats a token, or that comes nearest."""
        start = 0.1 * (self._states.float().norm() / self._shifts(matrix).norm()).item()
        steered = [logits.log_softmax(-1) for logits in self._logits(start * matrix)]

        @cache
        def spend(scale: float) -> float:
            sums = []
            for base, at_start in zip(self._base, steered, strict=True):
                ours = base.lerp(at_start, scale / start).log_softmax(-1)
                sums.append(ours.exp().mul_(ours.sub_(base)).nansum())
            return torch.stack(sums).sum().item() / len(self._states)

        def scale_for(budget: float) -> float:
            with suppress(OutOfReachError):
                return find_strength(spend, budget, start * (budget / max(spend(start), 1e-6)) ** 0.5, tolerance=0.1)
            return start

        return scale_for

    def sharpened(self, matrix: Tensor, sampling: Sampling, fully: bool = False) -> Tensor:
        """`matrix` + c·I, which lowers the temperature until samples are nearly as likely as the base policy's own.

        Any tilt makes sampled text less likely, and top-p then lets more of the tail in. Undoing that `fully` makes
        the text repeat itself more, as a low temperature does.
        """
        if sampling not in self._base_likelihood:
            self._base_likelihood[sampling] = self._likelihood(self._base, sampling)(0)
        likelihood = self._likelihood(self._logits(matrix), sampling)
        wanted = self._base_likelihood[sampling] - (0 if fully else _SPARE_NLL)
        surplus = cache(lambda share: likelihood(share) - wanted)
        share = 0 if surplus(0) >= 0 else 1 if surplus(1) <= 0 else brentq(surplus, 0, 1, xtol=2e-3)
        return matrix + share * torch.eye(len(matrix)).to(matrix)

    def _likelihood(self, logits: Iterable[Tensor], sampling: Sampling) -> Callable[[float], float]:
        """A sample's expected log-probability under the base policy, once a share of that policy's logits is added."""
        best = [each.topk(min(_LIKELIEST, each.shape[-1]), sorted=False) for each in logits]
        own = torch.cat([each.values for each in best])
        base = torch.cat([whole.gather(-1, each.indices) for whole, each in zip(self._base, best, strict=True)])
        return lambda share: (sampling.log_probs(own + share * base).softmax(-1) * base).nansum(-1).mean().item()

    @cached_property
    def _base(self) -> list[Tensor]:
        return [self._policy.logits(states).log_softmax(-1) for states in self._states.split(self._rows_at_once)]

    def _shifts(self, matrix: Tensor) -> Tensor:
        return self._states.float() @ matrix.T.to(self._states.device)

    def _logits(self, matrix: Tensor) -> Iterator[Tensor]:
        shifted = (self._states + self._shifts(matrix)).to(self._states.dtype)
        return map(self._policy.logits, shifted.split(self._rows_at_once))
