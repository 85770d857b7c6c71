"""Steer guides that need no training."""

import torch

from srs_lightning import Steer
from srs_lightning.engine.last_mlp import features_of
from srs_lightning.heads.steer import LoRAHead, MatrixHead, SteerConfig


def random_lora(policy, strength=1.0, rank=4, **config):
    generator, linears = torch.Generator().manual_seed(0), policy.backbone.last_mlp.linears
    sizes = {name: features_of(layer) for name, layer in policy.model.named_modules() if layer in linears}
    lora = {
        name: (torch.randn(rank, ins, generator=generator) / ins**0.5, torch.randn(outs, rank, generator=generator))
        for name, (ins, outs) in sizes.items()
    }
    return Steer(LoRAHead(SteerConfig(policy.name, policy.files.fingerprint, strength, **config), lora))


def random_steer(policy, strength=1.0, **config):
    """With a head on the output layer, as release 0.1.0 fitted it."""
    width = policy.hidden_size
    matrix = torch.randn(width, width, generator=torch.Generator().manual_seed(0)) / width**0.5
    return Steer(MatrixHead(SteerConfig(policy.name, policy.files.fingerprint, strength, **config), matrix))
