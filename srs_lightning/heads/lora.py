"""A Steer head as a PEFT LoRA adapter, which adds lora_B · lora_A to the weight of each of its layers."""

from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import torch
from safetensors.torch import save_file
from torch import Tensor
from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, PreTrainedConfig

from srs_lightning.errors import SRSError, require_positive
from srs_lightning.files import write_json
from srs_lightning.heads import matrix_export
from srs_lightning.heads.steer import LoRAHead, MatrixHead, SteerHead, is_transposed
from srs_lightning.models.folder import files_digest, local_weight_files
from srs_lightning.models.policy import Policy


def with_rank(head: SteerHead, rank: int | None) -> SteerHead:
    """The nearest head of at most this rank. If that is another head, it drops the validation metrics."""
    require_positive(rank=rank)
    reduced = head
    if isinstance(head, MatrixHead):
        reduced = matrix_export.with_rank(head, rank)
    elif isinstance(head, LoRAHead) and rank is not None and rank < _rank(head.lora):
        reduced = replace(head, lora={name: _truncated(*factors, rank) for name, factors in head.lora.items()})
    return head if reduced is head else replace(reduced, config=replace(head.config, kl=None, validation={}))


def adapter_base(policy: Policy, head: SteerHead | None = None) -> str:
    """The name by which a runtime finds the policy's weights. It loads none, and refuses a base that takes no adapter.

    Without a `head`, it answers for the LoRA that a new fit would give.
    """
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
    if not isinstance(head, MatrixHead) and _is_text_part(policy, name):
        raise SRSError(
            f"transformers loads only the text part of {policy.name!r}, and vLLM names its layers otherwise, so one of "
            "them would ignore an adapter in silence: export the whole model"
        )
    return name


def write_adapter(policy: Policy, head: SteerHead, folder: Path) -> None:
    """Write PEFT's two files. The head's strength goes into lora_B, so that the adapter's own scale is 1."""
    assert isinstance(head, LoRAHead | MatrixHead)
    base, strength = adapter_base(policy, head), head.config.strength
    lora = head.lora if isinstance(head, LoRAHead) else matrix_export.as_lora(policy, head)
    whole_modules = matrix_export.tied_embeddings(policy) if isinstance(head, MatrixHead) else {}
    tensors = {f"base_model.model.{name}.weight": weight for name, weight in whole_modules.items()}
    for name, (lora_a, lora_b) in lora.items():
        tensors[f"base_model.model.{name}.lora_A.weight"] = lora_a.contiguous()  # (rank, in)
        tensors[f"base_model.model.{name}.lora_B.weight"] = (strength * lora_b).contiguous()  # (out, rank)
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise SRSError(f"at the strength {strength:g} the adapter's weights are out of float32's range")
    save_file(tensors, folder / "adapter_model.safetensors", {"format": "pt"})
    config = {
        "peft_type": "LORA",
        "task_type": "CAUSAL_LM",
        "base_model_name_or_path": base,
        "revision": policy.files.options.revision,
        "target_modules": list(lora),
        "modules_to_save": list(whole_modules) or None,
        "r": _rank(lora),
        "lora_alpha": _rank(lora),
        "fan_in_fan_out": any(is_transposed(policy.model.get_submodule(name)) for name in lora),
        "bias": "none",
        "inference_mode": True,
    }
    write_json(folder / "adapter_config.json", config)


def _is_text_part(policy: Policy, name: str) -> bool:
    """Whether the policy is only the language model within `name`, a saved multimodal model."""
    config = policy.files.config
    if policy.files.kind == "loaded":
        saved, _ = PreTrainedConfig.get_config_dict(name, local_files_only=True)
        text_type = (saved.get("text_config") or {}).get("model_type")
        return config.model_type == text_type and text_type != saved.get("model_type")
    model_class = MODEL_FOR_CAUSAL_LM_MAPPING.get(type(config), None)
    return model_class is not None and model_class.config_class is config.sub_configs.get("text_config")


def _rank(lora: dict[str, tuple[Tensor, Tensor]]) -> int:
    [rank] = {len(lora_a) for lora_a, _ in lora.values()}
    return rank


def _truncated(lora_a: Tensor, lora_b: Tensor, rank: int) -> tuple[Tensor, Tensor]:
    """The factors of lora_B · lora_A's leading singular vectors. A QR saves forming that (out, in) product."""
    q, r = torch.linalg.qr(lora_b)
    u, values, vt = torch.linalg.svd(r @ lora_a, full_matrices=False)
    roots = values[:rank].sqrt()
    return roots[:, None] * vt[:rank], q @ u[:, :rank] * roots
