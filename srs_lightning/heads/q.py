"""The Q networks of Controlled Decoding: the paper's, the additive one, and a user's own."""

from copy import deepcopy
from dataclasses import asdict, dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from srs_lightning.errors import SRSError
from srs_lightning.heads.files import (
    NEWEST_VERSION,
    choose_head,
    read_checkpoint,
    read_shared,
    require_trained_on,
    write_shared,
)
from srs_lightning.models.policy import Policy


@dataclass(frozen=True)
class QConfig:
    """A Q head's shape, and what it was trained on.

    Attributes:
        vocabulary_size: How many token values an additive head has.
        prompting: The `Policy` arguments that write prompts as they were written in training.
        network: For a user's network, the `class_path` and `init_args` of the QModule that builds it.
    """

    input_size: int
    hidden_sizes: list[int]
    policy: str
    policy_fingerprint: str
    strength: float
    shaper: dict[str, Any] = field(default_factory=dict)
    additive: bool = False
    vocabulary_size: int = 0
    prompting: dict[str, Any] | None = None
    network: dict[str, Any] | None = None


class NetworkBuilder:
    """The part of a QModule that a stored head needs.

    A file holds the name of the class that built its network, and never any code. That name is looked up among the
    subclasses that the user has already imported, so opening a file imports nothing.
    """

    defined: ClassVar[dict[str, type["NetworkBuilder"]]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # By its bare name too, since a class that was trained as `__main__.MyQ` is later imported from its file.
        NetworkBuilder.defined |= {cls.class_path(): cls, cls.__name__: cls}

    @classmethod
    def class_path(cls) -> str:
        return f"{cls.__module__}.{cls.__qualname__}"

    def configure_network(self, width: int) -> nn.Module:
        raise NotImplementedError


def tanh_network(width: int, hidden_sizes: list[int], additive: bool) -> nn.Sequential:
    """The paper's MLP. For an additive Q it starts at zero, and has no last bias, which would sum to a length term."""
    sizes = [width, *hidden_sizes]
    hidden = [layer for pair in pairwise(sizes) for layer in (nn.Linear(*pair), nn.Tanh())]
    last = nn.Linear(sizes[-1], 1, bias=not additive)
    if additive:
        nn.init.zeros_(last.weight)
    return nn.Sequential(*hidden, last)


class QHead(nn.Module):
    """Predicts a response's final shaped reward from the policy's last hidden state at a token.

    It is a network between two fixed affine maps, which standardise its input and scale its output.

    An additive head gives what one token adds to Q, which is all that a step's candidates differ in. It also has a
    learned value for each token of the vocabulary.
    """

    input_mean: Tensor
    input_scale: Tensor
    output_mean: Tensor
    output_scale: Tensor

    def __init__(self, config: QConfig, network: nn.Module | None = None) -> None:
        super().__init__()
        self.config = config
        if network is None:
            network = tanh_network(config.input_size, config.hidden_sizes, config.additive)
        self.layers = network
        self.register_buffer("input_mean", torch.zeros(config.input_size))
        self.register_buffer("input_scale", torch.ones(config.input_size))
        self.register_buffer("output_mean", torch.zeros(()))
        self.register_buffer("output_scale", torch.ones(()))
        if config.additive:
            self.token_values = nn.Parameter(torch.zeros(config.vocabulary_size))

    def forward(self, hidden: Tensor, tokens: Tensor | None = None) -> Tensor:
        """From states of (..., width) to values of (...). An additive head needs the `tokens` that they are at.

        The network runs in the dtype of its weights, and the values have at least float32's precision.
        """
        standardised = ((hidden.float() - self.input_mean) / self.input_scale).to(self.input_mean.dtype)
        values = self.layers(standardised).reshape(hidden.shape[:-1])
        values = values.to(torch.promote_types(values.dtype, torch.float32))
        if self.config.additive:
            if tokens is None:
                raise SRSError("an additive Q head needs the token ids as well as their hidden states")
            values = values + self.token_values[tokens]
        return self.output_mean + self.output_scale * values

    def calibrate(self, hidden: Tensor, rewards: Tensor) -> None:
        """Set the affine maps from a sample of states, (tokens, width), and of rewards, (responses,).

        A few features of a hidden state are huge, and would otherwise saturate tanh.
        """
        std = hidden.float().std(0, correction=0)  # (width,)
        self.input_mean.copy_(hidden.float().mean(0))
        self.input_scale.copy_(std.clamp(min=max(0.1 * std.median().item(), 1e-6)))
        self.output_mean.copy_(rewards.mean())
        self.output_scale.copy_(rewards.std(correction=0))

    def require_policy(self, policy: Policy) -> None:
        require_trained_on(policy, self.config.policy, self.config.policy_fingerprint, "Q head")

    def record(self, weights: dict[str, Tensor] | None = None) -> dict[str, Any]:
        """The config as files hold it. A user's network adds a `probe`, by which loading notices changed code.

        Args:
            weights: The state dict that is saved with it, if that is not the head's own, as under weight averaging.
        """
        if self.config.network is None:
            return asdict(self.config)
        saved = deepcopy(self)
        saved.load_state_dict(weights or self.state_dict())
        return asdict(self.config) | {"probe": saved.probe().tolist()}

    @torch.no_grad()
    def probe(self) -> Tensor:
        """The network's outputs for a few fixed inputs, in float32 on the CPU."""
        generator = torch.Generator().manual_seed(0)
        inputs = torch.randn(8, self.config.input_size, generator=generator, dtype=torch.float32)
        outputs = deepcopy(self.layers).to("cpu", torch.float32).eval()(inputs)
        if outputs.shape not in ((8,), (8, 1)):
            raise SRSError(f"a Q network must map states of (n, width) to (n, 1), but 8 gave {tuple(outputs.shape)}")
        return outputs.flatten()

    def save_pretrained(self, folder: str | Path) -> None:
        """Write `config.json` and `model.safetensors`."""
        write_shared(folder, self.record(), self.state_dict(), NEWEST_VERSION)

    @classmethod
    def from_pretrained(cls, name: str | Path, revision: str | None = None) -> "QHead":
        """Read what `save_pretrained` wrote, from a folder or the hub."""
        record, weights = read_shared(name, revision, "Q head")
        if "input_size" not in record:
            raise SRSError(f"{name} holds a Steer head: load it with Steer.from_pretrained")
        return cls._restored(record, weights, name).eval().requires_grad_(False)

    @classmethod
    def from_checkpoint(cls, path: str | Path, head: str | None = None, preferred: str = "srs") -> "QHead":
        """One head of a checkpoint that `srs fit` wrote. By default its only one, or else the `preferred`."""
        checkpoint = read_checkpoint(path)
        head = choose_head(checkpoint["srs"]["heads"], head, preferred, "Q head", path)
        return cls.in_checkpoint(checkpoint, head, path).eval().requires_grad_(False)

    @classmethod
    def in_checkpoint(
        cls, checkpoint: dict[str, Any], head: str, source: str | Path, builder: NetworkBuilder | None = None
    ) -> "QHead":
        """One head of a checkpoint that is already read. `builder` takes the place of the class that it names."""
        return cls._restored(checkpoint["srs"]["heads"][head], weights_of(checkpoint, head), source, builder)

    @classmethod
    def _restored(
        cls,
        record: dict[str, Any],
        weights: dict[str, Tensor],
        source: str | Path,
        builder: NetworkBuilder | None = None,
    ) -> "QHead":
        try:
            config = QConfig(**{key: value for key, value in record.items() if key != "probe"})
            if config.network is None:
                head = cls(config)
            else:
                head = cls(config, (builder or _builder(config.network, source)).configure_network(config.input_size))
            head.to(weights["input_mean"].dtype).load_state_dict(weights)
        except (TypeError, KeyError, RuntimeError) as error:
            reason = " ".join(str(error).split())
            raise SRSError(f"{source} does not hold a whole Q head of the expected shape: {reason:.300}") from error
        if config.network and not torch.allclose(head.probe(), torch.tensor(record["probe"]), rtol=1e-3, atol=1e-4):
            raise SRSError(
                f"the network of {config.network['class_path']} has changed since {source} was trained, and gives "
                "other values with the same weights: restore its code, or fit again"
            )
        return head


def weights_of(checkpoint: dict[str, Any], head: str) -> dict[str, Tensor]:
    prefix = f"heads.{head}."
    weights = checkpoint["state_dict"]
    return {key.removeprefix(prefix): tensor for key, tensor in weights.items() if key.startswith(prefix)}


def _builder(network: dict[str, Any], source: str | Path) -> NetworkBuilder:
    name = network["class_path"]
    builder = NetworkBuilder.defined.get(name) or NetworkBuilder.defined.get(name.rpartition(".")[2])
    if builder is None:
        raise SRSError(
            f"{source} was trained with the network of {name}, and opening a file runs no code by itself. If you "
            f"trust that class, give `--model {name}`, or in Python import it first"
        )
    return builder(**network["init_args"])
