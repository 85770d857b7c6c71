"""What is known of a model, whether it comes from files or is already loaded."""

import json
import re
import sys
from abc import ABC, abstractmethod
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import torch

from srs_lightning.errors import SRSError
from srs_lightning.files import digest
from srs_lightning.models.loading import LoadOptions

CRITIC = ("v_head.", "value_head.")  # the value head that PPO saves beside its policy
NON_TEXT_PART = re.compile(r"(^|\.)(visual|(vision|audio)_\w+|embed_(vision|audio)|multi_modal_projector|mtp)\.")
# Saved weights that may go unread: non-text parts, buffers from old versions of transformers, and vLLM's KV scales.
IGNORABLE_WEIGHT = re.compile(
    rf"{NON_TEXT_PART.pattern}|\.(position_ids|inv_freq|masked_bias|attn\.bias|attention\.bias|[kv]_scale|kv_scale)$"
)


class ModelSource(ABC):
    """Where one model comes from. Its configuration and tokenizer are read at once, and its weights on demand."""

    kind: Literal["files", "adapter", "loaded"]
    name: str
    role: str
    options: LoadOptions
    config: Any
    tokenizer: Any
    default_device: torch.device

    @property
    @abstractmethod
    def device(self) -> torch.device: ...

    @property
    @abstractmethod
    def dtype(self) -> torch.dtype: ...

    @property
    @abstractmethod
    def fingerprint(self) -> str:
        """A digest of every byte of the weights, which is the same wherever they are kept."""

    @property
    @abstractmethod
    def sampled_fingerprint(self) -> str | None:
        """The digest of a sample of the weight files, if there are any. Heads from earlier releases record it."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """The weights, configuration, code, vocabulary and precision. An adapter is in `fingerprint` alone."""

    @abstractmethod
    def load(self, auto_class: Any, **overrides: Any) -> tuple[Any, dict[str, Any]]:
        """The frozen model, and transformers' loading info, which lists its missing and unexpected weights."""

    @abstractmethod
    def listed_ends(self) -> int | list[int] | None:
        """The end tokens in the generation config."""

    @abstractmethod
    def weight_files(self) -> list[Path]:
        """The files of weights. For an adapter, these are its base's."""

    def find(self, filename: str) -> Path | None:
        """One of the model's files, if it has it."""
        return None

    def place(self, device: torch.device) -> bool:
        """Use `device` unless the model was given one. Returns whether weights that are loaded must load again."""
        before, self.default_device = self.device, device
        return self.device != before

    def has_changed(self) -> bool:
        """Whether the weights have changed since this was last called."""
        return False

    @property
    def context_length(self) -> int:
        config = self.config.get_text_config()
        rope = getattr(config, "rope_parameters", None) or {}
        if rope.get("rope_type") == "longrope":  # past this, it rescales positions that are already cached
            return rope.get("original_max_position_embeddings") or config.original_max_position_embeddings
        return getattr(config, "max_position_embeddings", None) or sys.maxsize

    def require_whole(self, loading_info: dict[str, Any], spare: Iterable[str] = ()) -> None:
        """Refuse weights that are missing, and any that go unread unless their names begin as one of `spare`."""
        if missing := sorted(loading_info["missing_keys"]):
            raise SRSError(
                f"the {self.role} {self.name!r} has no weights for {_some(missing)}, which would be random. "
                f"{self._hint() or 'Is it another kind of model?'}"
            )
        config = self.config.get_text_config()
        # DeepSeek and GLM keep the layers that draft later tokens after the last one.
        drafts = range(getattr(config, "num_nextn_predict_layers", None) or 0)
        spare = (*spare, *(self.options.unused_weights or ()))
        spare += tuple(f"model.layers.{config.num_hidden_layers + index}." for index in drafts)
        unexpected = sorted(loading_info.get("unexpected_keys", ()))
        if unread := [name for name in unexpected if not name.startswith(spare) and not IGNORABLE_WEIGHT.search(name)]:
            raise SRSError(
                f"the {self.role} {self.name!r} has weights that would go unread: {_some(unread)}. "
                f"{self._hint() or 'If they do not matter, list them in unused_weights'}"
            )

    def _hint(self) -> str | None:
        has_code = getattr(self.config, "auto_map", None) and not self.options.trust_remote_code
        return "It comes with code of its own, which needs trust_remote_code" if has_code else None


def _some(names: list[str]) -> str:
    return ", ".join(names[:3]) + (", …" if names[3:] else "")


def tokenizer_digest(tokenizer: Any) -> str:
    return digest(*tokenizer_rules(tokenizer))


def tokenizer_rules(tokenizer: Any) -> list[Any]:
    """All that defines a loaded tokenizer, without the padding and truncation that its last call left set."""
    backend = getattr(tokenizer, "backend_tokenizer", None)
    rules = json.loads(backend.to_str()) if backend else {}
    return [tokenizer.get_vocab(), rules | {"padding": None, "truncation": None}, tokenizer.special_tokens_map]
