"""Controlled Decoding: a learned Q scores the candidates."""

from collections.abc import Sequence
from functools import cache, partial
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from srs_lightning.decoding.candidates import CandidateGuide, Step, Valuer, Values
from srs_lightning.engine.launching import Launcher, later
from srs_lightning.engine.stock import is_plain
from srs_lightning.errors import SRSError
from srs_lightning.heads.q import QHead
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt


class CD(CandidateGuide):
    """Controlled Decoding: a candidate's value is Q at the policy's hidden state for that token.

    Under an additive Q it is what the token adds, since a step's candidates share the rest of the sum.

    Args:
        q: A trained QHead, or any module from hidden states of (..., width) to values of (...).
        strength: 1/β. By default the strength that the head's rewards were shaped for.
        candidates: M, how many tokens are scored.
        sample_candidates: Whether to draw them from the base policy, without replacement, or take the likeliest.
        min_p: Score only the candidates that are at least this share as likely as the likeliest. Off by default.
    """

    reads_states = True

    def __init__(
        self,
        q: nn.Module,
        strength: float | None = None,
        candidates: int = 10,
        sample_candidates: bool = False,
        min_p: float | None = None,
    ) -> None:
        trained_for = q.config.strength if isinstance(q, QHead) else 1.5
        super().__init__(trained_for if strength is None else strength, candidates, sample_candidates, min_p)
        self.q = q

    @classmethod
    def from_checkpoint(cls, path: str | Path, head: str | None = None, **settings: Any) -> "CD":
        """Use one head of a checkpoint that `srs fit` wrote. `settings` are the constructor's."""
        return cls(QHead.from_checkpoint(path, head), **settings)

    @classmethod
    def from_pretrained(cls, name: str | Path, revision: str | None = None, **settings: Any) -> "CD":
        """Use a shared head, from a folder or the hub. `settings` are the constructor's."""
        return cls(QHead.from_pretrained(name, revision), **settings)

    def save_pretrained(self, folder: str | Path) -> None:
        if not isinstance(self.q, QHead):
            raise SRSError("only a QHead can be saved")
        self.q.save_pretrained(folder)

    def start(self, policy: Policy, prompts: Sequence[Prompt], new_tokens: int) -> Valuer:
        if isinstance(self.q, QHead):
            self.q.require_policy(policy)

        @cache
        def q_on(device: torch.device) -> nn.Module:
            with torch.inference_mode(False):  # moved in inference mode, the head could never train again
                return self.q.to(device)

        def value(step: Step, launcher: Launcher) -> partial:
            tokens = np.array(list(chain(*step.candidates)))
            return later(_values, q_on(launcher.device), step.flat_indices(), tokens)

        return value

    def is_traceable(self) -> bool:
        ours = (QHead, nn.Sequential, nn.Linear, nn.Tanh)
        return is_plain(self.q, QHead) and all(type(part) in ours for part in self.q.modules())

    def check(self, step: Step, values: Values, prompts: Sequence[Prompt]) -> None:
        if not np.isfinite(values.raw.numpy()).all():
            raise SRSError("the Q head gave NaN or an infinite value")


def _values(
    q: nn.Module,
    indices: Tensor,  # (rows, M), as from `Step.flat_indices`
    tokens: Tensor,  # (candidates,)
    states: Tensor,  # (candidates, width)
) -> Tensor:
    """Tensor code for a step's Values. Q was trained on shaped rewards, so it serves as both the raw and the shaped."""
    values = q(states.float(), tokens) if isinstance(q, QHead) and q.config.additive else q(states.float())
    return torch.where(indices >= 0, values.float().flatten()[indices], 0)[..., None].expand(-1, -1, 2)
