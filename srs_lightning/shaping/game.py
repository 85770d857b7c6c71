"""The paper's Stackelberg game over finitely many responses: the KL-regularised best response, and its utility."""

import torch
from torch import Tensor


def tilted_policy(base: Tensor, rewards: Tensor, strength: float) -> Tensor:
    """The best response to `rewards`: proportional to base · exp(strength · reward) along the last axis."""
    return torch.softmax(base.log() + strength * rewards, -1)


def utility(policy: Tensor, rewards: Tensor) -> Tensor:
    """The expected raw reward under `policy`. Both tensors have the shape (..., M), and the result has (...)."""
    return (policy * rewards).sum(-1)


def kl_divergence(policy: Tensor, base: Tensor) -> Tensor:
    """KL(policy ‖ base) along the last axis, in nats."""
    return (torch.xlogy(policy, policy) - torch.xlogy(policy, base)).sum(-1)
