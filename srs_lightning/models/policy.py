"""The frozen language model."""

import copy
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from transformers import MODEL_FOR_CAUSAL_LM_MAPPING, MODEL_FOR_MASKED_LM_MAPPING, AutoModelForCausalLM

from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.last_mlp import LastMLP
from srs_lightning.engine.memory import forget
from srs_lightning.engine.projection import Projection
from srs_lightning.errors import SRSError
from srs_lightning.models.chat import Chat, Format
from srs_lightning.models.folder import files_digest
from srs_lightning.models.loaded import Loaded, open_model, tensors_digest
from srs_lightning.models.loading import LoadOptions, loads_at_once
from srs_lightning.models.source import CRITIC
from srs_lightning.prompts.prompt import Prompt

NEXT_TURN = "\n\nHuman:"  # ends a response where no chat template does


class Detokenizer:
    """What a reward needs to know of a policy to read its tokens: their text, and which of them end a turn."""

    def __init__(self, chat: Chat, eos_token_id: int | list[int] | None) -> None:
        self.chat, self.is_continuing = chat, False
        listed = [eos_token_id] if isinstance(eos_token_id, int) else eos_token_id or []
        ends = [*listed, chat.tokenizer.eos_token_id, chat.turn_end()]
        self.end_tokens = frozenset(token for token in ends if token is not None)

    def without_end(self, tokens: list[int]) -> list[int]:
        return tokens[:-1] if tokens and tokens[-1] in self.end_tokens else tokens

    def text(self, tokens: list[int]) -> str:
        return (self.chat.decode_text if self.is_continuing else self.chat.decode)(self.without_end(tokens))


