"""Finding the prompt in a data set's rows, whether they are laid out as Alpaca's, ShareGPT's, HH-RLHF's or others'."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import accumulate

from srs_lightning.errors import SRSError
from srs_lightning.prompts.context_columns import (
    HISTORY_COLUMNS,
    SYSTEM_COLUMNS,
    ColumnUsage,
    conversation_in,
    with_context_columns,
)
from srs_lightning.prompts.messages import Message, as_text, is_message, parse_transcript, text_or_messages
from srs_lightning.prompts.prompt import Prompt, as_prompt, with_template_options
from srs_lightning.prompts.replies import Response, has_implicit_prompt, pair_in, responses_in, split_shared_opening
from srs_lightning.prompts.rows import DIALOGUE_COLUMNS, Row, column_key

ReadBack = Callable[[str], list[Message] | None]
"""Gives the messages of text that a chat template wrote, or None for any other text."""

_REQUESTS = ("body", "params")  # the columns that hold a request in OpenAI's and Anthropic's batch files
_USER_COLUMNS = ("user", "human", "message")
_QUESTIONS = ("question", "prompts", "query", "problem", "instruction", "input", "inputs", *_USER_COLUMNS)
# The groups are in order of priority, and two matches in one group are an error. "chosen" stands for the opening that
# the two sides of a preference pair share.
_PROMPT_COLUMNS = (
    ("prompt",),
    ("messages",),
    ("history", "question", "prompts"),
    DIALOGUE_COLUMNS,
    *((name,) for name in ("turns", *_REQUESTS, "query", "problem", "instruction", "input", "inputs")),
    *((name,) for name in ("chosen", "text", "context")),
    _USER_COLUMNS,
)
_ID_COLUMNS = {"turns": ("question_id", "id", "uid"), "body": ("custom_id", "id"), "params": ("custom_id", "id")}
_TEMPLATE_MARKERS = re.compile(r"<\|im_start\|>assistant|<\|start_header_id\|>assistant|<start_of_turn>model|\[/INST\]")


def prompt_keys(column: str | None) -> frozenset[str]:
    """The keys of the columns that could hold the prompt. One of them marks a table's header."""
    if column is None:
        return frozenset().union(*_PROMPT_COLUMNS)
    return frozenset(accumulate(column_key(column).split("."), "{}.{}".format))  # "a" and "a.b" for the path "a.b"


