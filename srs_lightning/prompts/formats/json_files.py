"""Rows from JSON and JSON Lines. People mix up the two suffixes, so the content decides."""

import json
import re
from collections.abc import Iterator
from typing import Any

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.context_columns import CONTEXT_COLUMNS, SYSTEM_COLUMNS
from srs_lightning.prompts.formats.text_files import TextFile
from srs_lightning.prompts.prompt import is_message
from srs_lightning.prompts.rows import Row, column_key

_NEXT_VALUE = re.compile(r"[^\s,]")
_LIST_KEYS = ("prompts", "data", "rows")
_SHARED_KEYS = (*SYSTEM_COLUMNS, *CONTEXT_COLUMNS, "instruction", "query")  # a file may state them once, for all rows


def json_rows(file: TextFile, prompt_keys: frozenset[str]) -> Iterator[Row]:
    """A row for each record, each item of the file's one list, or each item of the list in `{"data": [...]}`."""
    values = list(json_values(file))
    records = [(f"{file.path}, line {line}", value) for line, value in values]
    if len(values) == 1 and isinstance(whole := values[0][1], list) and not _is_one_conversation(whole, file.text):
        items = json_values(file, file.text.index("[") + 1, file.text.rindex("]"))  # again, for each item's line
        records = [(f"{file.path}, line {line}, item {index}", item) for index, (line, item) in enumerate(items, 1)]
    for where, value in records:
        if (wrapped := _wrapped_list(value, prompt_keys)) is None:
            yield _as_row(value, where)
        else:
            shared = {key: each for key, each in value.items() if column_key(key) in _SHARED_KEYS}
            yield from (_as_row(item, f"{where}, item {index}", shared) for index, item in enumerate(wrapped, 1))


def json_values(file: TextFile, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Any]]:
    """The JSON values that follow each other in a part of the text, each with the line on which it begins."""
    decoder, text = json.JSONDecoder(object_pairs_hook=_without_repeats), file.text
    line, counted = 1, 0
    while value_start := _NEXT_VALUE.search(text, start, stop or len(text)):
        line, counted = line + text.count("\n", counted, value_start.start()), value_start.start()
        try:
            value, start = decoder.raw_decode(text, counted)
        except (ValueError, RecursionError) as error:
            raise SRSError(f"{file.path}, line {line}: not valid JSON: {first_line(error)}") from error
        yield line, value


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping and mapping[key] != value:
            raise SRSError(f"the key {key!r:.80} appears twice, with different values")
        mapping[key] = value
    return mapping


def _is_one_conversation(items: list[Any], text: str) -> bool:
    """A list of messages on one line is JSON Lines with a single record."""
    return bool(items) and is_message(items[0]) and "text" not in items[0] and "\n" not in text.strip()


def _wrapped_list(value: Any, prompt_keys: frozenset[str]) -> list[Any] | None:
    """The rows in a record such as `{"version": 1, "data": [...]}`. None if the record is itself a row."""
    if not isinstance(value, dict):
        return None
    lists = [key for key in value if column_key(key) in _LIST_KEYS and isinstance(value[key], list)]
    if len(lists) != 1:
        return None
    items = value[lists[0]]
    own = prompt_keys.intersection(column_key(key) for key in value if key not in lists)
    first = items[0] if items and isinstance(items[0], dict) else {}
    if column_key(lists[0]) == "prompts" or prompt_keys.intersection(map(column_key, first)):
        # The items hold prompts, so a key beside them such as `message` or `query` only describes the list.
        own &= {"prompt", "messages", "history", "question", "chosen", "text"}
    return None if own else items


def _as_row(value: Any, where: str, shared: dict[str, Any] | None = None) -> Row:
    return Row({**(shared or {}), **(value if isinstance(value, dict) else {"prompt": value})}, where)
