"""Context columns, which are merged into a row's prompt: a system prompt, a history, a passage or Alpaca's input."""

import re
from dataclasses import dataclass, field
from typing import Any

from srs_lightning.errors import SRSError
from srs_lightning.prompts.layouts.cells import DIALOGUE_COLUMNS, as_dialogue, cell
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
_MIN_QUOTE_LENGTH = 30


@dataclass
class ColumnUsage:
    """Which of a row's columns went into its prompt, for the log.

    Attributes:
        joined: Those that the prompt was made from.
        left_out: Those that may belong to the prompt, and are not in it.
        has_later_turns: Whether further user turns were dropped because the row has no replies, as in MT-Bench.
    """

    joined: list[str] = field(default_factory=list)
    left_out: list[str] = field(default_factory=list)
    has_later_turns: bool = False


def with_context_columns(row: Row, key: str, turns: list[Message], is_text: bool, usage: ColumnUsage) -> list[Message]:
    """`turns` with the row's context columns merged in.

    Args:
        row: The row.
        key: The prompt's own column.
        turns: Its conversation, without any reply that ends it.
        is_text: Whether the column is plain text. Context text is not merged into a list of messages.
        usage: Records which columns were merged or left out.
    """
    earlier: list[Message] = []
    before: list[str] = []
    after: list[str] = []
    for name in (*HISTORY_COLUMNS, "instruction", *CONTEXT_COLUMNS, *_DOCUMENT_COLUMNS, "input"):
        if name == key or _is_empty(value := _value(row, name)):
            continue
        if name in (*HISTORY_COLUMNS, "context") and (past := past_turns(value, name)) is not None:
            if past := _not_yet_in(past, turns):
                earlier += past
                usage.joined.append(name)
        elif (text := _text(value, name)) is not None and _is_quoted(text, turns):
            continue
        elif text is not None and is_text and _is_joined(name, key):
            # An instruction is about what follows it. A question is about what comes before it.
            (after if name == "input" or key == "instruction" else before).append(text)
            usage.joined.append(name)
        else:
            usage.left_out.append(name)
    if before or after:
        turns = [{"role": "user", "content": "\n\n".join(filter(None, [*before, turns[0]["content"], *after]))}]
    own_system = turns[:1] if earlier and turns[0]["role"] == "system" else []
    turns = _with_system(row, [*own_system, *earlier, *turns[len(own_system) :]], usage)
    usage.left_out += _ambiguous_columns(row, key, turns)
    return turns


def past_turns(value: Any, name: str) -> list[Message] | None:
    """The dialogue in a column of history or context, or None if that holds something else."""
    if isinstance(value, str):
        return parse_transcript(value)
    if not isinstance(value, list) or not (name in HISTORY_COLUMNS or all(map(is_message, value))):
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
            usage.left_out.append(name)
        elif text not in texts and not _is_quoted(text, turns):
            texts.append(text)
            usage.joined.append(name)
    if not texts:
        return turns
    own = [turn["content"] for turn in turns[:1] if turn["role"] == "system"]
    return [{"role": "system", "content": "\n\n".join(filter(None, texts + own))}, *turns[len(own) :]]


def _ambiguous_columns(row: Row, key: str, turns: list[Message]) -> list[str]:
    def is_ambiguous(name: str) -> bool:
        if name == key or name not in row or _is_empty(value := row[name]):
            return False
        if name in _AMBIGUOUS_DATA or not isinstance(value, str):
            return not isinstance(value, int | float)
        said = [turn["content"].strip() for turn in turns]
        # Alpaca's `text` is the prompt and the answer in one.
        restates = name == "text" and all(line in value for line in said[-1].split("\n\n"))
        return not restates and not any(value.strip() in words for words in said)

    def says_more(name: str) -> bool:
        try:
            other = past_turns(_value(row, name), "history") if name != key else None
        except SRSError:
            return True
        return any(turn["role"] != "assistant" and not _is_quoted(turn["content"], turns) for turn in other or [])

    return [
        *filter(is_ambiguous, (*_AMBIGUOUS_TEXT, *_AMBIGUOUS_DATA)),
        *filter(says_more, ("messages", *DIALOGUE_COLUMNS)),
    ]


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
    """Whether the prompt has this text already. A short one must end a line of it, since words recur by chance."""
    text = text.strip()
    for words in (turn["content"] for turn in turns if text in turn["content"]):
        if len(text) >= _MIN_QUOTE_LENGTH or re.search(rf"(?m)(^|: )\s*{re.escape(text)}\s*$", words):
            return True
    return False


def _not_yet_in(past: list[Message], turns: list[Message]) -> list[Message]:
    """Some histories end with the question itself, and some prompts begin with their history."""
    size_of_past, size = (sum(len(turn["content"]) for turn in each) for each in (past, turns))
    if size > size_of_past and all(_is_quoted(turn["content"], turns) for turn in past):
        return []
    return past[:-1] if past[-1:] == turns else past
