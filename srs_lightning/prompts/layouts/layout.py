"""Recognising a data set's layout (Alpaca, ShareGPT, HH-RLHF, MT-Bench and others), and reading its prompts."""

import re
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace

from srs_lightning.errors import SRSError
from srs_lightning.prompts.layouts.cells import DIALOGUE_COLUMNS, cell, nested_row, text_or_turns
from srs_lightning.prompts.layouts.context_columns import (
    HISTORY_COLUMNS,
    SYSTEM_COLUMNS,
    ColumnUsage,
    past_turns,
    with_context_columns,
)
from srs_lightning.prompts.prompt import (
    Message,
    Prompt,
    as_prompt,
    as_text,
    is_message,
    parse_transcript,
    with_template_options,
)
from srs_lightning.prompts.replies import Response, has_implicit_prompt, pair_in, responses_in, split_shared_opening
from srs_lightning.prompts.rows import Row, column_key

ReadBack = Callable[[str], list[Message] | None]

_REQUESTS = ("body", "params")
_USER_COLUMNS = ("user", "human", "message")
_QUESTIONS = ("question", "prompts", "query", "problem", "instruction", "input", "inputs", *_USER_COLUMNS)
# In order of priority. Two matches in one group are an error. "chosen" means the common prefix of a preference pair.
_PROMPT_COLUMNS = (
    ("prompt",),
    ("messages",),
    ("history", "question", "prompts"),
    DIALOGUE_COLUMNS,
    *((name,) for name in ("turns", *_REQUESTS, "query", "problem", "instruction", "input", "inputs")),
    *((name,) for name in ("chosen", "text", "context")),
    _USER_COLUMNS,
)
_FLATTENED = ("prompt.text", "body.messages", "body.input", "body.prompt", "params.messages")
_NAMES = {
    "instruction": "Alpaca",
    "conversations": "ShareGPT",
    "turns": "MT-Bench",
    "body": "OpenAI batch",
    "params": "Anthropic batch",
    "chosen": "implicit prompt",
}
_ID_COLUMNS = {"turns": ("question_id", "id", "uid"), "body": ("custom_id", "id"), "params": ("custom_id", "id")}
_TEMPLATE_MARKERS = re.compile(r"<\|im_start\|>assistant|<\|start_header_id\|>assistant|<start_of_turn>model|\[/INST\]")


def prompt_keys(column: str | None) -> frozenset[str]:
    """The keys of the columns that could hold the prompt. One of them marks a table's header."""
    if column is None:
        return frozenset(_FLATTENED).union(*_PROMPT_COLUMNS)
    steps = column_key(column).split(".")
    return frozenset(".".join(steps[: end + 1]) for end in range(len(steps)))


