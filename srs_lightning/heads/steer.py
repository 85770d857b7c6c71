"""The Steer head: a LoRA on the policy's last MLP, and its files."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import asdict, dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor, nn
from torch.nn.functional import linear
from transformers.pytorch_utils import Conv1D

from srs_lightning.engine.last_mlp import Forwards
from srs_lightning.errors import SRSError, first_line
from srs_lightning.heads.files import (
    LORA_VERSION,
    choose_head,
    read_checkpoint,
    read_shared,
    require_trained_on,
    write_shared,
)
from srs_lightning.heads.provenance import describe_reward, prompting_of
from srs_lightning.models.policy import Policy
from srs_lightning.rewards.reward import Reward

_KIND = "Steer head"
_ROWS_PER_BLOCK = 8192  # so many rows of the output layer are converted to float32 at a time


@dataclass(frozen=True)
class SteerConfig:
    """What a head was trained on, and the strength to use it at.

    Attributes:
        kl: The nats a token that `strength` was found to spend, or None if it was chosen otherwise.
        validation: What `fit` measured at that strength.
        toward: The reward that guided the fit, with its label. `reward` names the one that validation measured.
        prompting: The arguments of `Policy` with which the fit wrote its prompts.
        decoding: The run's `sampling`, which is None if it was greedy, its `stop` strings and its `max_new_tokens`.
            Heads of earlier releases have None for these three.
    """

    policy: str
    policy_fingerprint: str
    strength: float = 1.0
    kl: float | None = None
    reward: str = ""
    shaper: dict[str, Any] = field(default_factory=dict)
    rounds: int = 1
    validation: dict[str, Any] = field(default_factory=dict)
    toward: str | None = None
    prompting: dict[str, Any] | None = None
    decoding: dict[str, Any] | None = None

    @classmethod
    def of_run(
        cls, policy: Policy, reward: Reward, params: Any, guiding: Reward | None = None, **fields: Any
    ) -> "SteerConfig":
        """For a run that decodes with these `SamplingParams`, and that `guiding` guides in place of `reward`."""
        sampling = params.sampling and asdict(params.sampling)
        return cls(
            policy.name,
            policy.files.fingerprint,
            reward=reward.name,
            toward=describe_reward(guiding or reward),
            prompting=prompting_of(policy),
            decoding={"sampling": sampling, "stop": list(params.stop), "max_new_tokens": params.max_new_tokens},
            **fields,
        )


class Moments(NamedTuple):
    """Second moments over the steps of a MatrixHead's fit, each (width, width).

    The KL of its matrix A is about tr(tokens · A · states · Aᵀ) / 2.

    Attributes:
        states: Of the hidden states.
        tokens: Of the output layer's rows, less the row that the policy expected at that step.
    """

    states: Tensor
    tokens: Tensor


@dataclass(frozen=True, eq=False)
class SteerHead(ABC):
    """A change to a policy's weights, and what it was fitted on."""

    config: SteerConfig

    @abstractmethod
    def weights(self) -> dict[str, Tensor]:
        """Its tensors, under the names that its files give them."""

    @property
    @abstractmethod
    def is_idle(self) -> bool:
        """Whether it changes nothing at any strength."""

    def at(self, strength: float) -> Self:
        """The same head at another strength. Its `kl` and validation metrics no longer hold, and are dropped."""
        if strength == self.config.strength:
            return self
        kept = {key: value for key, value in self.config.validation.items() if key == "nothing_learned"}
        return replace(self, config=replace(self.config, strength=strength, kl=None, validation=kept))

    def require_policy(self, policy: Policy) -> None:
        require_trained_on(policy, self.config.policy, self.config.policy_fingerprint, _KIND)

    def record(self) -> dict[str, Any]:
        """The config and the weights, as a checkpoint holds them."""
        return {"config": asdict(self.config), **self.weights()}

    def save_pretrained(self, folder: str | Path) -> None:
        write_shared(folder, asdict(self.config), self.weights(), LORA_VERSION)

    @classmethod
    def from_pretrained(cls, name: str | Path, revision: str | None = None) -> "SteerHead":
        config, weights = read_shared(name, revision, _KIND)
        if "hidden_sizes" in config:
            raise SRSError(f"{name} holds a Q head: load it with CD.from_pretrained")
        return cls.from_record({"config": config, **weights}, name)

    @classmethod
    def from_checkpoint(cls, path: str | Path, head: str | None = None, preferred: str = "srs") -> "SteerHead":
        heads = steer_heads(read_checkpoint(path), path)
        return heads[choose_head(heads, head, preferred, _KIND, path)]

    @classmethod
    def from_record(cls, record: dict[str, Any], source: str | Path) -> "SteerHead":
        head: SteerHead
        try:
            config = SteerConfig(**record["config"])
            tensors = {name: _cpu_copy(value) for name, value in record.items() if isinstance(value, Tensor)}
            if "matrix" in tensors:
                matrix = tensors["matrix"]
                moments = Moments(tensors["states"], tensors["tokens"]) if "states" in tensors else None
                head, shapes_fit = MatrixHead(config, matrix, moments), matrix.shape == (len(matrix), len(matrix))
            else:
                layers = [name.removesuffix(".lora_A") for name in tensors if name.endswith(".lora_A")]
                lora = {layer: (tensors[f"{layer}.lora_A"], tensors[f"{layer}.lora_B"]) for layer in layers}
                head = LoRAHead(config, lora)
                shapes_fit = bool(lora) and all(a.ndim == 2 and b.shape[1:] == a.shape[:1] for a, b in lora.values())
        except (TypeError, KeyError) as error:
            raise SRSError(f"{source} does not hold a whole {_KIND}: {first_line(error)}") from error
        if not shapes_fit or not all(tensor.isfinite().all() for tensor in head.weights().values()):
            raise SRSError(f"the {_KIND} in {source} is damaged: its weights have wrong shapes, or are not finite")
        return head


