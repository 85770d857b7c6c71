"""An exchange, which is a prompt with its response, as one reward model's inputs."""

import logging
import re
from bisect import bisect_left
from dataclasses import replace
from typing import Any, Literal

from srs_lightning.errors import SRSError
from srs_lightning.models.chat import Chat, with_whole_reply
from srs_lightning.models.shortening import shorten
from srs_lightning.models.source import ModelSource
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier_head import ULTRARM, ClassifierHead

log = logging.getLogger(__name__)

Inputs = dict[str, list[int]]
RewardFormat = Literal["chat", "raw", "transcript", "ultrarm", "pair", "response"]

# These words in a model's labels, or in the name of its GLUE task, show that it compares two texts.
_ABOUT_PAIRS = re.compile(
    r"entail|contradict|refute|equivalent|duplicate|paraphras|relevan|similar|hallucinat|chosen|prefer|reward|score"
    r"|\b(\w?nli|mrpc|qqp|rte|stsb)\b",
    re.IGNORECASE,
)
_CROSS_ENCODER_SETTINGS = ("sentence_transformers", "sbert_ce_default_activation_function")


def default_format(files: ModelSource, head: ClassifierHead, is_encoder: bool, is_pipeline: bool) -> RewardFormat:
    """The format that a model's files point to. A classifier of single texts gets response, or in a pipeline raw."""
    if head.name == ULTRARM:
        return "ultrarm"
    if files.tokenizer.chat_template:
        return "chat"
    both_texts: RewardFormat = "pair" if is_encoder else "transcript"
    task = " ".join([*head.labels, str(getattr(files.config, "finetuning_task", ""))])
    is_cross_encoder = any(hasattr(files.config, name) for name in _CROSS_ENCODER_SETTINGS)
    has_named_labels = not all(re.fullmatch(r"LABEL_\d+", label) for label in head.labels)
    gives_one_score = len(head.labels) == 1 and not (is_encoder and has_named_labels)
    if is_cross_encoder or gives_one_score or _ABOUT_PAIRS.search(task):
        return both_texts
    if is_pipeline or has_named_labels:
        return "raw" if is_pipeline else "response"
    raise SRSError(
        f"the labels of the reward model {files.name!r} do not say whether it reads one text or two. Set its format "
        f"(--reward_options.format) to response for the response alone, to raw for the prompt and the response as one "
        f"text, or to {both_texts} if it was trained on both"
    )


class Exchanges:
    """Writes exchanges in `chat`'s format, as the `pair` of texts that an encoder reads, or as the `response` alone."""

    def __init__(
        self, files: ModelSource, chat: Chat, is_encoder: bool, format: RewardFormat, keep_system: bool
    ) -> None:
        self._files, self.chat, self.format, self._keep_system = files, chat, format, keep_system
        # RoBERTa has two more position embeddings than it can use, which only its tokenizer knows.
        limit = files.context_length
        self._context_length = min(limit, chat.tokenizer.model_max_length) if is_encoder else limit
        self._has_warned = False

    def encode(self, prompt: Prompt, response: str) -> Inputs:
        """If the exchange is too long, the prompt loses its beginning."""
        inputs = self._inputs(prompt, response)
        if len(inputs["input_ids"]) <= self._context_length:
            return inputs
        if not self._has_warned:
            self._has_warned = True
            log.warning("Some exchanges are too long for %s, so their beginning is cut", self._files.name)
        if self.format != "response":
            return self._inputs(shorten(prompt, lambda short: self.fits(short, response)), response)
        prompt, response = with_whole_reply(prompt, response)
        start = bisect_left(range(len(response)), True, key=lambda at: self.fits(prompt, response[at:]))
        return self._inputs(prompt, response[start:])

    def tokens(self, prompt: Prompt, response: str) -> list[int]:
        return self.encode(prompt, response)["input_ids"]

    def fits(self, prompt: Prompt, response: str, more_tokens: int = 0) -> bool:
        return len(self._inputs(prompt, response)["input_ids"]) + more_tokens <= self._context_length

    def visible(self, prompt: Prompt) -> Prompt:
        """The part of the prompt that the model is shown."""
        if self.format == "response":
            begun = [message for message in prompt.messages[-1:] if message["role"] == "assistant"]
            return replace(prompt, messages=[{"role": "user", "content": ""}, *begun], is_transcript=False)
        if self._keep_system:
            return prompt
        return replace(prompt, messages=[message for message in prompt.messages if message["role"] != "system"])

    def identity(self) -> dict[str, Any]:
        """What decides its tokens besides its format and the chat's own identity."""
        template = self.chat.template
        extras = {"tags": self.chat.tags, "date": template.date if template and template.prints_date else None}
        return {name: value for name, value in extras.items() if value}

    def _inputs(self, prompt: Prompt, response: str) -> Inputs:
        if self.format == "pair":
            prompt, response = with_whole_reply(prompt, response)
            texts = [self.visible(prompt).text], [response]  # in lists, or an empty response is no second text
            batch = self.chat.tokenizer(*texts, split_special_tokens=True, verbose=False)
            return {name: values[0] for name, values in batch.items()}
        tokens = self.chat.closed_turn(self.visible(prompt), response)
        return {"input_ids": tokens, "attention_mask": [1] * len(tokens)}
