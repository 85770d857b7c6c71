"""A Steer head as a LoRA adapter on the output layer: E (I + s · left · right) is E + (s · E · left) · right."""

from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor

from srs_lightning.errors import SRSError
from srs_lightning.files import write_json
from srs_lightning.heads.steer import Moments, float_blocks, output_weight
from srs_lightning.models.folder import files_digest, local_weight_files
from srs_lightning.models.policy import Policy

_RANKS = (1, 8, 16, 32, 64, 128, 256, 320, 512)  # those that vLLM's --max-lora-rank takes
_KEPT_SHARE = 0.95


@dataclass(frozen=True, eq=False)
class LowRank:
    """The matrix of its rank, `left` · `right`, that is nearest to a head's in KL.

    Attributes:
        share: How much of the head's KL from the base policy it keeps, to second order.
        states: Which states that KL is a mean over, in words for the card.
    """

    left: Tensor
    right: Tensor
    share: float
    states: str

    @classmethod
    def of(cls, matrix: Tensor, moments: Moments, states: str, rank: int | None = None) -> "LowRank":
        """By default the least of vLLM's ranks that keeps 95%.

        KL is the squared norm of the matrix whitened on both sides, so an SVD of that orders its directions.
        """
        matrix, on_left, on_right = matrix.double(), _root(moments.tokens).T, _root(moments.states)
        u, values, vt = torch.linalg.svd(on_left @ matrix @ on_right)
        if not values[0] > 0:
            raise SRSError("this head changes nothing on the states that it was measured on")
        shares = values.square().cumsum(0) / values.square().sum()
        most = int((values > 1e-6 * values[0]).sum())
        rank = rank or next((r for r in _RANKS if r >= most or shares[r - 1] >= _KEPT_SHARE), _RANKS[-1])
        rank = min(rank, most)
        # Undoing the whitening through the matrix itself needs no inverse of a moment, which may be singular.
        left, right = matrix @ on_right @ vt[:rank].T / values[:rank], u[:, :rank].T @ on_left @ matrix
        return cls(left.float(), right.float(), shares[rank - 1].item(), states)

    @property
    def rank(self) -> int:
        return len(self.right)

    @property
    def matrix(self) -> Tensor:
        return self.left @ self.right


@torch.no_grad()
def moments_of(policy: Policy, states: Tensor, tokens: Tensor) -> Moments:
    """From steps that the base policy sampled at temperature 1: the state before each token, and the token."""
    weight, choices = output_weight(policy), []
    for hidden, chosen in zip(states.to(weight).split(256), tokens.to(weight.device).split(256), strict=True):
        expected = policy.logits(hidden).softmax(-1).to(weight) @ weight
        choices.append(weight[chosen].float() - expected.float())
    return Moments(*(rows.T @ rows / len(rows) for rows in (states.cpu().double(), torch.cat(choices).cpu().double())))


def adapter_base(policy: Policy) -> str:
    """The name by which a runtime finds the policy's very weights."""
    name = str(Path(policy.name).resolve()) if Path(policy.name).is_dir() else policy.name
    is_saved = policy.files.kind == "files"
    if policy.files.kind == "loaded":
        with suppress(SRSError, OSError, ValueError):
            is_saved = files_digest(local_weight_files(name)) == policy.files.fingerprint
    if not is_saved:
        raise SRSError(
            f"an adapter needs a saved model to go on, and {policy.name!r} is an adapter itself or has weights that "
            "are in no file: export the whole model"
        )
    return name


def write_adapter(policy: Policy, low_rank: LowRank, strength: float, folder: Path) -> None:
    """In PEFT's format, but without the copy of the whole output layer that PEFT's own save adds."""
    weight, layer = output_weight(policy), policy.model.get_output_embeddings()
    name = next(name for name, module in policy.model.named_modules() if module is layer)
    left = strength * low_rank.left.to(weight.device)
    with torch.autocast("cuda" if weight.is_cuda else "cpu", enabled=False):
        up = torch.cat([(block @ left).cpu() for block in float_blocks(weight)])
    # Factors of equal size stay within the range of float16, to which a server may round them.
    balance = (up.abs().amax(0) / low_rank.right.abs().amax(1)).sqrt()
    factors = {"lora_A": low_rank.right * balance[:, None], "lora_B": up / balance}
    if not all(factor.isfinite().all() for factor in factors.values()):
        raise SRSError(f"at the strength {strength:g} the adapter's weights are out of float32's range")
    tensors = {f"base_model.model.{name}.{key}.weight": factor.contiguous() for key, factor in factors.items()}
    save_file(tensors, folder / "adapter_model.safetensors", {"format": "pt"})
    config = {
        "peft_type": "LORA",
        "task_type": "CAUSAL_LM",
        "base_model_name_or_path": adapter_base(policy),
        "revision": policy.files.options.revision,
        "target_modules": [name],
        "r": low_rank.rank,
        "lora_alpha": low_rank.rank,
        "bias": "none",
        "inference_mode": True,
    }
    write_json(folder / "adapter_config.json", config)


def served_rank(rank: int) -> int | None:
    """The --max-lora-rank that an adapter of this rank needs in vLLM, or None if it is too large."""
    return next((allowed for allowed in _RANKS if allowed >= rank), None)


def _root(moment: Tensor) -> Tensor:
    """A matrix R with R · Rᵀ = moment."""
    variances, axes = torch.linalg.eigh(moment.double())
    return axes * variances.clamp(min=0).sqrt()
