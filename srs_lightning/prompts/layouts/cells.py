"""Reading a cell as text, messages or a nested row."""

import json
import math
import re
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.prompt import Message
from srs_lightning.prompts.rows import Row
from srs_lightning.prompts.turns import as_dialogue, as_message, as_text, as_turns, is_message

DIALOGUE_COLUMNS = ("conversations", "conversation", "dialog", "dialogue", "chat")

_LIST_COLUMNS = ("messages", "conversations", "turns", "responses", "completions", "outputs", "token_ids")
_MAYBE_LIST_COLUMNS = (*DIALOGUE_COLUMNS, "history", "chat_history", "context", "contexts", "passages", "documents")
_JSON_MESSAGES = re.compile(r"""\s*\[\s*\{\s*["'](role|content|from)["']\s*:""")
_JSON_LIST = re.compile(r"""\s*\[\s*(\]\s*$|[\[{]\s*["']|["'].*["']\s*\]\s*$)""", re.DOTALL)
_JSON_RECORD = re.compile(r"""\s*\{.*["'](text|messages|from|role)["']\s*:.*\}\s*$""", re.DOTALL)


def cell(row: Row, key: str) -> Any:
    """A cell's value. A missing one is None, and a list or a record that a CSV holds as JSON is decoded."""
    if key not in row and (inner := row.under(key)) is not None:
        return inner
    if key not in row and "." in key:
        return _at_path(row, key)
    value = row[key]
    if isinstance(value, float) and math.isnan(value):
        return None
    return _decoded(value, key) if row.is_plain_text and _looks_like_json(value, key) else value


def nested_row(row: Row, key: str) -> Row | None:
    """The record in a cell, as in `{"prompt": {"text": ...}}`."""
    value = cell(row, key)
    if isinstance(value, dict) and not is_message(value):
        return Row(value)
    return value if isinstance(value, Row) else None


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
        return as_turns(value)
    if is_message(value):
        return [as_message(value)]
    return "" if value is None else as_text(value, repr(key))


def reply_text(reply: str | list[Message]) -> str:
    if isinstance(reply, str):
        return reply
    if len(reply) > 1 or any(turn["role"] != "assistant" for turn in reply):
        roles = [turn["role"] for turn in reply]
        raise SRSError(f"a reply must be one message by the assistant, but its roles are {roles!r:.80}")
    return reply[0]["content"] if reply else ""


def _looks_like_json(text: str, key: str) -> bool:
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
    if isinstance(value, dict | Row):
        return cell(value if isinstance(value, Row) else Row(value), last)
    if isinstance(value, list) and last.isdecimal() and int(last) < len(value):
        return value[int(last)]
    if value in (None, "", []):
        return None
    raise SRSError(f"{outer!r} has no part {last!r}: it is {value!r:.80}")