@dataclass(frozen=True)
class Layout:
    """How a source's rows are read.

    Attributes:
        key: The column that holds the prompt.
        is_named: Whether the user chose that column, which is then read alone.
        usage: What became of the columns of the rows that were read so far.
    """

    key: str
    is_named: bool = False
    usage: ColumnUsage = field(default_factory=ColumnUsage)

    @classmethod
    def of(cls, row: Row, column: str | None) -> "Layout":
        return cls(_prompt_column(row)) if column is None else cls(column_key(column), is_named=True)

    def source_id(self, row: Row) -> str | None:
        """The id that the source gives the row, if any."""
        names = _ID_COLUMNS.get(self.key.partition(".")[0], ("id",))
        value = next((row.raw(name) for name in names if name in row), None)
        if isinstance(value, float) and value.is_integer():  # pandas makes floats of whole numbers
            value = int(value)
        if isinstance(value, bool) or not isinstance(value, str | int):
            return None
        return as_text(str(value), "'id'").strip() or None

    def prompt(self, row: Row) -> Prompt | None:
        """The row's prompt, without any reply that ends it. None if it is empty."""
        return self._read(row)[0]

    def pair(self, row: Row) -> tuple[Prompt | None, str, str]:
        """The prompt, the preferred reply and the other reply."""
        chosen, rejected = pair_in(row, self.key)
        prompt, prefill = self._read(row)
        # A few HH-RLHF rows end with two assistant turns in a row. The first is the start of both replies.
        if prefill and chosen and rejected:
            chosen, rejected = f"{prefill}\n\n{chosen}", f"{prefill}\n\n{rejected}"
        return prompt, chosen, rejected

    def responses(self, row: Row, read_back: ReadBack) -> tuple[Prompt | None, list[Response]]:
        """The prompt and its responses."""
        # vLLM's own `prompt` is these messages after the chat template.
        layout = replace(self, key="messages") if not self.is_named and row.get("messages") else self
        value = row[layout.key]
        if isinstance(value, str) and (turns := read_back(value)):
            options = {"chat_template_kwargs": row.get("chat_template_kwargs")}  # any tools are in the turns already
            return replace(with_template_options(as_prompt(turns), options), columns=row.columns), responses_in(row)
        if not self.is_named and isinstance(value, str) and value[:1] in "<[" and _TEMPLATE_MARKERS.search(value):
            raise SRSError(
                "the prompt already has a chat template applied. Save the conversation in a `messages` column, "
                f"or set `column` to {layout.key!r} to take this text as the user's words"
            )
        prompt, prefill = layout._read(row)
        if prefill:
            raise SRSError("the prompt ends with the assistant's words, so it is unclear what the response answers")
        return prompt, responses_in(row)

    def _read(self, row: Row) -> tuple[Prompt | None, str]:
        """The prompt, or None if the user says nothing, and any text by the assistant that follows it."""
        layout, flat = self, row
        while (record := _record_in(flat, layout.key)) is not None:
            # The fields of a record, such as a request's `body`, count as columns of its row.
            outer = [name for name in flat.cells if column_key(name) != layout.key and not layout.is_named]
            cells = {name: flat.cells[name] for name in outer} | dict(record.cells)
            flat = Row(cells, header=[*outer, *record.cells], is_plain_text=row.is_plain_text)
            layout = Layout(_prompt_column(record, f"{layout.key}."), usage=self.usage)
        prompt, prefill = layout._read_flat(flat)
        return prompt and replace(prompt, columns=row.columns), prefill

    def _read_flat(self, row: Row) -> tuple[Prompt | None, str]:
        self.usage.used[self.key] += 1
        value = self._value(row)
        transcript = parse_transcript(value) if isinstance(value, str) else None
        is_text = isinstance(value, str) and not transcript
        turns, prefill = _split_off_reply(transcript or value, row.is_plain_text)
        # ShareGPT has hundreds of conversations with no user, so in its columns they are dropped as empty.
        if (turns or prefill) and all(turn["role"] != "user" for turn in turns) and self.key not in DIALOGUE_COLUMNS:
            raise SRSError("the conversation has no turn by the user")
        # Some of Alpaca's rows have their whole task in `input`, and no instruction.
        if not self.is_named and (_has_words(turns) or (self.key == "instruction" and is_text)):
            turns = with_context_columns(row, self.key, turns, is_text, self.usage)
        if not _has_words(turns):
            return None, ""
        prompt = replace(as_prompt(turns), is_transcript=bool(transcript), is_conversational=isinstance(value, list))
        if not self.is_named:
            prompt = with_template_options(prompt, row)
            if "tools" not in prompt.template_options and row.get("tools") not in (None, "", "[]", []):
                self.usage.left_out["tools"] += 1
        return prompt, prefill

    def _value(self, row: Row) -> str | list[Message]:
        if not (self.is_named and self.key == "instruction") and has_implicit_prompt(row, self.key):
            return split_shared_opening(row)[0]
        if self.key == "turns" and isinstance(questions := row["turns"], list) and not any(map(is_message, questions)):
            self.usage.with_later_turns += len(questions) > 1
            first = questions[0] if questions else ""
            return as_text(first.get("content", first) if isinstance(first, dict) else first, "a turn")
        return text_or_messages(row, self.key)


def _record_in(row: Row, key: str) -> Row | None:
    """The record in a cell, as in `{"prompt": {"text": ...}}`. None if the cell holds something else."""
    value = row[key]
    return Row(value) if isinstance(value, dict) and not is_message(value) else None


def _prompt_column(row: Row, path: str = "") -> str:
    """The key of the column that holds the prompt. `path` leads to `row` if that is a record inside a cell."""
    for group in _PROMPT_COLUMNS:
        keys = [key for key in group if key in row and _could_be_prompt(row, key)]
        if len(keys) > 1:
            raise SRSError(f"both {path + keys[0]!r} and {path + keys[1]!r} could be the prompt. Set `column`")
        if keys:
            return keys[0]
    raise SRSError(f"found no prompt column among {[path + name for name in row.cells]!r:.300}. Set `column`")


def _could_be_prompt(row: Row, name: str) -> bool:
    if name == "chosen":
        return "rejected" in row
    if name in _USER_COLUMNS:  # elsewhere `user` is a name, and `message` a line of a log
        return any(key in row for key in ("assistant", *SYSTEM_COLUMNS, *HISTORY_COLUMNS))
    if name in _REQUESTS:
        request = _record_in(row, name)
        return request is not None and any(key in request for key in ("prompt", "messages", "input"))
    if name == "history":  # in SHP it is the question itself, and in other data sets it is the turns before that
        has_question = any(key in row for key in _QUESTIONS)
        return not (has_question and (not row[name] or conversation_in(row, name) is not None))
    if name == "turns":
        return isinstance(row[name], list)
    if name in (*DIALOGUE_COLUMNS, "context"):
        return conversation_in(row, name) is not None
    return True


def _split_off_reply(value: str | list[Message], trim: bool) -> tuple[list[Message], str]:
    """The turns before any by the assistant that end the conversation, and the text of those."""
    if isinstance(value, str):
        return [{"role": "user", "content": value.strip() if trim else value}], ""
    end = len(value)
    while end and value[end - 1]["role"] == "assistant":
        end -= 1
    return value[:end], "\n\n".join(turn["content"] for turn in value[end:]).strip()


def _has_words(turns: list[Message]) -> bool:
    return any(turn["content"].strip() for turn in turns if turn["role"] == "user")