@dataclass(frozen=True, eq=False)
class LoRAHead(SteerHead):
    """A LoRA on the policy's last MLP, which makes each weight W + strength · B A.

    Attributes:
        lora: For each linear layer, by its name in the model, A of shape (rank, inputs) and B of shape (outputs, rank).
    """

    lora: dict[str, tuple[Tensor, Tensor]]

    def weights(self) -> dict[str, Tensor]:
        tensors: dict[str, Tensor] = {}
        for name, (a, b) in self.lora.items():
            tensors |= {f"{name}.lora_A": a, f"{name}.lora_B": b}
        return tensors

    @property
    def is_idle(self) -> bool:
        return not any(b.any() for _, b in self.lora.values())

    def merged(self, model: nn.Module) -> dict[str, Tensor]:
        """The changed weights by their parameters' names, computed in fp32 and rounded once to the model's type."""
        names, merged = {id(weight): name for name, weight in model.named_parameters()}, {}
        for name, (a, b) in self.lora.items():
            layer: Any = model.get_submodule(name)
            layer = getattr(layer, "base_layer", layer)  # PEFT may have wrapped it
            if not can_merge_into(layer):
                raise SRSError(f"the layer {name} is quantised or offloaded, so a LoRA cannot be merged into it")
            with torch.autocast("cpu", enabled=False):
                update = self.config.strength * (b @ a)  # (outputs, inputs)
            update = (update.T if is_transposed(layer) else update).to(layer.weight.device)
            merged[names[id(layer.weight)]] = _finite((layer.weight.detach() + update).to(layer.weight.dtype))
        return merged

    def forwards(self, model: nn.Module) -> Forwards:
        """What each changed layer computes. Where it can, it uses the very weights that an export holds."""
        layers: dict[str, Any] = {name: model.get_submodule(name) for name in self.lora}
        if all(map(can_merge_into, layers.values())):
            pairs = zip(layers.values(), self.merged(model).values(), strict=True)
            return {
                layer: partial(linear, weight=weight.T if is_transposed(layer) else weight, bias=layer.bias)
                for layer, weight in pairs
            }
        forwards = {}
        for layer, (a, b) in zip(layers.values(), self.lora.values(), strict=True):
            device = "cpu" if layer.weight.is_meta else layer.weight.device
            forwards[layer] = partial(with_lora, layer.forward, a.to(device), self.config.strength * b.to(device))
        return forwards


