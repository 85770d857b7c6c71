"""Rows from JSON and JSON Lines. People mix up the two suffixes, so the content decides."""

import json
import re
from collections.abc import Iterator
from typing import Any

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.context_columns import CONTEXT_COLUMNS, SYSTEM_COLUMNS
from srs_lightning.prompts.formats.text_files import TextFile
from srs_lightning.prompts.messages import is_message
from srs_lightning.prompts.rows import Row, column_key

_NEXT_VALUE = re.compile(r"[^\s,]")
_LIST_KEYS = ("prompts", "data", "rows")
_SHARED_KEYS = (*SYSTEM_COLUMNS, *CONTEXT_COLUMNS, "instruction", "query")  # a file may state them once, for all rows


def json_rows(file: TextFile, prompt_keys: frozenset[str]) -> Iterator[Row]:
    """A row for each record, each item of the file's one list, or each item of the list in `{"data": [...]}`."""
    values = list(json_values(file))
    records = [(f"{file.path}, line {line}", value) for line, value in values]
    if len(values) == 1 and isinstance(only := values[0][1], list) and not _is_one_conversation(only, file.text):
        # The list's items are parsed again, to learn the line of each.
        items = json_values(file, file.text.index("[") + 1, file.text.rindex("]"))
        records = [(f"{file.path}, line {line}, item {index}", item) for index, (line, item) in enumerate(items, 1)]
    for where, record in records:
        if (wrapped := _wrapped_list(record, prompt_keys)) is None:
            yield Row(_as_cells(record), where)
            continue
        shared = {name: value for name, value in record.items() if column_key(name) in _SHARED_KEYS}
        for index, item in enumerate(wrapped, 1):
            yield Row(shared | _as_cells(item), f"{where}, item {index}")


def json_values(file: TextFile, start: int = 0, stop: int | None = None) -> Iterator[tuple[int, Any]]:
    """The JSON values that follow each other in a part of the text, each with the line on which it begins."""
    decoder, text = json.JSONDecoder(object_pairs_hook=_without_repeats), file.text
    line, previous_start = 1, 0
    while next_value := _NEXT_VALUE.search(text, start, stop or len(text)):
        line += text.count("\n", previous_start, next_value.start())
        previous_start = next_value.start()
        try:
            value, start = decoder.raw_decode(text, next_value.start())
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
    keys = [key for key in value if column_key(key) in _LIST_KEYS and isinstance(value[key], list)]
    if len(keys) != 1:
        return None
    items = value[keys[0]]
    beside = prompt_keys.intersection(column_key(key) for key in value if key != keys[0])
    first = items[0] if items and isinstance(items[0], dict) else {}
    if column_key(keys[0]) == "prompts" or prompt_keys.intersection(map(column_key, first)):
        # The items hold prompts, so a key beside them such as `message` or `query` only describes the list.
        beside &= {"prompt", "messages", "history", "question", "chosen", "text"}
    return None if beside else items


def _as_cells(record: Any) -> dict[str, Any]:
    return record if isinstance(record, dict) else {"prompt": record}
