"""The Steer head: a matrix on the policy's last hidden state, which folds into its output layer."""

from collections.abc import Iterator
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from srs_lightning.errors import SRSError, first_line
from srs_lightning.heads.files import choose_head, read_checkpoint, read_shared, require_trained_on, write_shared
from srs_lightning.heads.provenance import describe_reward, prompting_of
from srs_lightning.models.policy import Policy
from srs_lightning.rewards.reward import Reward

_KIND = "Steer head"
TOKENS_A_BLOCK = 8192  # rows of the output layer that are widened to float32 at a time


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

    def record(self) -> dict[str, Any]:
        """Without the later fields that are empty, since an earlier release refuses a field that it does not know."""
        return {name: value for name, value in asdict(self).items() if value is not None or name == "kl"}


class Moments(NamedTuple):
    """Second moments over a fit's steps, each (width, width). A's KL is about tr(tokens · A · states · Aᵀ) / 2.

    Attributes:
        states: Of the hidden states.
        tokens: Of the output layer's rows, less the row that the policy expected at that step.
    """

    states: Tensor
    tokens: Tensor


@dataclass(frozen=True, eq=False)
class SteerHead:
    """The value of token y after the state h is E_y · A h, where E is the output layer and A is `matrix`."""

    config: SteerConfig
    matrix: Tensor
    moments: Moments | None = None

    def at(self, strength: float) -> "SteerHead":
        """The budget and the figures held for the old strength alone."""
        if strength == self.config.strength:
            return self
        kept = {key: value for key, value in self.config.validation.items() if key == "nothing_learned"}
        return replace(self, config=replace(self.config, strength=strength, kl=None, validation=kept))

    def merged(self, weight: Tensor, strength: float) -> Tensor:
        """E (I + strength · A), computed in fp32 a block at a time, and rounded once to E's type."""
        matrix, result = strength * self.matrix.to(weight.device), torch.empty_like(weight)
        with torch.no_grad(), torch.autocast("cuda" if weight.is_cuda else "cpu", enabled=False):
            for block, target in zip(float_blocks(weight), result.split(TOKENS_A_BLOCK), strict=True):
                target.copy_(torch.addmm(block, block, matrix))
        if not torch.stack(result.aminmax()).isfinite().all():  # isfinite on the whole would copy it
            raise SRSError(f"at the strength {strength:g} the steered output layer overflows {weight.dtype}")
        return result

    def require_policy(self, policy: Policy) -> None:
        require_trained_on(policy, self.config.policy, self.config.policy_fingerprint, _KIND)

    def record(self) -> dict[str, Any]:
        """As a checkpoint holds it."""
        return {"config": self.config.record(), **self._tensors()}

    def save_pretrained(self, folder: str | Path) -> None:
        write_shared(folder, self.config.record(), self._tensors())

    def _tensors(self) -> dict[str, Tensor]:
        moments = self.moments._asdict() if self.moments else {}
        return {"matrix": self.matrix, **{name: _own(tensor) for name, tensor in moments.items()}}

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
        try:
            moments = Moments(*(_own(record[name]) for name in Moments._fields)) if "states" in record else None
            head = cls(SteerConfig(**record["config"]), _own(record["matrix"]), moments)
        except (TypeError, KeyError) as error:
            raise SRSError(f"{source} does not hold a whole {_KIND}: {first_line(error)}") from error
        for tensor in (head.matrix, *(moments or ())):
            if tensor.shape != (len(head.matrix),) * 2 or not tensor.isfinite().all():
                raise SRSError(f"the {_KIND} in {source} is damaged: its matrix is not square and finite")
        return head


def steer_heads(checkpoint: dict[str, Any], source: str | Path = "the checkpoint") -> dict[str, SteerHead]:
    """A checkpoint's Steer heads, by shaper."""
    return {name: SteerHead.from_record(record, source) for name, record in checkpoint["srs"].get("steer", {}).items()}


def output_weight(policy: Policy) -> Tensor:
    """E, of shape (vocabulary, width)."""
    layer = policy.model.get_output_embeddings()
    if hasattr(layer, "base_layer"):
        raise SRSError(f"an adapter changes the output layer of {policy.name!r}: merge the adapter first")
    if type(layer) is not nn.Linear or layer.weight.dtype.itemsize < 2 or "torchao" in type(layer.weight).__module__:
        raise SRSError(
            f"the output layer of {policy.name!r} is quantised or otherwise no plain matrix ({type(layer).__name__}), "
            "so a Steer head cannot be folded into it: leave that layer unquantised"
        )
    if layer.weight.is_meta:
        raise SRSError(f"the output layer of {policy.name!r} is offloaded: give it a device in device_map")
    return layer.weight.detach()


def float_blocks(weight: Tensor) -> Iterator[Tensor]:
    """An output layer's rows in float32, without a whole copy of it."""
    return (block.float() for block in weight.split(TOKENS_A_BLOCK))


def _own(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.float32, copy=True)
