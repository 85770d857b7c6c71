"""A Steer guide that needs no training."""

import torch

from srs_lightning import Steer
from srs_lightning.heads.steer import SteerConfig, SteerHead


def random_steer(policy, strength=1.0, **config):
    width = policy.hidden_size
    matrix = torch.randn(width, width, generator=torch.Generator().manual_seed(0)) / width**0.5
    return Steer(SteerHead(SteerConfig(policy.name, policy.files.fingerprint, strength, **config), matrix))
