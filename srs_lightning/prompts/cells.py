"""From the value in a cell to text or turns."""

import json
import math
import re
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.limits import MAX_RECORD_CHARACTERS
from srs_lightning.prompts.prompt import Message
from srs_lightning.prompts.rows import Row

_ROLES = {"system": "system", "developer": "system", "user": "user", "human": "user", "assistant": "assistant"}
_LIST_COLUMNS = ("messages", "responses", "completions", "outputs", "token_ids")
_SPELT_MESSAGES = re.compile(r"""\s*\[\s*\{\s*["'](role|content)["']\s*:""")
_SURROGATE = re.compile(r"[\ud800-\udfff]")


def cell(row: Row, key: str) -> Any:
    """A cell's value. A missing one is None, and a list that a table spells as JSON is a list."""
    value = row[key]
    if isinstance(value, float) and math.isnan(value):
        return None
    if row.is_plain_text and (_SPELT_MESSAGES.match(value) or (key in _LIST_COLUMNS and value.lstrip()[:1] == "[")):
        try:
            return json.loads(value)
        except (ValueError, RecursionError) as error:
            raise SRSError(f"{key!r} holds a list that is not valid JSON: {value!r:.80}") from error
    return value


def text_or_turns(row: Row, key: str) -> str | list[Message]:
    """A cell's text or conversation. A missing value is empty text."""
    value = cell(row, key)
    if isinstance(value, list):
        return [as_message(item) for item in value]
    return "" if value is None else as_text(value, repr(key))


def as_text(value: Any, what: str) -> str:
    if not isinstance(value, str):
        raise SRSError(f"{what} must be text, but is {type(value).__name__}: {value!r:.80}")
    if len(value) > MAX_RECORD_CHARACTERS:
        raise SRSError(f"{what} is longer than the limit of {MAX_RECORD_CHARACTERS:,} characters")
    if not value.isascii() and (half := _SURROGATE.search(value)):
        raise SRSError(f"{what} holds half of a character, the lone surrogate {half[0]!a}")
    return value


def as_message(value: Any) -> Message:
    """A message as OpenAI and TRL write it, whose content is text or a list of text parts."""
    fields = Row(value.items() if isinstance(value, dict) else [], "")
    if "role" not in fields or "content" not in fields:
        raise SRSError(f"a message needs a role and a content, but got {value!r:.80}")
    role, content = _ROLES.get(str(fields["role"]).strip().lower()), fields["content"]
    if role is None:
        raise SRSError(f"a message's role is system, user or assistant, not {fields['role']!r:.80}")
    if isinstance(content, list):
        content = "".join(map(_part_text, content))
    return {"role": role, "content": as_text(content, "a message's content")}


def _part_text(part: Any) -> str:
    if not isinstance(part, dict) or part.get("type") not in ("text", "input_text", "output_text"):
        raise SRSError(f"a message can hold only text parts, but has {part!r:.80}")
    return as_text(part.get("text"), "a message's part")
