"""Exporting the `MatrixHead` of earlier releases, which makes the output layer E (I + strength · matrix)."""

from dataclasses import replace

import torch
from torch import Tensor

from srs_lightning.heads.serving import VLLM_RANKS
from srs_lightning.heads.steer import MatrixHead, float_blocks, output_weight
from srs_lightning.models.policy import Policy

_KEPT_KL = 0.95  # the share of a head's KL that its adapter keeps by default
_NEGLIGIBLE = 1e-6  # a singular value this far below the largest is float32's rounding


def merged(policy: Policy, head: MatrixHead) -> dict[str, Tensor]:
    """The new output layer, by its parameter's name."""
    return {f"{_output_layer(policy)}.weight": head.merged(output_weight(policy), head.config.strength)}


def as_lora(policy: Policy, head: MatrixHead) -> dict[str, tuple[Tensor, Tensor]]:
    """The head as an exact LoRA on the output layer: with matrix = left · right, lora_B is E · left."""
    u, values, vt = torch.linalg.svd(head.matrix.double())
    roots = values[values > _NEGLIGIBLE * values[0]].sqrt()
    left, right = (u[:, : len(roots)] * roots).float(), (roots[:, None] * vt[: len(roots)]).float()
    blocks = float_blocks(output_weight(policy))
    return {_output_layer(policy): (right, torch.cat([block.cpu() @ left for block in blocks]))}


def with_rank(head: MatrixHead, rank: int | None) -> MatrixHead:
    """The nearest head of this rank, or `head` if that is no cut.

    If the head holds the second moments of its fit, the nearest is that in KL, and the default rank is the least of
    vLLM's that keeps 95% of the KL. To second order, KL is the squared norm of the matrix whitened on both sides.
    """
    if rank is None and head.moments is None:
        return head
    matrix = head.matrix.double()
    states, tokens = map(_root, head.moments) if head.moments else [torch.eye(len(matrix), dtype=matrix.dtype)] * 2
    u, values, vt = torch.linalg.svd(tokens.T @ matrix @ states)
    if rank is None:
        kept = (each for each in VLLM_RANKS if values[:each].square().sum() >= _KEPT_KL * values.square().sum())
        rank = next(kept, VLLM_RANKS[-1])
    if rank >= torch.linalg.matrix_rank(matrix, rtol=_NEGLIGIBLE):
        return head
    rank = min(rank, int((values > _NEGLIGIBLE * values[0]).sum()))
    # Undoing the whitening through the matrix itself needs no inverse of a moment, which may be singular.
    left, right = matrix @ states @ vt[:rank].T / values[:rank], u[:, :rank].T @ tokens.T @ matrix
    return replace(head, matrix=(left @ right).float(), moments=None)


def adapter_warnings(policy: Policy) -> list[str]:
    if policy.model.get_output_embeddings().weight is not policy.model.get_input_embeddings().weight:
        return []
    return [
        "Do not merge this adapter. It changes the output layer, which the base ties to its input embeddings, so "
        "PEFT's `merge_and_unload` would change both and give a wrong model."
    ]


def _output_layer(policy: Policy) -> str:
    layer = policy.model.get_output_embeddings()
    return next(name for name, module in policy.model.named_modules() if module is layer)


def _root(moment: Tensor) -> Tensor:
    """A matrix R with R · Rᵀ = moment."""
    variances, axes = torch.linalg.eigh(moment.double())
    return axes * variances.clamp(min=0).sqrt()
