"""A policy whose hidden states are those before its last MLP, from which both the base and Steer's logits follow."""

from functools import partial
from typing import Any, cast

from torch import Tensor

from srs_lightning.engine.backbone import Backbone
from srs_lightning.models.policy import Policy


class SplitPolicy:
    """Takes the place of the policy `whole` in decoding and in a rollout store, with the same weights and logits."""

    def __init__(self, whole: Policy) -> None:
        self.whole = whole

    def __getattr__(self, name: str) -> Any:
        return getattr(self.whole, name)

    @property
    def backbone(self) -> "_BeforeLastMLP":
        return _BeforeLastMLP(self.whole.backbone)

    def identity(self) -> list[Any]:
        return [*self.whole.identity(), "before the last MLP"]

    def logits(self, states: Tensor) -> Tensor:
        """From the states before the last MLP, (rows, width), to the logits, (rows, vocabulary)."""
        return self.whole.logits(self.whole.last_mlp(states)).to(states.device)


class _BeforeLastMLP:
    def __init__(self, backbone: Backbone) -> None:
        self._backbone = backbone
        self.runner = partial(backbone.runner, before_last_mlp=True)
        self.recompute = partial(backbone.recompute, before_last_mlp=True)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._backbone, name)


def split(policy: Policy) -> Policy:
    return cast(Policy, SplitPolicy(whole(policy)))


def whole(policy: Policy) -> Policy:
    return getattr(policy, "whole", policy)