@dataclass(frozen=True)
class Layout:
    """How a source's rows are read.

    Attributes:
        key: The column that holds the prompt.
        is_named: Whether the user chose that column, which is then read alone.
    """

    key: str
    is_named: bool = False

    @classmethod
    def of(cls, row: Row, column: str | None = None) -> "Layout":
        if column is not None:
            return cls(column_key(column), is_named=True)
        for rank in _PROMPT_COLUMNS:
            found = [name for name in rank if _could_be_prompt(row, name)]
            if len(found) > 1:
                raise SRSError(f"both {found[0]!r} and {found[1]!r} could be the prompt. Set `column`")
            if found:
                return cls(found[0])
        raise SRSError(f"found no prompt column among {row.names}. Set `column`")

    def describe(self, joined: list[str]) -> str:
        columns = " + ".join(map(repr, joined or [self.key]))
        return f"{_NAMES[self.key]} layout, {columns}" if self.key in _NAMES and not self.is_named else columns

    def own_id(self, row: Row) -> str | None:
        names = _ID_COLUMNS.get(self.key.partition(".")[0], ("id",))
        value = next((row[name] for name in names if name in row), None)
        if isinstance(value, float) and value.is_integer():  # pandas makes floats of whole numbers
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, str | int):
            return None
        return as_text(str(value), "'id'").strip() or None

    def prompt(self, row: Row, usage: ColumnUsage) -> Prompt | None:
        """The row's prompt, without any reply that ends it. None if it is empty."""
        return self._read(row, usage)[0]

    def pair(self, row: Row, usage: ColumnUsage) -> tuple[Prompt | None, str, str]:
        """The prompt, the preferred reply and the other reply."""
        chosen, rejected = pair_in(row, self.key)
        prompt, prefill = self._read(row, usage)
        # A few HH rows end with two assistant turns in a row. The first is the start of both replies.
        return prompt, chosen and f"{prefill}\n\n{chosen}".strip(), rejected and f"{prefill}\n\n{rejected}".strip()

    def responses(self, row: Row, usage: ColumnUsage, read_back: ReadBack) -> tuple[Prompt | None, list[Response]]:
        """The prompt and its responses."""
        # vLLM's own `prompt` is these messages after the chat template.
        layout = Layout("messages") if not self.is_named and row.get("messages") else self
        value = cell(row, layout.key)
        if isinstance(value, str) and (turns := read_back(value)):
            # Any tools are in those turns already.
            asked = with_template_options(as_prompt(turns), {"chat_template_kwargs": row.get("chat_template_kwargs")})
            return replace(asked, columns=row.columns), responses_in(row)
        if not self.is_named and isinstance(value, str) and value[:1] in "<[" and _TEMPLATE_MARKERS.search(value):
            raise SRSError(
                "the prompt already has a chat template applied. Save the conversation in a `messages` column, "
                f"or set `column` to {layout.key!r} to take this text as the user's words"
            )
        prompt, prefill = layout._read(row, usage)
        if prefill:
            raise SRSError("the prompt ends with the assistant's words, so it is unclear what the response answers")
        return prompt, responses_in(row)

    def _read(self, row: Row, usage: ColumnUsage, path: str = "") -> tuple[Prompt | None, str]:
        """The prompt, or None if the user says nothing, and any assistant text that follows it."""
        if (inner := nested_row(row, self.key)) is None:
            usage.joined.append(path + self.key)
            value = self._value(row, usage)
            transcript = parse_transcript(value) if isinstance(value, str) else None
            is_text, is_conversational = isinstance(value, str) and not transcript, isinstance(value, list)
            turns, prefill = _split_off_reply(transcript or value, row.is_plain_text)
            if self.key not in DIALOGUE_COLUMNS:  # ShareGPT has such rows by the hundred, so there they are dropped
                _require_user(turns, prefill)
            if self.key == "history" and prefill and not self.is_named:  # the next question may be in any other column
                usage.left_out += [name for name, text in row.cells.items() if _is_sentence(name, text)]
        else:
            prompt, prefill = self._inner_layout(inner)._read(inner, usage, f"{path}{self.key}.")
            if prompt is None:
                return None, ""
            turns, transcript = prompt.messages, prompt.messages if prompt.is_transcript else None
            is_text, is_conversational = len(turns) == 1 and not prompt.is_conversational, prompt.is_conversational
        # Some rows have their whole task in `input`, and no instruction.
        if not self.is_named and (_has_words(turns) or (self.key == "instruction" and is_text)):
            turns = with_context_columns(row, self.key, self._with_system_from_messages(row, turns), is_text, usage)
        if not _has_words(turns):
            return None, ""
        prompt = replace(as_prompt(turns), is_transcript=bool(transcript), is_conversational=is_conversational)
        if not self.is_named:
            prompt = with_template_options(prompt, row)
            prompt = prompt if inner is None else with_template_options(prompt, inner)
            if "tools" not in prompt.template_options and row.get("tools") not in (None, "", "[]", []):
                usage.left_out.append("tools")
        return replace(prompt, columns=row.columns), prefill

    def _value(self, row: Row, usage: ColumnUsage) -> str | list[Message]:
        if not (self.is_named and self.key == "instruction") and has_implicit_prompt(row, self.key):
            return split_shared_opening(row)[0]
        if self.key == "turns" and isinstance(asked := cell(row, "turns"), list) and not any(map(is_message, asked)):
            usage.has_later_turns = len(asked) > 1
            first = asked[0] if asked else ""
            return as_text(first.get("content", first) if isinstance(first, dict) else first, "a turn")
        return text_or_turns(row, self.key)

    def _inner_layout(self, inner: Row) -> "Layout":
        try:
            return Layout.of(inner)
        except SRSError as error:
            raise SRSError(
                f"{self.key!r} holds a record with the fields {inner.names}. "
                f"Set `column` to the prompt's path, as in '{self.key}.{next(iter(inner.cells), 'text')}'"
            ) from error

    def _with_system_from_messages(self, row: Row, turns: list[Message]) -> list[Message]:
        """Chat data sets repeat the user's words as `prompt`, and keep the system turn in `messages` alone."""
        if self.key == "prompt" and len(turns) == 1 and "messages" in row:
            with suppress(SRSError):  # it is then reported as left out
                opening = (past_turns(cell(row, "messages"), "history") or [])[:2]
                if opening[1:] == turns and opening[0]["role"] == "system":
                    return opening
        return turns


def _could_be_prompt(row: Row, name: str) -> bool:
    if name in ("prompt", *_REQUESTS) and name not in row:
        return any(flat in row for flat in _FLATTENED if flat.startswith(f"{name}."))
    if name not in row:
        return False
    if name == "chosen":
        return "rejected" in row
    if name in _USER_COLUMNS:  # elsewhere `user` is a name, and `message` a line of a log
        return any(key in row for key in ("assistant", *SYSTEM_COLUMNS, *HISTORY_COLUMNS))
    if name in _REQUESTS:
        return (inner := nested_row(row, name)) is not None and any(
            key in inner for key in ("prompt", "messages", "input")
        )
    if name == "history":  # SHP's is the question, and others' are what came before it
        value = cell(row, name)
        return not (any(key in row for key in _QUESTIONS) and (not value or past_turns(value, name) is not None))
    if name == "turns":
        return isinstance(cell(row, name), list)
    if name in (*DIALOGUE_COLUMNS, "context"):
        return past_turns(cell(row, name), "context" if name == "context" else "history") is not None
    return True


def _is_sentence(name: str, value: object) -> bool:
    return column_key(name) not in ("history", *SYSTEM_COLUMNS) and isinstance(value, str) and " " in value.strip()


def _split_off_reply(value: str | list[Message], trim: bool) -> tuple[list[Message], str]:
    turns = [{"role": "user", "content": value.strip() if trim else value}] if isinstance(value, str) else list(value)
    reply: list[str] = []
    while turns and turns[-1]["role"] == "assistant":
        reply.insert(0, turns.pop()["content"])
    return turns, "\n\n".join(reply).strip()


def _require_user(turns: list[Message], reply: str) -> None:
    if (turns or reply) and all(turn["role"] != "user" for turn in turns):
        raise SRSError("the conversation has no turn by the user")


def _has_words(turns: list[Message]) -> bool:
    return any(turn["content"].strip() for turn in turns if turn["role"] == "user")
