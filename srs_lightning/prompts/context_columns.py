"""Adding a row's other columns to its prompt: a system prompt, a history, a passage or Alpaca's input."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.messages import Message, as_dialogue, as_text, is_message, joined_parts, parse_transcript
from srs_lightning.prompts.rows import DIALOGUE_COLUMNS, Row

SYSTEM_COLUMNS = ("system", "system_prompt", "system_message", "system_instruction")
CONTEXT_COLUMNS = ("context", "contexts", "passage", "passages")
HISTORY_COLUMNS = ("history", "chat_history")

# These are added only to a question. Beside a request to write something, they may hold the answer.
_DOCUMENT_COLUMNS = ("paragraph", "article", "story", "document", "documents")
# These are never added, since they may belong to the answer or have no standard form as text. The log names them.
_UNCLEAR_TEXT = (
    *("question", "query", "problem", "text", "inputs", "instructions"),
    *("background", "evidence", "knowledge", "hint", "table", "schema", "starter_code"),
)
_UNCLEAR_DATA = (
    *("choices", "options", "instances", "examples", "functions"),
    *("image", "images", "audio", "video", "videos"),
)
_MIN_QUOTE_LENGTH = 30


@dataclass
class ColumnUsage:
    """What the log says of a source's columns.

    Attributes:
        used: For each column, the number of rows in which it went into the prompt.
        left_out: For each column that may belong to the prompt, the number of rows in which it did not.
        with_later_turns: How many rows have further user turns but no replies to go between them, as in MT-Bench.
    """

    used: Counter[str] = field(default_factory=Counter)
    left_out: Counter[str] = field(default_factory=Counter)
    with_later_turns: int = 0


def with_context_columns(row: Row, key: str, turns: list[Message], is_text: bool, usage: ColumnUsage) -> list[Message]:
    """`turns` with the row's other columns added, except for what they quote already.

    Args:
        row: The row.
        key: The column that holds the prompt.
        turns: The conversation in that column, without any reply that ends it.
        is_text: Whether that column is plain text. A passage is not added to a list of messages.
        usage: Counts the columns that are used or left out.
    """
    if key == "prompt" and len(turns) == 1:
        # Chat data sets repeat the user's words as `prompt`, and keep the system turn in `messages` alone.
        opening = (_conversation_if_readable(row, "messages") or [])[:2]
        if opening[1:] == turns and opening[0]["role"] == "system":
            turns = opening
    history: list[Message] = []
    before: list[str] = []
    after: list[str] = []
    for name in (*HISTORY_COLUMNS, "instruction", *CONTEXT_COLUMNS, *_DOCUMENT_COLUMNS, "input"):
        if name == key or _is_empty(row.get(name)):
            continue
        if name in (*HISTORY_COLUMNS, "context") and (past := conversation_in(row, name)) is not None:
            if past := _not_yet_in(past, turns):
                history += past
                usage.used[name] += 1
            continue
        text = _text_in(row, name)
        if text is not None and _is_quoted(text, turns):
            continue
        belongs = key in ("question", "query") if name in _DOCUMENT_COLUMNS else name not in HISTORY_COLUMNS
        if text is not None and is_text and belongs:
            # An instruction is about what follows it. A question is about what comes before it.
            (after if name == "input" or key == "instruction" else before).append(text)
            usage.used[name] += 1
        else:
            usage.left_out[name] += 1
    if before or after:
        paragraphs = filter(None, [*before, turns[-1]["content"], *after])
        turns = [*turns[:-1], {"role": "user", "content": "\n\n".join(paragraphs)}]
    system, rest = _split_off_system(turns)
    turns = _with_system_columns(row, system + history + rest, usage)
    unclear = (*_UNCLEAR_TEXT, *_UNCLEAR_DATA, "messages", *DIALOGUE_COLUMNS)
    usage.left_out.update(name for name in unclear if name != key and name in row and _says_more(row, name, turns))
    return turns


def conversation_in(row: Row, key: str) -> list[Message] | None:
    """The conversation in a cell, or None if it holds something else. Texts listed in `context` are passages."""
    value = row.get(key)
    if isinstance(value, str):
        return parse_transcript(value)
    if not isinstance(value, list) or (key == "context" and not all(map(is_message, value))):
        return None
    return as_dialogue(value)


def _conversation_if_readable(row: Row, key: str) -> list[Message] | None:
    with suppress(SRSError):  # the prompt is in another column, so this one need not be sound
        return conversation_in(row, key) or []
    return None


def _split_off_system(turns: list[Message]) -> tuple[list[Message], list[Message]]:
    count = int(bool(turns) and turns[0]["role"] == "system")
    return turns[:count], turns[count:]


def _with_system_columns(row: Row, turns: list[Message], usage: ColumnUsage) -> list[Message]:
    # Only in a request to OpenAI's Responses API is `instructions` sure to be a system turn.
    names = (*SYSTEM_COLUMNS, "instructions") if "model" in row and "input" in row else SYSTEM_COLUMNS
    texts = []
    for name in names:
        if _is_empty(row.get(name)):
            continue
        if (text := _text_in(row, name)) is None:
            usage.left_out[name] += 1
        elif text not in texts and not _is_quoted(text, turns):
            texts.append(text)
            usage.used[name] += 1
    if not texts:
        return turns
    system, rest = _split_off_system(turns)
    texts += [turn["content"] for turn in system if turn["content"]]
    return [{"role": "system", "content": "\n\n".join(texts)}, *rest]


def _says_more(row: Row, key: str, turns: list[Message]) -> bool:
    """Whether a column holds something that the prompt's `turns` do not."""
    if key in ("messages", *DIALOGUE_COLUMNS):
        if (other := _conversation_if_readable(row, key)) is None:
            return True
        return any(turn["role"] != "assistant" and not _is_quoted(turn["content"], turns) for turn in other)
    if _is_empty(value := row.raw(key)) or isinstance(value, int | float):
        return False
    if key in _UNCLEAR_DATA or not isinstance(value, str):
        return True
    if key == "text" and all(paragraph in value for paragraph in turns[-1]["content"].strip().split("\n\n")):
        return False  # Alpaca's `text` is the prompt and the answer in one
    return not any(value.strip() in turn["content"] for turn in turns)


