"""Context columns, which are merged into a row's prompt: a system prompt, a history, a passage or Alpaca's input."""

import re
from collections import Counter
from contextlib import suppress
from dataclasses import dataclass, field
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.cells import DIALOGUE_COLUMNS, as_dialogue, cell
from srs_lightning.prompts.prompt import Message, as_text, is_message, joined_parts, parse_transcript
from srs_lightning.prompts.rows import Row

SYSTEM_COLUMNS = ("system", "system_prompt", "system_message", "system_instruction")
CONTEXT_COLUMNS = ("context", "contexts", "passage", "passages")
HISTORY_COLUMNS = ("history", "chat_history")

# Merged only into a question. Beside a request to write something, they may hold the answer.
_DOCUMENT_COLUMNS = ("paragraph", "article", "story", "document", "documents")
# Never merged, but warned of: they may belong to the prompt or to the answer, or have no standard text form.
_AMBIGUOUS_TEXT = (
    *("question", "query", "problem", "text", "inputs", "instructions"),
    *("background", "evidence", "knowledge", "hint", "table", "schema", "starter_code"),
)
_AMBIGUOUS_DATA = (
    *("choices", "options", "instances", "examples", "functions"),
    *("image", "images", "audio", "video", "videos"),
)
_AMBIGUOUS = (*_AMBIGUOUS_TEXT, *_AMBIGUOUS_DATA, "messages", *DIALOGUE_COLUMNS)
_MIN_QUOTE_LENGTH = 30


@dataclass
class ColumnUsage:
    """In how many rows each column went into the prompt or stayed out of it, for the log.

    Attributes:
        joined: The columns that prompts were made from.
        left_out: The columns that may belong to a prompt, and are not in it.
        with_later_turns: How many rows have further user turns but no replies to go between them, as in MT-Bench.
    """

    joined: Counter[str] = field(default_factory=Counter)
    left_out: Counter[str] = field(default_factory=Counter)
    with_later_turns: int = 0


def with_context_columns(row: Row, key: str, turns: list[Message], is_text: bool, usage: ColumnUsage) -> list[Message]:
    """`turns` with the row's context columns merged in.

    Args:
        row: The row.
        key: The prompt's own column.
        turns: Its conversation, without any reply that ends it.
        is_text: Whether the column is plain text. Context text is not merged into a list of messages.
        usage: Records which columns were merged or left out.
    """
    if key == "prompt" and len(turns) == 1 and "messages" in row:
        # Chat data sets repeat the user's words as `prompt`, and keep the system turn in `messages` alone.
        with suppress(SRSError):  # messages that cannot be read are reported as left out
            opening = (past_turns(cell(row, "messages"), "messages") or [])[:2]
            turns = opening if opening[1:] == turns and opening[0]["role"] == "system" else turns
    earlier: list[Message] = []
    before: list[str] = []
    after: list[str] = []
    for name in (*HISTORY_COLUMNS, "instruction", *CONTEXT_COLUMNS, *_DOCUMENT_COLUMNS, "input"):
        if name == key or _is_empty(value := _value(row, name)):
            continue
        if name in (*HISTORY_COLUMNS, "context") and (past := past_turns(value, name)) is not None:
            if past := _not_yet_in(past, turns):
                earlier += past
                usage.joined[name] += 1
        elif (text := _text(value, name)) is not None and _is_quoted(text, turns):
            continue
        elif text is not None and is_text and _is_joined(name, key):
            # An instruction is about what follows it. A question is about what comes before it.
            (after if name == "input" or key == "instruction" else before).append(text)
            usage.joined[name] += 1
        else:
            usage.left_out[name] += 1
    if before or after:
        joined = "\n\n".join(filter(None, [*before, turns[-1]["content"], *after]))
        turns = [*turns[:-1], {"role": "user", "content": joined}]
    own_system = turns[:1] if earlier and turns[0]["role"] == "system" else []
    turns = _with_system(row, [*own_system, *earlier, *turns[len(own_system) :]], usage)
    usage.left_out.update(name for name in _AMBIGUOUS if name != key and name in row and _says_more(row, name, turns))
    return turns


