"""`Prompt`, a list of chat messages with an id, and conversion from strings, transcripts and rows."""

import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.files import digest
from srs_lightning.prompts.rows import Row, column_key

Message = dict[str, str]

ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bing", "bard", "bot", "model"), "assistant"),
}
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text")
_SPEAKERS = {"user": "Human", "assistant": "Assistant"}
_BESIDES_TEXT = ("tool_calls", "function_call", "images", "audio")
_MAX_CHARACTERS = 16_000_000  # far above any context, so that a damaged file is refused before it is tokenised
_SURROGATE = re.compile(r"[\ud800-\udfff]")
# Arguments of `apply_chat_template` that would change what kind of text it writes, so a row may not set them.
_RESERVED_OPTIONS = {"chat_template", "add_generation_prompt", "continue_final_message", "tokenize", "conversation"}
_OPENS_AS_TRANSCRIPT = re.compile(r"\s*Human:")
_TURN = re.compile(r"(?:\A\s*|\n\n)(Human|Assistant):")
_TURN_ON_ANY_LINE = re.compile(r"(?:\A\s*|\n)(Human|Assistant):")


@dataclass(frozen=True)
class Prompt:
    """A conversation that ends with the user's turn.

    Attributes:
        id: Names the prompt in every file of a run. By default it is a digest of the messages.
        messages: Dicts of `role` and `content`.
        is_transcript: Whether it was written as `Human:`/`Assistant:` text, which raw-text mode restores.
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
        asked = as_prompt(prompt["prompt"], continue_reply)
        return replace(with_template_options(asked, prompt), columns=dict(prompt))
    if not isinstance(prompt, Sequence):
        raise SRSError(f"a prompt is text or a list of messages, not {type(prompt).__name__}")
    turns = parse_transcript(prompt) if isinstance(prompt, str) else None
    given = (turns or [{"role": "user", "content": prompt}]) if isinstance(prompt, str) else prompt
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
    return Prompt(digest(messages), messages, turns is not None, is_conversational=not isinstance(prompt, str))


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
    tools, variables = (_from_json(row.get(name)) for name in ("tools", "chat_template_kwargs"))
    if not isinstance(variables := variables or {}, Mapping):
        raise SRSError(f"'chat_template_kwargs' must map names to values, but is {variables!r:.80}")
    if reserved := _RESERVED_OPTIONS.intersection(variables):
        raise SRSError(f"'chat_template_kwargs' may hold a template's variables, but not {min(reserved)!r}")
    # Parquet gives each row the variables of all the others, as nulls.
    options = {name: value for name, value in variables.items() if value is not None}
    if tools and isinstance(tools, list) and all(isinstance(tool, Mapping) or callable(tool) for tool in tools):
        options = {"tools": [_schema(tool) if callable(tool) else tool for tool in tools]} | options
    if not options:
        return prompt
    try:
        written = json.dumps(prompt.template_options | options)  # unsorted, since a template keeps the keys' order
    except (TypeError, ValueError) as error:
        raise SRSError(f"'tools' and 'chat_template_kwargs' must hold JSON values: {error}") from error
    return replace(prompt, id=digest(prompt.messages, written), template_options=json.loads(written))


def _from_json(value: Any) -> Any:
    if isinstance(value, float) and math.isnan(value):  # pandas' missing value
        return None
    if not (isinstance(value, str) and re.match(r"\s*(\[\s*)?\{", value)):
        return value
    try:
        return json.loads(value)
    except (ValueError, RecursionError) as error:
        raise SRSError(f"a row's tools or template variables are not valid JSON: {value!r:.80}") from error


def _schema(function: Callable) -> dict[str, Any]:
    from transformers.utils import get_json_schema

    return get_json_schema(function)


def as_text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise SRSError(f"{what} must be text, but is {type(value).__name__}: {value!r:.80}")
    if len(value) > _MAX_CHARACTERS:
        raise SRSError(f"{what} is longer than the limit of {_MAX_CHARACTERS:,} characters")
    if not value.isascii() and (half := _SURROGATE.search(value)):
        raise SRSError(f"{what} holds half of a character, the lone surrogate {half[0]!a}")
    return value


def is_message(value: Any) -> bool:
    keys = set(map(column_key, value)) if isinstance(value, Mapping) else set()
    return not keys.isdisjoint(_ROLE_KEYS) and not keys.isdisjoint(_CONTENT_KEYS)


def as_message(value: Any) -> Message:
    """A message as OpenAI, TRL or ShareGPT writes it, whose content is text or a list of text parts."""
    if isinstance(value, Mapping):
        require_only_text(value)
    if not is_message(value):
        raise SRSError(f"a message needs a role and a content, but got {value!r:.80}")
    fields = Row(value)
    speaker, content = _first_given(fields, _ROLE_KEYS), _first_given(fields, _CONTENT_KEYS)
    if (role := ROLES.get(str(speaker).strip().lower())) is None:
        raise SRSError(f"a message's role is system, user or assistant, not {speaker!r:.80}")
    return {"role": role, "content": as_text(joined_parts(content), "a message's content")}


def require_only_text(message: Mapping[str, Any]) -> None:
    if found := next((key for key in _BESIDES_TEXT if message.get(key)), None):
        raise SRSError(f"a message can hold only text, but one has {found!r}")


def joined_parts(content: Any) -> Any:
    """Join OpenAI-style text parts with line breaks. Content that is not a list is returned as it is."""
    if not isinstance(content, list):
        return content
    for part in content:
        is_text = isinstance(part, Mapping) and part.get("type") in ("text", "input_text", "output_text")
        if not (is_text and isinstance(part.get("text"), str)):
            raise SRSError(f"a message can hold only text parts, but has {part!r:.80}")
    return "\n".join(part["text"] for part in content)


def parse_transcript(text: str) -> list[Message] | None:
    """The turns of a `Human:`/`Assistant:` transcript, or None if the text is not one."""
    if not _OPENS_AS_TRANSCRIPT.match(text):
        return None
    pieces = (_TURN if "\n\nAssistant:" in text else _TURN_ON_ANY_LINE).split(text)
    turns: list[Message] = []
    for speaker, words in zip(pieces[1::2], pieces[2::2], strict=True):
        role = "user" if speaker == "Human" else "assistant"
        if turns and turns[-1]["role"] == role:  # HH has such repeats, and many chat templates reject them
            turns[-1]["content"] = f"{turns[-1]['content']}\n\n{words.strip()}".strip()
        else:
            turns.append({"role": role, "content": words.strip()})
    return turns


def as_transcript(messages: Sequence[Message], separator: str = "\n\n") -> str:
    """The turns as HH-RLHF writes them, each after `separator`. A system turn has no speaker."""
    return "".join(
        f"{separator}{_SPEAKERS[turn['role']]}: {turn['content']}" if turn["role"] in _SPEAKERS else turn["content"]
        for turn in messages
    )


def _first_given(fields: Row, keys: tuple[str, ...]) -> Any:
    """Parquet gives each message the fields of all the others, as nulls."""
    return next((value for key in keys if (value := fields.get(key)) is not None), None)