def _is_empty(value: Any) -> bool:
    return value in (None, [], {}) or (isinstance(value, str) and value.strip() in ("", "[]"))


def _text_in(row: Row, key: str) -> str | None:
    """A cell that holds text, a number, passages or text parts, as one text. None for any other value."""
    value = row[key]
    if isinstance(value, str) and row.is_plain_text:
        value = value.strip()
    elif isinstance(value, int | float) and not isinstance(value, bool):
        value = str(value)
    elif isinstance(value, list) and key != "input" and all(isinstance(item, str) for item in value):
        value = "\n\n".join(value)
    elif isinstance(value, list) and all(isinstance(item, dict) and item.get("type") == "text" for item in value):
        value = joined_parts(value)
    return as_text(value, repr(key)) if isinstance(value, str) else None


def _is_quoted(text: str, turns: list[Message]) -> bool:
    """Whether the prompt has this text already. A short text counts only as a whole line, or after a label's colon."""
    text = text.strip()
    for content in (turn["content"] for turn in turns if text in turn["content"]):
        if len(text) >= _MIN_QUOTE_LENGTH or re.search(rf"(?m)(^|: )\s*{re.escape(text)}\s*$", content):
            return True
    return False


def _not_yet_in(history: list[Message], turns: list[Message]) -> list[Message]:
    """The part of a history that `turns` lack. Some histories end with the question, and some prompts quote theirs."""
    is_longer = sum(len(turn["content"]) for turn in turns) > sum(len(turn["content"]) for turn in history)
    if is_longer and all(_is_quoted(turn["content"], turns) for turn in history):
        return []
    return history[:-1] if history[-1:] == turns else history
