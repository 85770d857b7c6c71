"""Reading a cell as text, messages or a nested row."""

import json
import math
import re
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import ROLES, Message, as_message, as_text, is_message
from srs_lightning.prompts.rows import Row, column_key

DIALOGUE_COLUMNS = ("conversations", "conversation", "dialog", "dialogue", "chat")

_LIST_COLUMNS = ("messages", "conversations", "turns", "responses", "completions", "outputs", "token_ids")
_MAYBE_LIST_COLUMNS = (*DIALOGUE_COLUMNS, "history", "chat_history", "context", "contexts", "passages", "documents")
_ROLES_IN_EXCHANGES = {
    **ROLES,
    **dict.fromkeys(("prompt", "question", "query", "input"), "user"),
    **dict.fromkeys(("response", "answer", "output"), "assistant"),
}
_JSON_MESSAGES = re.compile(r"""\s*\[\s*\{\s*["'](role|content|from)["']\s*:""")
_JSON_LIST = re.compile(r"""\s*\[\s*(\]\s*$|[\[{]\s*["']|["'].*["']\s*\]\s*$)""", re.DOTALL)
_JSON_RECORD = re.compile(r"""\s*\{.*["'](text|messages|from|role)["']\s*:.*\}\s*$""", re.DOTALL)


def cell(row: Row, key: str) -> Any:
    """A cell's value. A missing one is None, and a list or a record that a CSV holds as JSON is decoded."""
    if key not in row and "." in key:
        return _at_path(row, key)
    value = row[key]
    if isinstance(value, float) and math.isnan(value):
        return None
    is_json = row.is_plain_text and isinstance(value, str) and _looks_like_json(value, key)
    return _decoded(value, key) if is_json else value


def nested_row(row: Row, key: str) -> Row | None:
    """The record in a cell, as in `{"prompt": {"text": ...}}`."""
    value = cell(row, key)
    return Row(value) if isinstance(value, dict) and not is_message(value) else None


def text_or_turns(row: Row, key: str) -> str | list[Message]:
    """A cell's text or conversation. A missing value is empty text."""
    value = cell(row, key)
    if isinstance(value, list) and key in (*DIALOGUE_COLUMNS, "history"):
        return as_dialogue(value)
    if isinstance(value, list):
        if value and all(isinstance(item, str) for item in value):
            raise SRSError(
                f"a message needs a role and a content, but {key!r} is a list of texts. "
                f"To read the first of them, set `column` to '{key}.0'"
            )
        return _as_turns(value)
    if is_message(value):
        return [as_message(value)]
    return "" if value is None else as_text(value, repr(key))


def _as_turns(items: list[Any]) -> list[Message]:
    """Messages, or exchanges such as `{"human": ..., "assistant": ...}`."""
    return [turn for item in items for turn in _exchange(item) or [as_message(item)]]


def as_dialogue(items: list[Any]) -> list[Message]:
    """As `_as_turns`, for a column that can only be a dialogue. It also takes text pairs and alternating texts."""
    if all(isinstance(item, list) and len(item) == 2 for item in items):
        items = [each for pair in items for each in pair]
    if items and all(isinstance(item, str) for item in items):
        items = [{"role": "assistant" if index % 2 else "user", "content": text} for index, text in enumerate(items)]
    return _as_turns(items)


def _exchange(item: Any) -> list[Message] | None:
    """The messages of a record that has a field for each speaker. None if it is not such a record."""
    if not isinstance(item, dict):
        return None
    given = {name: text for name, text in item.items() if text is not None}
    by_role = {_ROLES_IN_EXCHANGES.get(column_key(name)): text for name, text in given.items()}
    if "user" not in by_role or None in by_role or len(by_role) < len(given):
        return None
    roles = [role for role in ("system", "user", "assistant") if role == "user" or by_role.get(role)]
    return [{"role": role, "content": as_text(by_role[role], "a message's content")} for role in roles]


def _looks_like_json(text: str, key: str) -> bool:
    """Whether a table's cell is a list or a record. A prompt may itself be about JSON, so its column decides too."""
    if key in _LIST_COLUMNS and text.lstrip()[:1] == "[":
        return True
    if key in ("prompt", "question", "body", "params", "chosen", "rejected") and text.lstrip()[:2] in ('{"', "{'"):
        return key in ("body", "params") or bool(_JSON_RECORD.match(text))
    return bool(_JSON_MESSAGES.match(text) or (key in _MAYBE_LIST_COLUMNS and _JSON_LIST.match(text)))


def _decoded(text: str, key: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        kind = "list" if text.lstrip()[:1] == "[" else "record"
        raise SRSError(f"{key!r} holds a {kind} that is not valid JSON: {text!r:.80}") from error


def _at_path(row: Row, path: str) -> Any:
    """The value at a dotted path, such as `prompt.text` or `turns.1`."""
    outer, _, last = path.rpartition(".")
    value = cell(row, outer)
    if isinstance(value, str) and value.lstrip()[:1] in ("[", "{"):
        value = _decoded(value, outer)
    if isinstance(value, dict):
        return cell(Row(value), last)
    if isinstance(value, list) and last.isdecimal() and int(last) < len(value):
        return value[int(last)]
    if value in (None, "", []):
        return None
    raise SRSError(f"{outer!r} has no part {last!r}: it is {value!r:.80}")
