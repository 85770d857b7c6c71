"""Exporting the `MatrixHead` of release 0.1.0, which turns the output layer E into E (I + strength · matrix)."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from srs_lightning.heads.serving import VLLM_RANKS
from srs_lightning.heads.steer import MatrixHead, float_blocks, output_weight
from srs_lightning.models.policy import Policy

_KEPT_KL = 0.95  # the share of a head's KL that its adapter keeps by default
_NEGLIGIBLE = 1e-6  # a singular value this far below the largest is float32's rounding


def merged(policy: Policy, head: MatrixHead) -> dict[str, Tensor]:
    """The new output layer, (vocabulary, width), by its parameter's name."""
    name = _name_of(policy.model.get_output_embeddings(), policy)
    return {f"{name}.weight": head.merged(output_weight(policy), head.config.strength)}


def as_lora(policy: Policy, head: MatrixHead) -> dict[str, tuple[Tensor, Tensor]]:
    """The head as an exact LoRA on the output layer. With matrix = left · lora_A, lora_B is E · left."""
    u, values, vt = torch.linalg.svd(head.matrix.double())
    roots = values[values > _NEGLIGIBLE * values[0]].sqrt()  # (rank,)
    left = (u[:, : len(roots)] * roots).float()  # (width, rank)
    lora_a = (roots[:, None] * vt[: len(roots)]).float()  # (rank, width)
    lora_b = torch.cat([block.cpu() @ left for block in float_blocks(output_weight(policy))])  # (vocabulary, rank)
    return {_name_of(policy.model.get_output_embeddings(), policy): (lora_a, lora_b)}


def tied_embeddings(policy: Policy) -> dict[str, Tensor]:
    """The input embeddings by their module's name, if they share the output layer's weight.

    PEFT merges a LoRA into that shared weight, which would change the inputs too. So the adapter carries a copy of the
    embeddings as one of its `modules_to_save`, and PEFT's merged model then has the two untied.
    """
    embeddings = policy.model.get_input_embeddings()
    if embeddings.weight is not policy.model.get_output_embeddings().weight:
        return {}
    return {_name_of(embeddings, policy): embeddings.weight.detach().cpu()}


def with_rank(head: MatrixHead, rank: int | None) -> MatrixHead:
    """The nearest head of this rank, or `head` itself if its rank is no higher.

    If the head holds the second moments of its fit, the nearest is that in KL, and the default rank is the least of
    vLLM's that keeps 95% of the KL. To second order, KL is the squared norm of the matrix whitened on both sides.
    """
    if rank is None and head.moments is None:
        return head
    matrix = head.matrix.double()
    states, tokens = map(_root, head.moments) if head.moments else [torch.eye(len(matrix), dtype=matrix.dtype)] * 2
    u, values, vt = torch.linalg.svd(tokens.T @ matrix @ states)
    if rank is None:
        enough = (size for size in VLLM_RANKS if values[:size].square().sum() >= _KEPT_KL * values.square().sum())
        rank = next(enough, VLLM_RANKS[-1])
    if rank >= torch.linalg.matrix_rank(matrix, rtol=_NEGLIGIBLE):
        return head
    rank = min(rank, int((values > _NEGLIGIBLE * values[0]).sum()))
    # Undoing the whitening through the matrix itself needs no inverse of a moment, which may be singular.
    left = matrix @ states @ vt[:rank].T / values[:rank]  # (width, rank)
    right = u[:, :rank].T @ tokens.T @ matrix  # (rank, width)
    return replace(head, matrix=(left @ right).float(), moments=None)


def _name_of(layer: nn.Module, policy: Policy) -> str:
    return next(name for name, module in policy.model.named_modules() if module is layer)


def _root(moment: Tensor) -> Tensor:
    """A matrix R with R · Rᵀ = moment."""
    variances, axes = torch.linalg.eigh(moment.double())
    return axes * variances.clamp(min=0).sqrt()
