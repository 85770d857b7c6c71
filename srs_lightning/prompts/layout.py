"""Finding the prompt in a data set's rows, whether they are laid out as Alpaca's, ShareGPT's, HH-RLHF's or others'."""

import re
from collections.abc import Callable
from dataclasses import dataclass, field, replace

from srs_lightning.errors import SRSError
from srs_lightning.prompts.cells import DIALOGUE_COLUMNS, cell, nested_row, text_or_turns
from srs_lightning.prompts.context_columns import (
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
"""From text that has been through a chat template to its messages, or to None for any other text."""

_REQUESTS = ("body", "params")  # of OpenAI's and Anthropic's batch files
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
_ID_COLUMNS = {"turns": ("question_id", "id", "uid"), "body": ("custom_id", "id"), "params": ("custom_id", "id")}
_TEMPLATE_MARKERS = re.compile(r"<\|im_start\|>assistant|<\|start_header_id\|>assistant|<start_of_turn>model|\[/INST\]")


def prompt_keys(column: str | None) -> frozenset[str]:
    """The keys of the columns that could hold the prompt. One of them marks a table's header."""
    if column is None:
        return frozenset().union(*_PROMPT_COLUMNS)
    steps = column_key(column).split(".")
    return frozenset(".".join(steps[: end + 1]) for end in range(len(steps)))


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

    def own_id(self, row: Row) -> str | None:
        names = _ID_COLUMNS.get(self.key.partition(".")[0], ("id",))
        value = next((row[name] for name in names if name in row), None)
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
        # A few HH rows end with two assistant turns in a row. The first is the start of both replies.
        return prompt, chosen and f"{prefill}\n\n{chosen}".strip(), rejected and f"{prefill}\n\n{rejected}".strip()

    def responses(self, row: Row, read_back: ReadBack) -> tuple[Prompt | None, list[Response]]:
        """The prompt and its responses."""
        # vLLM's own `prompt` is these messages after the chat template.
        layout = replace(self, key="messages") if not self.is_named and row.get("messages") else self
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
        prompt, prefill = layout._read(row)
        if prefill:
            raise SRSError("the prompt ends with the assistant's words, so it is unclear what the response answers")
        return prompt, responses_in(row)

    def _read(self, row: Row) -> tuple[Prompt | None, str]:
        """The prompt, or None if the user says nothing, and any text by the assistant that follows it."""
        layout, flat = self, row
        while (record := nested_row(flat, layout.key)) is not None:
            # The fields of a record, such as a request's `body`, count as columns of its row.
            outer = [name for name in flat.cells if column_key(name) != layout.key and not layout.is_named]
            cells = {name: flat.cells[name] for name in outer} | dict(record.cells)
            flat = Row(cells, header=[*outer, *record.cells], is_plain_text=row.is_plain_text)
            layout = Layout(_prompt_column(record, f"{layout.key}."), usage=self.usage)
        prompt, prefill = layout._read_flat(flat)
        return prompt and replace(prompt, columns=row.columns), prefill

    def _read_flat(self, row: Row) -> tuple[Prompt | None, str]:
        self.usage.joined[self.key] += 1
        value = self._value(row)
        transcript = parse_transcript(value) if isinstance(value, str) else None
        is_text = isinstance(value, str) and not transcript
        turns, prefill = _split_off_reply(transcript or value, row.is_plain_text)
        # ShareGPT has such rows by the hundred, so there they are dropped as empty.
        if (turns or prefill) and all(turn["role"] != "user" for turn in turns) and self.key not in DIALOGUE_COLUMNS:
            raise SRSError("the conversation has no turn by the user")
        if self.key == "history" and prefill and not self.is_named:  # the next question may be in any other column
            self.usage.left_out.update(name for name, text in row.cells.items() if _is_sentence(name, text))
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
        if self.key == "turns" and isinstance(asked := cell(row, "turns"), list) and not any(map(is_message, asked)):
            self.usage.with_later_turns += len(asked) > 1
            first = asked[0] if asked else ""
            return as_text(first.get("content", first) if isinstance(first, dict) else first, "a turn")
        return text_or_turns(row, self.key)


def _prompt_column(row: Row, path: str = "") -> str:
    """The key of the column that holds the prompt. `path` leads to `row` if that is a record inside a cell."""
    for group in _PROMPT_COLUMNS:
        found = [name for name in group if name in row and _could_be_prompt(row, name)]
        if len(found) > 1:
            raise SRSError(f"both {path + found[0]!r} and {path + found[1]!r} could be the prompt. Set `column`")
        if found:
            return found[0]
    raise SRSError(f"found no prompt column among {[path + name for name in row.cells]!r:.300}. Set `column`")


def _could_be_prompt(row: Row, name: str) -> bool:
    if name == "chosen":
        return "rejected" in row
    if name in _USER_COLUMNS:  # elsewhere `user` is a name, and `message` a line of a log
        return any(key in row for key in ("assistant", *SYSTEM_COLUMNS, *HISTORY_COLUMNS))
    if name in _REQUESTS:
        request = nested_row(row, name)
        return request is not None and any(key in request for key in ("prompt", "messages", "input"))
    if name == "history":  # in SHP it is the question itself, and in other data sets it is the turns before that
        value = cell(row, name)
        return not (any(key in row for key in _QUESTIONS) and (not value or past_turns(value, name) is not None))
    if name == "turns":
        return isinstance(cell(row, name), list)
    if name in (*DIALOGUE_COLUMNS, "context"):
        return past_turns(cell(row, name), name) is not None
    return True


def _is_sentence(name: str, value: object) -> bool:
    return column_key(name) not in ("history", *SYSTEM_COLUMNS) and isinstance(value, str) and " " in value.strip()


def _split_off_reply(value: str | list[Message], trim: bool) -> tuple[list[Message], str]:
    turns = [{"role": "user", "content": value.strip() if trim else value}] if isinstance(value, str) else list(value)
    reply: list[str] = []
    while turns and turns[-1]["role"] == "assistant":
        reply.insert(0, turns.pop()["content"])
    return turns, "\n\n".join(reply).strip()


def _has_words(turns: list[Message]) -> bool:
    return any(turn["content"].strip() for turn in turns if turn["role"] == "user")