def past_turns(value: Any, name: str) -> list[Message] | None:
    """The dialogue in a cell, or None if it holds something else. Texts listed in `context` are passages."""
    if isinstance(value, str):
        return parse_transcript(value)
    if not isinstance(value, list) or (name == "context" and not all(map(is_message, value))):
        return None
    return as_dialogue(value)


def _is_joined(name: str, key: str) -> bool:
    return name not in HISTORY_COLUMNS and (name not in _DOCUMENT_COLUMNS or key in ("question", "query"))


def _with_system(row: Row, turns: list[Message], usage: ColumnUsage) -> list[Message]:
    texts = []
    # Only in a request to OpenAI's Responses API is `instructions` sure to be a system turn.
    for name in (*SYSTEM_COLUMNS, *(["instructions"] if "model" in row and "input" in row else [])):
        if _is_empty(value := _value(row, name)):
            continue
        if (text := _text(value, name)) is None:
            usage.left_out[name] += 1
        elif text not in texts and not _is_quoted(text, turns):
            texts.append(text)
            usage.joined[name] += 1
    if not texts:
        return turns
    own = [turn["content"] for turn in turns[:1] if turn["role"] == "system"]
    return [{"role": "system", "content": "\n\n".join(filter(None, texts + own))}, *turns[len(own) :]]


def _says_more(row: Row, name: str, turns: list[Message]) -> bool:
    """Whether a column holds something that the prompt's `turns` do not."""
    if name in ("messages", *DIALOGUE_COLUMNS):
        try:
            other = past_turns(_value(row, name), name) or []
        except SRSError:
            return True
        return any(turn["role"] != "assistant" and not _is_quoted(turn["content"], turns) for turn in other)
    if _is_empty(value := row[name]) or isinstance(value, int | float):
        return False
    if name in _AMBIGUOUS_DATA or not isinstance(value, str):
        return True
    # Alpaca's `text` is the prompt and the answer in one.
    restates = name == "text" and all(line in value for line in turns[-1]["content"].strip().split("\n\n"))
    return not restates and not any(value.strip() in turn["content"] for turn in turns)


def _value(row: Row, name: str) -> Any:
    value = cell(row, name) if name in row else None
    return value.strip() if row.is_plain_text and isinstance(value, str) else value


def _is_empty(value: Any) -> bool:
    return value in (None, [], {}) or (isinstance(value, str) and value.strip() in ("", "[]"))


def _text(value: Any, name: str) -> str | None:
    """Text, a number, passages or text parts as one text. None for any other value."""
    if isinstance(value, int | float) and not isinstance(value, bool):
        value = str(value)
    elif isinstance(value, list) and name != "input" and all(isinstance(item, str) for item in value):
        value = "\n\n".join(value)
    elif isinstance(value, list) and all(isinstance(item, dict) and item.get("type") == "text" for item in value):
        value = joined_parts(value)
    return as_text(value, repr(name)) if isinstance(value, str) else None


def _is_quoted(text: str, turns: list[Message]) -> bool:
    """Whether the prompt has this text already. A short text counts only as a whole line, or after a label's colon."""
    text = text.strip()
    for words in (turn["content"] for turn in turns if text in turn["content"]):
        if len(text) >= _MIN_QUOTE_LENGTH or re.search(rf"(?m)(^|: )\s*{re.escape(text)}\s*$", words):
            return True
    return False


def _not_yet_in(past: list[Message], turns: list[Message]) -> list[Message]:
    """The part of a history that `turns` lack. Some histories end with the question, and some prompts quote theirs."""
    size_of_past, size = (sum(len(turn["content"]) for turn in each) for each in (past, turns))
    if size > size_of_past and all(_is_quoted(turn["content"], turns) for turn in past):
        return []
    return past[:-1] if past[-1:] == turns else past
