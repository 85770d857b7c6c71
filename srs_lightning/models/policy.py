"""The frozen language model."""

import json
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from transformers import AutoModelForCausalLM

from srs_lightning.models.backbone import Backbone
from srs_lightning.models.chat import Chat, Format
from srs_lightning.models.packing import PackedLinears
from srs_lightning.models.pretrained import LoadOptions, Pretrained, forget, loads_at_once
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
        return (self._project(hidden) if self._projection_is_whole else self._finish_in_model(hidden)).float()

    def release(self) -> None:
        """Free the weights. They load again when they are next needed."""
        forget(self, "model", "backbone", "_packed_head")

    def _project(self, hidden: Tensor) -> Tensor:
        with self._packed_head.in_use():
            logits = self.model.get_output_embeddings()(hidden)
        cap = getattr(self.model.config.get_text_config(), "final_logit_softcapping", None)
        return logits if cap is None else torch.tanh(logits / cap) * cap

    def _finish_in_model(self, hidden: Tensor) -> Tensor:
        """Let a model that scales or transforms its logits do so itself, on our hidden states."""

        def substitute(module: torch.nn.Module, inputs: Any, output: Any) -> Any:
            output.last_hidden_state = hidden[None]
            return output

        with self.backbone.decoder.register_forward_hook(substitute):
            return self.model(input_ids=self._probe()[:, :1], use_cache=False).logits[0]

    @cached_property
    def _packed_head(self) -> PackedLinears:
        return PackedLinears(self.model.get_output_embeddings())

    @cached_property
    def _projection_is_whole(self) -> bool:
        hidden = self.backbone.decoder(input_ids=self._probe(), use_cache=False).last_hidden_state
        own = self.model(input_ids=self._probe(), use_cache=False).logits.float()
        return bool((self._project(hidden).float() - own).norm() <= 1e-4 * own.norm())

    def _probe(self) -> Tensor:
        return torch.tensor([self.chat.encode_text("a b")], device=self.model.get_input_embeddings().weight.device)
