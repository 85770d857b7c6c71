"""The Q networks of Controlled Decoding: the paper's, and the additive one."""

from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn

from srs_lightning.errors import SRSError, first_line
from srs_lightning.heads.files import (
    ADDITIVE_VERSION,
    FORMAT_VERSION,
    choose_head,
    read_checkpoint,
    read_shared,
    require_trained_on,
    write_shared,
)
from srs_lightning.heads.standard import Standard
from srs_lightning.models.policy import Policy


@dataclass(frozen=True)
class QConfig:
    """A Q head's shape, and what it was trained on. Only an additive head has a `vocabulary_size`."""

    input_size: int
    hidden_sizes: list[int]
    policy: str
    policy_fingerprint: str
    strength: float
    shaper: dict[str, Any] = field(default_factory=dict)
    additive: bool = False
    vocabulary_size: int = 0

    @property
    def format_version(self) -> int:
        return ADDITIVE_VERSION if self.additive else FORMAT_VERSION

    def record(self) -> dict[str, Any]:
        """As files hold it. The paper's form has only the keys that every release knows."""
        return {k: v for k, v in asdict(self).items() if self.additive or k not in ("additive", "vocabulary_size")}


class QHead(nn.Module):
    """Predicts a response's final shaped reward from the policy's last hidden state at a token.

    A tanh network between two fixed affine maps, which standardise its input and scale its output.

    An additive head gives what one token adds to Q, which is all that a step's candidates differ in. It is linear in
    the state, has a learned value for each token of the vocabulary too, and starts at zero.
    """

    input_mean: Tensor
    input_scale: Tensor
    output_mean: Tensor
    output_scale: Tensor

    def __init__(self, config: QConfig) -> None:
        super().__init__()
        self.config = config
        sizes = [config.input_size, *config.hidden_sizes]
        hidden = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.Tanh())]
        # In a running sum a bias would explain rewards by length, and tell no candidate from another.
        self.layers = nn.Sequential(*hidden, nn.Linear(sizes[-1], 1, bias=not config.additive))
        self.register_buffer("input_mean", torch.zeros(config.input_size))
        self.register_buffer("input_scale", torch.ones(config.input_size))
        self.register_buffer("output_mean", torch.zeros(()))
        self.register_buffer("output_scale", torch.ones(()))
        if config.additive:
            self.token_values = nn.Parameter(torch.zeros(config.vocabulary_size))
            for parameter in self.layers[-1].parameters():
                nn.init.zeros_(parameter)

    def forward(self, hidden: Tensor, tokens: Tensor | None = None) -> Tensor:
        """From states of (..., width) to values of (...). An additive head needs the `tokens` that they are at."""
        values = self.layers((hidden.float() - self.input_mean) / self.input_scale)[..., 0]
        if self.config.additive:
            if tokens is None:
                raise SRSError("an additive Q head needs the token ids as well as their hidden states")
            values = values + self.token_values[tokens]
        return self.output_mean + self.output_scale * values

    def calibrate(self, hidden: Tensor, rewards: Tensor) -> None:
        """Set the affine maps from a sample."""
        standard = Standard.of(hidden)
        self.input_mean.copy_(standard.mean)
        self.input_scale.copy_(standard.scale)
        self.output_mean.copy_(rewards.mean())
        self.output_scale.copy_(rewards.std(correction=0))

    def require_policy(self, policy: Policy) -> None:
        require_trained_on(policy, self.config.policy, self.config.policy_fingerprint, "Q head")

    def save_pretrained(self, folder: str | Path) -> None:
        """Write `config.json` and `model.safetensors`."""
        write_shared(folder, self.config.record(), self.state_dict(), self.config.format_version)

    @classmethod
    def from_pretrained(cls, name: str | Path, revision: str | None = None) -> "QHead":
        """Read what `save_pretrained` wrote, from a folder or the hub."""
        config, weights = read_shared(name, revision, "Q head")
        if "matrix" in weights:
            raise SRSError(f"{name} holds a Steer head: load it with Steer.from_pretrained")
        return cls._assemble(config, weights, name)

    @classmethod
    def from_checkpoint(cls, path: str | Path, head: str | None = None, preferred: str = "srs") -> "QHead":
        """One head of a checkpoint that `srs fit` wrote. By default its only one, or else the `preferred`."""
        checkpoint = read_checkpoint(path)
        configs = checkpoint["srs"]["heads"]
        head = choose_head(configs, head, preferred, "Q head", path)
        prefix = f"heads.{head}."
        weights = {k.removeprefix(prefix): v for k, v in checkpoint["state_dict"].items() if k.startswith(prefix)}
        return cls._assemble(configs[head], weights, path)

    @classmethod
    def _assemble(cls, config: dict[str, Any], weights: dict[str, Tensor], source: str | Path) -> "QHead":
        try:
            head = cls(QConfig(**config))
            head.load_state_dict(weights)
        except (TypeError, RuntimeError) as error:
            raise SRSError(f"{source} does not hold a whole Q head: {first_line(error)}") from error
        return head.eval().requires_grad_(False)
