"""Normalising data sets' conversation formats (OpenAI, ShareGPT, pairs of texts) to role/content messages."""

import re
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import Message, joined_parts, require_only_text
from srs_lightning.prompts.rows import Row, column_key

_ROLES = {
    **dict.fromkeys(("system", "developer"), "system"),
    **dict.fromkeys(("user", "human", "prompter"), "user"),
    **dict.fromkeys(("assistant", "gpt", "chatgpt", "bing", "bard", "bot", "model"), "assistant"),
}
_ROLE_KEYS = ("role", "from", "speaker")
_CONTENT_KEYS = ("content", "value", "text")
_ROLES_IN_EXCHANGES = {
    **_ROLES,
    **dict.fromkeys(("prompt", "question", "query", "input"), "user"),
    **dict.fromkeys(("response", "answer", "output"), "assistant"),
}
_MAX_CHARACTERS = 16_000_000  # far above any context, so that a damaged file is refused before it is tokenised
_SURROGATE = re.compile(r"[\ud800-\udfff]")


def as_text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise SRSError(f"{what} must be text, but is {type(value).__name__}: {value!r:.80}")
    if len(value) > _MAX_CHARACTERS:
        raise SRSError(f"{what} is longer than the limit of {_MAX_CHARACTERS:,} characters")
    if not value.isascii() and (half := _SURROGATE.search(value)):
        raise SRSError(f"{what} holds half of a character, the lone surrogate {half[0]!a}")
    return value


def is_message(value: Any) -> bool:
    keys = set(map(column_key, value)) if isinstance(value, dict) else set()
    return not keys.isdisjoint(_ROLE_KEYS) and not keys.isdisjoint(_CONTENT_KEYS)


def as_message(value: Any) -> Message:
    """A message as OpenAI, TRL or ShareGPT writes it, whose content is text or a list of text parts."""
    if isinstance(value, dict):
        require_only_text(value)
    if not is_message(value):
        raise SRSError(f"a message needs a role and a content, but got {value!r:.80}")
    fields = Row(value)
    speaker, content = _first_given(fields, _ROLE_KEYS), _first_given(fields, _CONTENT_KEYS)
    if (role := _ROLES.get(str(speaker).strip().lower())) is None:
        raise SRSError(f"a message's role is system, user or assistant, not {speaker!r:.80}")
    return {"role": role, "content": as_text(joined_parts(content), "a message's content")}


def as_turns(items: list[Any]) -> list[Message]:
    """Messages, or exchanges such as `{"human": ..., "assistant": ...}`."""
    return [turn for item in items for turn in _exchange(item) or [as_message(item)]]


def as_dialogue(items: list[Any]) -> list[Message]:
    """As `as_turns`, for a column that can only be a dialogue. It also takes text pairs and alternating texts."""
    if all(isinstance(item, list) and len(item) == 2 for item in items):
        items = [each for pair in items for each in pair]
    if items and all(isinstance(item, str) for item in items):
        items = [{"role": "assistant" if index % 2 else "user", "content": text} for index, text in enumerate(items)]
    return as_turns(items)


def _first_given(fields: Row, keys: tuple[str, ...]) -> Any:
    """Parquet gives each message the fields of all the others, as nulls."""
    return next((value for key in keys if (value := fields.get(key)) is not None), None)


def _exchange(item: Any) -> list[Message] | None:
    if not isinstance(item, dict):
        return None
    given = {name: text for name, text in item.items() if text is not None}
    said = {_ROLES_IN_EXCHANGES.get(column_key(name)): text for name, text in given.items()}
    if "user" not in said or None in said or len(said) < len(given):
        return None
    roles = [role for role in ("system", "user", "assistant") if role == "user" or said.get(role)]
    return [{"role": role, "content": as_text(said[role], "a message's content")} for role in roles]