class Policy:
    """A frozen causal language model. The sampling defaults in its generation config are never used.

    Args:
        name: A hub id or a folder, of a model or a PEFT adapter. Or a loaded model, which is left as it is.
        format: How prompts are written: chat, raw or transcript. By default chat if there is a template, else raw.
        template_options: Variables for the chat template. `enable_thinking` is off unless given.
        tokenizer: A loaded tokenizer, or where to find one. By default the model's own.
        date: The day for a template that prints today's, as 2025-12-31. By default the day that the run began.
        final_channel: Whether a model with channels, such as gpt-oss, answers at once. It is refused otherwise.
        **options: The fields of `LoadOptions`, such as `dtype` and `device`.
    """

    def __init__(
        self,
        name: str | Path | nn.Module,
        format: Format | None = None,
        template_options: dict[str, Any] | None = None,
        *,
        tokenizer: Any = None,
        date: str | None = None,
        final_channel: bool = False,
        **options: Any,
    ) -> None:
        self.files = open_model(name, "policy", LoadOptions(**options), tokenizer)
        self.name, self.tokenizer = self.files.name, self.files.tokenizer
        self._require_decoder_only()
        format = format or ("chat" if self.tokenizer.chat_template else "raw")
        self.chat = Chat(self.tokenizer, format, template_options, date=date, final_channel=final_channel)
        self.chat.require_plain_replies()
        self.stop_strings = () if self.chat.format == "chat" else (NEXT_TURN,)
        listed, fallback = self.files.listed_ends(), getattr(self.files.config.get_text_config(), "eos_token_id", None)
        self.detokenizer = Detokenizer(self.chat, fallback if listed is None else listed)
        self._tokens_before = 0
        self._accepted: set[tuple[str, str]] = set()
        if loads_at_once():
            _ = self.backbone

    @cached_property
    def model(self) -> Any:
        """The transformers model."""
        model, loading_info = self.files.load(AutoModelForCausalLM)
        self.files.require_whole(loading_info, CRITIC)
        if model.get_output_embeddings() is None:
            raise SRSError(f"the policy {self.name!r} is a {type(model).__name__}, not a causal language model")
        return model

    @property
    def backbone(self) -> Backbone:
        if self.files.has_changed():  # the engine holds packed copies of some weights
            self.release()
        return self._backbone

    @cached_property
    def projection(self) -> Projection:
        return Projection(self.model, self.backbone.decoder, self.chat.encode_text("a b"))

    @property
    def last_mlp(self) -> LastMLP:
        """The last layer's MLP. It is used at every step, so it skips `backbone`'s costly check for changes."""
        return self._backbone.last_mlp

    @property
    def hidden_size(self) -> int:
        config = self.files.config.get_text_config()
        return getattr(config, "word_embed_proj_dim", None) or config.hidden_size  # OPT projects its output

    @property
    def tokens_run(self) -> int:
        """How many tokens have gone through the model so far."""
        return self._tokens_before + getattr(vars(self).get("_backbone"), "tokens_run", 0)

    def identity(self) -> list[Any]:
        adapter = [self.files.fingerprint] if self.files.kind == "adapter" else []
        return [self.files.identity(), self.chat.identity(), sorted(self.detokenizer.end_tokens), *adapter]

    def identity_in_store(self, name: str, written: float) -> list[Any] | None:
        """The identity that an earlier release gave it in a store of the model `name`, made at the time `written`.

        That holds only a sample of the weights. So it is None unless these files have not been touched since.
        """
        if self.files.kind == "loaded" or name != self.name:
            return None
        paths = self.files.weight_files()
        if any(path.stat().st_ctime >= written for path in paths):
            return None
        files, *rest = self.identity()
        adapter = [self.files.sampled_fingerprint] if self.files.kind == "adapter" else []
        return [files | {"weights": files_digest(paths, sampled=True)}, *rest[:2], *adapter]

    def has_weights(self, fingerprint: str) -> bool:
        """Whether `fingerprint` is of these weights, as saved or as loaded, by this release or by an earlier one."""
        current = self.files.fingerprint
        is_known = fingerprint == current or (current, fingerprint) in self._accepted
        if not is_known and fingerprint in self._other_fingerprints():
            self._accepted.add((current, fingerprint))  # remembered, since the others read every weight
            return True
        return is_known

    def place(self, device: torch.device) -> None:
        """Run on `device`, unless it was given a device of its own or was loaded by the user."""
        if self.files.place(device):
            self.release()

    def record(self, prompt: Prompt) -> dict[str, Any]:
        """What a response to `prompt` depends on, as it goes into cache keys.

        Earlier releases read a tag such as <think>, or a leading BOS, as plain text. A prompt that has one is marked,
        so that their responses to it are not reused.
        """
        tags = [tag for tag in self.chat.tags if any(tag in message["content"] for message in prompt.messages)]
        start = {"start": True} if self.chat.written_start(prompt) else {}
        return prompt.record() | ({"whole_tags": tags} if tags else {}) | start

    def continuing(self) -> "Policy":
        """A copy for continuing replies, which keeps the leading space that SentencePiece would drop from them."""
        _ = self.backbone, self.projection  # loaded first, so that the copy shares them
        other = copy.copy(self)
        other.detokenizer = copy.copy(self.detokenizer)
        other.detokenizer.is_continuing = True
        return other

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return len(self.chat.open_turn(prompt)) + new_tokens <= self.files.context_length

    def logits(self, hidden: Tensor) -> Tensor:
        """From last hidden states, (rows, width), to the next token's logits in fp32, (rows, vocabulary)."""
        return self.projection(hidden)

    def release(self, keep_model: bool = False) -> None:
        """Free the weights, or with `keep_model` only the engine's packed copies. They return when next needed."""
        self._tokens_before = self.tokens_run
        forget(self, "_backbone", "projection", *([] if keep_model else ["model"]))

    def _other_fingerprints(self) -> Iterator[str | None]:
        yield self.files.sampled_fingerprint
        model = self.files.model if isinstance(self.files, Loaded) else self.model
        yield tensors_digest(model, sampled=True)
        yield tensors_digest(model)

    def _require_decoder_only(self) -> None:
        config = self.files.config
        is_causal = getattr(config, "is_decoder", False) or getattr(config, "causal", False)
        is_encoder = type(config) in MODEL_FOR_MASKED_LM_MAPPING and not is_causal  # transformers would load it anyway
        has_own_code = getattr(config, "auto_map", None) or self.files.kind == "loaded"
        is_language_model = type(config) in MODEL_FOR_CAUSAL_LM_MAPPING or has_own_code
        if is_encoder or getattr(config, "is_encoder_decoder", False) or not is_language_model:
            raise SRSError(
                f"a policy must be a decoder-only language model, such as Llama or GPT-2, but {self.name!r} is of the "
                f"type {config.model_type}"
            )

    @cached_property
    def _backbone(self) -> Backbone:
        return Backbone(self.model, f"The policy {self.name}", self.files.options.compile)
