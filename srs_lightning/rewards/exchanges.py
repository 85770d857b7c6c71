"""A prompt and a response as one reward model's inputs."""

import logging
from bisect import bisect_left
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal

from srs_lightning.models.chat import Chat, with_whole_reply
from srs_lightning.models.shortening import shorten
from srs_lightning.models.source import ModelSource
from srs_lightning.prompts.prompt import Prompt

log = logging.getLogger(__name__)

Inputs = dict[str, list[int]]
RewardFormat = Literal["chat", "raw", "transcript", "ultrarm", "pair", "response"]


class Exchanges:
    """Writes exchanges in `chat`'s format, as the `pair` of texts that an encoder reads, or as the `response` alone."""

    def __init__(
        self, files: ModelSource, chat: Chat, is_encoder: bool, format: RewardFormat, keep_system: bool
    ) -> None:
        self._files, self.chat, self.format, self._keep_system = files, chat, format, keep_system
        # RoBERTa has two more position embeddings than it can use, which only its tokenizer knows.
        limit = files.context_length
        self._context_length = min(limit, chat.tokenizer.model_max_length) if is_encoder else limit

    def encode(self, prompt: Prompt, response: str) -> Inputs:
        """If the exchange is too long, the prompt loses its beginning."""
        inputs = self._inputs(prompt, response)
        if len(inputs["input_ids"]) <= self._context_length:
            return inputs
        _ = self._has_warned_of_length
        if self.format == "response":
            prompt, response = with_whole_reply(prompt, response)
            start = bisect_left(
                range(len(response)),
                True,
                key=lambda at: len(self.whole_tokens(prompt, response[at:])) <= self._context_length,
            )
            return self._inputs(prompt, response[start:])
        fitted = shorten(prompt, lambda short: len(self.whole_tokens(short, response)) <= self._context_length)
        return self._inputs(fitted, response)

    def tokens(self, prompt: Prompt, response: str) -> list[int]:
        return self.encode(prompt, response)["input_ids"]

    def whole_tokens(self, prompt: Prompt, response: str) -> list[int]:
        return self._inputs(prompt, response)["input_ids"]

    def fits(self, prompt: Prompt, new_tokens: int) -> bool:
        return len(self.whole_tokens(prompt, "")) + new_tokens <= self._context_length

    def visible(self, prompt: Prompt) -> Prompt:
        if self.format == "response":
            begun = [message for message in prompt.messages[-1:] if message["role"] == "assistant"]
            return replace(prompt, messages=[{"role": "user", "content": ""}, *begun], is_transcript=False)
        if self._keep_system:
            return prompt
        return replace(prompt, messages=[message for message in prompt.messages if message["role"] != "system"])

    def corrections(self) -> dict[str, Any]:
        """What changes its tokens but was not in the first release's identity, by the reason to give."""
        found: dict[str, Any] = {}
        if (template := self.chat.template) is None:
            return found
        if tags := self.chat.tags:
            found[f"tags such as {'<think>' if '<think>' in tags else tags[0]} were split as plain text"] = True
        if template.prints_date:
            found["its template printed another date each day"] = template.date
        config = self._files.config.get_text_config()
        for token in ("bos_token", "eos_token"):  # a template prints these, and config.json names them if they agree
            ours, listed = getattr(self.chat.tokenizer, f"{token}_id"), getattr(config, f"{token}_id", None)
            if token in template.source and ours not in (listed if isinstance(listed, list) else [listed]):
                found[f"its tokenizer's {token} was not in the fingerprint"] = ours
        return found

    def _inputs(self, prompt: Prompt, response: str) -> Inputs:
        if self.format == "pair":
            prompt, response = with_whole_reply(prompt, response)
            texts = [self.visible(prompt).text], [response]  # in lists, or an empty response is no second text
            batch = self.chat.tokenizer(*texts, split_special_tokens=True, verbose=False)
            return {name: values[0] for name, values in batch.items()}
        tokens = self.chat.closed_turn(self.visible(prompt), response)
        return {"input_ids": tokens, "attention_mask": [1] * len(tokens)}

    @cached_property
    def _has_warned_of_length(self) -> bool:
        log.warning("Some exchanges are too long for %s, which reads them without their beginning", self._files.name)
        return True
