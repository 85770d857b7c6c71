"""The student, which is the policy with a LoRA on its last MLP, and the loss by which it learns the target."""

from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from srs_lightning.engine.last_mlp import features_of
from srs_lightning.heads.steer import with_lora
from srs_lightning.models.policy import Policy
from srs_lightning.training.steer.target import Batch


class LoRA(nn.Module):
    """A and B for one linear layer, in units of its inputs and outputs, so that one learning rate suits any model."""

    input_scales: Tensor
    output_scale: Tensor

    def __init__(self, inputs: int, outputs: int, rank: int, generator: torch.Generator) -> None:
        super().__init__()
        self.a = nn.Parameter(torch.randn(rank, inputs, generator=generator) / inputs**0.5)
        self.b = nn.Parameter(torch.zeros(outputs, rank))
        self.register_buffer("input_scales", torch.ones(inputs))
        self.register_buffer("output_scale", torch.ones(()))

    def measure(self, layer: nn.Module, inputs: tuple[Tensor, ...], outputs: Tensor) -> None:
        """A forward hook on the layer, which sets the units from the sizes of its inputs and outputs."""
        sizes = inputs[0].float().flatten(0, -2).square().mean(0).sqrt()
        self.input_scales.copy_(1 / (sizes + sizes.median()).clamp(min=1e-6))
        self.output_scale.copy_(outputs.float().abs().median().clamp(min=1e-6))

    def factors(self) -> tuple[Tensor, Tensor]:
        return self.a * self.input_scales, self.b * self.output_scale


class Student(nn.Module):
    """The LoRA's factors are its only parameters. Their units are measured on `states`, from before the last MLP."""

    def __init__(self, policy: Policy, rank: int, seed: int, states: Tensor) -> None:
        super().__init__()
        self._policy, last_mlp, generator = policy, policy.backbone.last_mlp, torch.Generator().manual_seed(seed)
        layers = {name: layer for name, layer in policy.model.named_modules() if layer in last_mlp.linears}
        self._names = list(layers)
        self.loras: Any = nn.ModuleList(LoRA(*features_of(layer), rank, generator) for layer in layers.values())
        for layer, lora in zip(layers.values(), self.loras, strict=True):
            with torch.no_grad(), layer.register_forward_hook(lora.measure):
                last_mlp(states)

    def forward(self, batch: Batch) -> Tensor:
        """The loss on a batch."""
        _, target, student = self._log_probs(batch)
        return divergence(target, student)

    def gains(self, batch: Batch) -> Tensor:
        """By how much the student and the target raise the expected value of a step, times the tilt: (2,)."""
        base, target, student = self._log_probs(batch)
        return ((torch.stack([student, target]).exp() - base.exp()) * batch.shifts).sum(-1).mean(-1)

    def _log_probs(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """The base's, the target's and the student's: (rows, tokens) each."""
        layers = map(self._policy.model.get_submodule, self._names)
        forwards = {
            layer: partial(with_lora, layer.forward, *lora.factors())
            for layer, lora in zip(layers, self.loras, strict=True)
        }
        with torch.no_grad():
            base = batch.log_probs(self._policy)
        return base, batch.target(base), batch.log_probs(self._policy, forwards)

    def lora(self) -> dict[str, tuple[Tensor, Tensor]]:
        """A and B for each layer's name, as a head stores them."""
        factors = ([factor.detach().float().cpu() for factor in lora.factors()] for lora in self.loras)
        return {name: (a, b) for name, (a, b) in zip(self._names, factors, strict=True)}


def divergence(target: Tensor, student: Tensor) -> Tensor:
    """KL(target ‖ student) + KL(student ‖ target), from log-probabilities of shape (rows, tokens).

    The first term alone would hardly mind a token that the target rules out, once the student has made it unlikely.
    """
    return ((target.exp() - student.exp()) * (target - student)).sum(-1).mean()