@dataclass(frozen=True, eq=False)
class MatrixHead(SteerHead):
    """The head that release 0.1.0 fitted, which makes the output layer E (I + strength · matrix)."""

    matrix: Tensor
    moments: Moments | None = None

    def weights(self) -> dict[str, Tensor]:
        moments = self.moments._asdict() if self.moments else {}
        return {"matrix": self.matrix, **{name: _cpu_copy(tensor) for name, tensor in moments.items()}}

    @property
    def is_idle(self) -> bool:
        return not self.matrix.any()

    def merged(self, weight: Tensor, strength: float) -> Tensor:
        """The new output layer, computed in fp32 a block at a time, and rounded once to the type of `weight`."""
        matrix, result = strength * self.matrix.to(weight.device), torch.empty_like(weight)
        with torch.no_grad(), torch.autocast("cuda" if weight.is_cuda else "cpu", enabled=False):
            for block, target in zip(float_blocks(weight), result.split(_ROWS_PER_BLOCK), strict=True):
                target.copy_(torch.addmm(block, block, matrix))
        return _finite(result)


def with_lora(forward: Callable[[Tensor], Tensor], a: Tensor, b: Tensor, inputs: Tensor) -> Tensor:
    """A linear layer's output, plus that of a LoRA beside it."""
    outputs = forward(inputs)
    return outputs + linear(linear(inputs.to(a.dtype), a.to(inputs.device)), b.to(inputs.device)).to(outputs)


def can_merge_into(layer: Any) -> bool:
    """Whether a linear layer is a plain matrix: not quantised, offloaded or wrapped."""
    if type(layer) not in (nn.Linear, Conv1D):
        return False
    is_quantised = layer.weight.dtype.itemsize < 2 or "torchao" in type(layer.weight).__module__
    return not is_quantised and not layer.weight.is_meta


def is_transposed(layer: nn.Module) -> bool:
    """Whether a linear layer's weight has the shape (inputs, outputs), as GPT-2's have."""
    return isinstance(layer, Conv1D)


def _finite(weight: Tensor) -> Tensor:
    if not torch.stack(weight.aminmax()).isfinite().all():  # isfinite on the whole would copy it
        raise SRSError(f"at this strength a steered layer overflows {weight.dtype}")
    return weight


def steer_heads(checkpoint: dict[str, Any], source: str | Path = "the checkpoint") -> dict[str, SteerHead]:
    """A checkpoint's Steer heads, by shaper."""
    return {name: SteerHead.from_record(record, source) for name, record in checkpoint["srs"].get("steer", {}).items()}


def output_weight(policy: Policy) -> Tensor:
    """The output layer's weight E: (vocabulary, width)."""
    layer = policy.model.get_output_embeddings()
    if hasattr(layer, "base_layer"):
        raise SRSError(f"an adapter changes the output layer of {policy.name!r}: merge the adapter first")
    if layer.weight.is_meta:
        raise SRSError(f"the output layer of {policy.name!r} is offloaded: give it a device in device_map")
    if not can_merge_into(layer):
        raise SRSError(
            f"the output layer of {policy.name!r} is quantised or otherwise no plain matrix ({type(layer).__name__}), "
            "and Steer must read its rows: leave that layer unquantised"
        )
    return layer.weight.detach()


def float_blocks(weight: Tensor) -> Iterator[Tensor]:
    """An output layer's rows in float32, without a whole copy of it."""
    return (block.float() for block in weight.split(_ROWS_PER_BLOCK))


def _cpu_copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.float32, copy=True)
