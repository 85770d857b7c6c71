"""Controlled Decoding: a learned Q scores the candidates."""

from collections.abc import Callable, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from srs_lightning.decoding.candidates import CandidateGuide, Step, Valuer, Values
from srs_lightning.engine.transfers import upload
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

    def __init__(
        self,
        q: torch.nn.Module,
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
        is_additive = isinstance(self.q, QHead) and self.q.config.additive

        def value(step: Step, look_ahead: Callable[[], Tensor]) -> Values:
            states = look_ahead()
            with torch.inference_mode(False):  # moved in inference mode, the head could never train again
                self.q.to(states.device)
            kept = torch.arange(step.log_probs.shape[1]) < torch.tensor(list(map(len, step.candidates)))[:, None]
            values = states.new_zeros(kept.numel(), dtype=torch.float32)
            # One copy to the device, for the candidates' places and their ids.
            ids = torch.tensor(list(chain(*step.candidates)))
            places, ids = upload(torch.stack([kept.flatten().nonzero()[:, 0], ids]), states.device)
            found = self.q(states.float(), ids) if is_additive else self.q(states.float())
            values[places] = found.float().flatten()
            return Values(values.view(kept.shape), values.view(kept.shape))

        return value

    def require_finite(self, raw: Tensor, prompts: Sequence[Prompt]) -> None:
        if not raw.isfinite().all():
            raise SRSError("the Q head gave NaN or an infinite value")
