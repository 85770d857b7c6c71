"""`Prompt`, a list of chat messages with an id, and conversion from strings, transcripts and rows."""

import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.files import digest
from srs_lightning.prompts.messages import Message, as_message, as_transcript, parse_transcript
from srs_lightning.prompts.rows import Row, decoded_json

# Arguments of `apply_chat_template` that would change what kind of text it writes, so a row may not set them.
_RESERVED_OPTIONS = {"chat_template", "add_generation_prompt", "continue_final_message", "tokenize", "conversation"}


@dataclass(frozen=True)
class Prompt:
    """A conversation that ends with the user's turn.

    Attributes:
        id: Names the prompt in every file of a run. By default it is a digest of the messages.
        messages: Dicts of `role` and `content`.
        is_transcript: Whether it was written as `Human:`/`Assistant:` text, which the format `raw` writes again.
        columns: The row that it was read from, for a reward that needs more of it, such as a reference answer.
        is_conversational: Whether it was given as a list of messages, which TRL's reward functions are then given too.
        template_options: What its row hands to a chat template: its `tools`, and its `chat_template_kwargs`.
    """

    id: str
    messages: list[Message]
    is_transcript: bool = False
    columns: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)
    is_conversational: bool = field(default=False, compare=False, repr=False)
    template_options: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def text(self) -> str:
        """The user's words if there is one turn, else the whole conversation with its speakers."""
        return self.messages[0]["content"] if len(self.messages) == 1 else as_transcript(self.messages).strip()

    def record(self) -> dict[str, Any]:
        """The fields that a policy's response can depend on, as written to stores and cache keys."""
        options = {"template_options": self.template_options} if self.template_options else {}
        return {"id": self.id, "messages": self.messages, "is_transcript": self.is_transcript, **options}

    def __str__(self) -> str:
        return self.text


PromptLike = Prompt | str | Sequence[Mapping[str, str]] | Mapping[str, Any]


def as_prompt(prompt: PromptLike, continue_reply: bool = False) -> Prompt:
    """Accept a Prompt, plain text, a `Human:`/`Assistant:` transcript, a list of messages or a row with a `prompt`.

    With `continue_reply`, the last turn may be the beginning of the assistant's reply.
    """
    if isinstance(prompt, Prompt):
        return prompt
    if isinstance(prompt, Mapping):
        if "prompt" not in prompt:
            raise SRSError(f"a row needs a 'prompt', but has {list(prompt)!r:.200}")
        bare = as_prompt(prompt["prompt"], continue_reply)
        return replace(with_template_options(bare, prompt), columns=dict(prompt))
    if not isinstance(prompt, Sequence):
        raise SRSError(f"a prompt is text or a list of messages, not {type(prompt).__name__}")
    transcript = parse_transcript(prompt) if isinstance(prompt, str) else None
    given = (transcript or [{"role": "user", "content": prompt}]) if isinstance(prompt, str) else prompt
    messages = [as_message(message) for message in given]
    if messages and messages[-1]["role"] == "assistant" and not messages[-1]["content"].strip():
        messages = messages[:-1]
    if prompt != "" and not any(message["content"].strip() for message in messages):  # a base model can continue ""
        raise SRSError("a prompt is empty")
    role = messages[-1]["role"]
    is_prefill = role == "assistant" and any(message["role"] == "user" for message in messages[-2:])
    if role != "user" and not (is_prefill and continue_reply):
        advice = ": continue_reply goes on with it" if is_prefill else ""
        raise SRSError(f"a prompt must end with the user's turn, but this one ends with the {role}'s{advice}")
    return Prompt(digest(messages), messages, transcript is not None, is_conversational=not isinstance(prompt, str))


def as_prompts(prompts: Iterable[PromptLike] | PromptLike, continue_reply: bool = False) -> list[Prompt]:
    """A list of prompts. One string, Prompt, conversation or row on its own counts as a list of one."""
    if isinstance(prompts, str | Prompt | Mapping):
        return [as_prompt(prompts, continue_reply)]
    given: list = list(prompts)
    if given and all(isinstance(item, Mapping) and ("role" in item or "prompt" not in item) for item in given):
        return [as_prompt(given, continue_reply)]
    return [as_prompt(item, continue_reply) for item in given]


def with_template_options(prompt: Prompt, row: Mapping[str, Any] | Row) -> Prompt:
    """The prompt with a row's `tools` and `chat_template_kwargs`, either of which may be written as JSON text.

    A column `tools` that holds no schemas, such as the names of a carpenter's tools, is not meant for a template.
    """
    tools, variables = _json_in(row, "tools"), _json_in(row, "chat_template_kwargs") or {}
    if not isinstance(variables, Mapping):
        raise SRSError(f"'chat_template_kwargs' must map names to values, but is {variables!r:.80}")
    if reserved := _RESERVED_OPTIONS.intersection(variables):
        raise SRSError(f"'chat_template_kwargs' may hold a template's variables, but not {min(reserved)!r}")
    # Parquet gives each row the variables of all the others, as nulls.
    options = {name: value for name, value in variables.items() if value is not None}
    if tools and isinstance(tools, list) and all(isinstance(tool, Mapping) or callable(tool) for tool in tools):
        from transformers.utils import get_json_schema  # slow to import, and most prompts have no tools

        options = {"tools": [get_json_schema(tool) if callable(tool) else tool for tool in tools]} | options
    if not options:
        return prompt
    try:
        written = json.dumps(prompt.template_options | options)  # unsorted, since a template keeps the keys' order
    except (TypeError, ValueError) as error:
        raise SRSError(f"'tools' and 'chat_template_kwargs' must hold JSON values: {error}") from error
    return replace(prompt, id=digest(prompt.messages, written), template_options=json.loads(written))


def _json_in(row: Mapping[str, Any] | Row, key: str) -> Any:
    value = row.get(key)
    if isinstance(value, str) and re.match(r"\s*(\[\s*)?\{", value):
        return decoded_json(value, key)
    return None if isinstance(value, float) and math.isnan(value) else value  # NaN is pandas' missing value
