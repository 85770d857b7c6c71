"""The frozen language model."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

from torch import Tensor
from transformers import AutoModelForCausalLM

from srs_lightning.engine.backbone import Backbone
from srs_lightning.engine.memory import forget
from srs_lightning.engine.projection import Projection
from srs_lightning.models.chat import Chat, Format
from srs_lightning.models.pretrained import LoadOptions, Pretrained, loads_at_once
from srs_lightning.prompts.prompt import Prompt


class Voice:
    """What a reward needs to know of a policy to read its tokens: their text, and which of them end a turn."""

    def __init__(self, chat: Chat, listed_ends: list[int | list[int] | None]) -> None:
        self.chat = chat
        ends = [*listed_ends, chat.tokenizer.eos_token_id, chat.turn_end()]
        self.end_tokens = frozenset(
            token for end in ends if end is not None for token in ([end] if isinstance(end, int) else end)
        )

    def without_end(self, tokens: list[int]) -> list[int]:
        return tokens[:-1] if tokens and tokens[-1] in self.end_tokens else tokens

    def text(self, tokens: list[int]) -> str:
        return self.chat.decode(self.without_end(tokens))


class Policy:
    """A frozen causal language model. The sampling defaults in its generation config are never used.

    Args:
        name: A hub id or a folder.
        format: How prompts are written: chat, raw or transcript. By default chat if there is a template, else raw.
        template_options: Variables for the chat template. `enable_thinking` is off unless given.
        **options: The fields of `LoadOptions`, such as `dtype` and `device`.
    """

    def __init__(
        self,
        name: str | Path,
        format: Format | None = None,
        template_options: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self.files = Pretrained(name, "policy", LoadOptions(**options))
        self.name, self.tokenizer = self.files.name, self.files.tokenizer
        self.chat = Chat(
            self.tokenizer, format or ("chat" if self.tokenizer.chat_template else "raw"), template_options
        )
        self.stop_strings = () if self.chat.format == "chat" else ("\n\nHuman:",)
        generation = self.files.find("generation_config.json")
        listed = json.loads(generation.read_bytes()).get("eos_token_id") if generation else None
        fallback = getattr(self.files.config.get_text_config(), "eos_token_id", None)
        self.voice = Voice(self.chat, [fallback if listed is None else listed])
        if loads_at_once():
            _ = self.backbone

    @cached_property
    def model(self) -> Any:
        """The transformers model."""
        model, account = self.files.load(AutoModelForCausalLM)
        self.files.require_whole(account)
        return model

    @cached_property
    def backbone(self) -> Backbone:
        return Backbone(self.model, f"The policy {self.name}", self.files.options.compile)

    @property
    def hidden_size(self) -> int:
        config = self.files.config.get_text_config()
        return getattr(config, "word_embed_proj_dim", None) or config.hidden_size  # OPT projects its output

    def identity(self) -> list[Any]:
        return [self.files.identity(), self.chat.identity(), sorted(self.voice.end_tokens)]

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return len(self.chat.open_turn(prompt)) + new_tokens <= self.files.context_length

    def logits(self, hidden: Tensor) -> Tensor:
        """The next token's logits in fp32, from last hidden states of shape (rows, width)."""
        return self._projection(hidden)

    def release(self) -> None:
        """Free the weights. They load again when they are next needed."""
        forget(self, "model", "backbone", "_projection")

    @cached_property
    def _projection(self) -> Projection:
        return Projection(self.model, self.backbone.decoder, self.chat.encode_text("a b"))
