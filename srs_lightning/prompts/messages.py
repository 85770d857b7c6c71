"""Chat messages, read from the ways in which data sets write them."""

import re
from collections.abc import Mapping, Sequence
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.rows import DIALOGUE_COLUMNS, Row, column_key

Message = dict[str, str]

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bing", "bard", "bot", "model"), "assistant"),
}
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text")
_SPEAKERS = {"user": "Human", "assistant": "Assistant"}
_MAX_CHARACTERS = 16_000_000  # far above any context, so that a damaged file is refused before it is tokenised


def as_text(value: Any, what: str) -> str:
    """`value`, if it is text that a tokenizer can read. An error calls it `what`."""
    if not isinstance(value, str):
        raise SRSError(f"{what} must be text, but is {type(value).__name__}: {value!r:.80}")
    if len(value) > _MAX_CHARACTERS:
        raise SRSError(f"{what} is longer than the limit of {_MAX_CHARACTERS:,} characters")
    if not value.isascii() and (half := re.search(r"[\ud800-\udfff]", value)):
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
    # Parquet gives each message the fields of all the others, as nulls.
    fields = Row({name: field for name, field in value.items() if field is not None})
    speaker = next((fields[key] for key in _ROLE_KEYS if key in fields), None)
    content = next((fields[key] for key in _CONTENT_KEYS if key in fields), None)
    if (role := _ROLES.get(str(speaker).strip().lower())) is None:
        raise SRSError(f"a message's role is system, user or assistant, not {speaker!r:.80}")
    text = joined_parts(content) if isinstance(content, list) else content
    return {"role": role, "content": as_text(text, "a message's content")}


def require_only_text(message: Mapping[str, Any]) -> None:
    for key in ("tool_calls", "function_call", "images", "audio"):
        if message.get(key):
            raise SRSError(f"a message can hold only text, but one has {key!r}")


def joined_parts(parts: list[Any]) -> str:
    """The text of content that is a list of parts, as OpenAI's API takes it."""
    for part in parts:
        is_text = isinstance(part, Mapping) and part.get("type") in ("text", "input_text", "output_text")
        if not (is_text and isinstance(part.get("text"), str)):
            raise SRSError(f"a message can hold only text parts, but has {part!r:.80}")
    return "\n".join(part["text"] for part in parts)


def as_dialogue(items: list[Any]) -> list[Message]:
    """The messages of a list that is known to be a dialogue: of messages, of pairs of texts or of alternating texts."""
    if all(isinstance(item, list) and len(item) == 2 for item in items):
        items = [text for pair in items for text in pair]
    if all(isinstance(item, str) for item in items):
        items = [{"role": "assistant" if index % 2 else "user", "content": text} for index, text in enumerate(items)]
    return [as_message(item) for item in items]


def text_or_messages(row: Row, key: str) -> str | list[Message]:
    """The text or the conversation in a cell. A missing value is empty text."""
    value = row[key]
    if not isinstance(value, list):
        return [as_message(value)] if is_message(value) else as_text("" if value is None else value, repr(key))
    if key not in (*DIALOGUE_COLUMNS, "history") and value and isinstance(value[0], str | list):
        raise SRSError(f"{key!r} is a list of texts, not of messages. To read the first, set `column` to '{key}.0'")
    return as_dialogue(value)


def parse_transcript(text: str) -> list[Message] | None:
    """The messages of a `Human:`/`Assistant:` transcript, or None if the text is not one."""
    if not re.match(r"\s*Human:", text):
        return None
    separator = "\n\n" if "\n\nAssistant:" in text else "\n"
    _, *pieces = re.split(rf"(?:\A\s*|{separator})(Human|Assistant):", text)
    messages: list[Message] = []
    for speaker, words in zip(pieces[::2], pieces[1::2], strict=True):
        role = "user" if speaker == "Human" else "assistant"
        if messages and messages[-1]["role"] == role:  # HH-RLHF has such repeats, and many chat templates reject them
            messages[-1]["content"] = f"{messages[-1]['content']}\n\n{words.strip()}".strip()
        else:
            messages.append({"role": role, "content": words.strip()})
    return messages


def as_transcript(messages: Sequence[Message], separator: str = "\n\n") -> str:
    """The messages as HH-RLHF writes them, each after `separator`. A system turn has no speaker."""
    return "".join(
        f"{separator}{_SPEAKERS[turn['role']]}: {turn['content']}" if turn["role"] in _SPEAKERS else turn["content"]
        for turn in messages
    )
