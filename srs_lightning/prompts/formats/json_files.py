"""Rows from JSON and JSON Lines. People mix up the two suffixes, so the content decides."""

import json
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.formats.limits import MAX_JSON_DOCUMENT_CHARACTERS, MAX_NESTING, require_record_size
from srs_lightning.prompts.formats.text_files import Line
from srs_lightning.prompts.rows import Columns, Row, column_key

_SPACE = re.compile(r"\s*")
_LIST_KEYS = ("prompts", "data", "rows")
_TOO_DEEP = f"the JSON is nested deeper than the limit of {MAX_NESTING} levels"


def json_rows(path: Path, lines: Iterator[Line], columns: Columns) -> Iterator[Row]:
    """A row for each line, each item of a list, or each item of the list in `{"data": [...]}`."""
    if (first := next(lines, None)) is None:
        return
    lines = chain([first], lines)
    values = _line_values(path, lines) if _is_whole_record(first[1]) else _Document(path, lines, first[0]).values()
    for where, value in values:
        _require_shallow(value, where)
        if (items := _wrapped_list(value, columns)) is None:
            yield _as_row(value, where)
        else:
            shared = {key: each for key, each in value.items() if column_key(key) in columns.shared}
            yield from (_as_row(item, f"{where}, item {index}", shared) for index, item in enumerate(items, start=1))


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    mapping: dict[str, Any] = {}
    for key, value in pairs:
        if key in mapping and mapping[key] != value:
            raise SRSError(f"the key {key!r:.80} appears twice, with different values")
        mapping[key] = value
    return mapping


_DECODER = json.JSONDecoder(object_pairs_hook=_without_repeats)


def _is_whole_record(line: str) -> bool:
    try:
        value = json.loads(line)
    except (ValueError, RecursionError):
        return False
    if isinstance(value, list):
        keys = value[0].keys() if value and isinstance(value[0], dict) else set()
        return {"role", "content"} <= keys or {"from", "value"} <= keys
    return True


def _line_values(path: Path, lines: Iterator[Line]) -> Iterator[tuple[str, Any]]:
    for number, line in lines:
        if text := line.strip():
            where = f"{path}, line {number}"
            try:
                value = _DECODER.decode(text)
            except (ValueError, RecursionError) as error:
                raise SRSError(f"{where}: {_cause(error)}") from error
            yield where, value


class _Document:
    """JSON that spans lines. A top-level list is decoded an item at a time, so that each item knows its line."""

    def __init__(self, path: Path, lines: Iterator[Line], first_number: int) -> None:
        pieces, size = [], 0
        for _, line in lines:
            pieces.append(line)
            if (size := size + len(line)) > MAX_JSON_DOCUMENT_CHARACTERS:
                raise SRSError(f"{path} is over {MAX_JSON_DOCUMENT_CHARACTERS:,} characters. Save it as JSON Lines")
        self.path, self.text, self.position = path, "".join(pieces), 0
        self.first_number = self.number = first_number

    @property
    def where(self) -> str:
        return f"{self.path}, line {self.number}"

    def values(self) -> Iterator[tuple[str, Any]]:
        self._move_to(0)
        if not self._take("["):
            while self.position < len(self.text):
                yield self._next_value()
            return
        index = 0
        while not self._take("]"):
            index += 1
            start = self.position
            where, value = self._next_value()
            require_record_size(self.position - start, where)
            yield f"{where}, item {index}", value
            if not self._take(",") and not self.text.startswith("]", self.position):
                raise SRSError(f"{self.where}: not valid JSON: expected ',' or ']'. Is the file cut short?")
        if self.position < len(self.text):
            raise SRSError(f"{self.where}: not valid JSON: more text follows the list")

    def _next_value(self) -> tuple[str, Any]:
        where = self.where
        try:
            value, end = _DECODER.raw_decode(self.text, self.position)
        except json.JSONDecodeError as error:
            raise SRSError(f"{self.path}, line {self.first_number + error.lineno - 1}: {_cause(error)}") from error
        except (ValueError, RecursionError) as error:
            raise SRSError(f"{where}: {_cause(error)}") from error
        self._move_to(end)
        return where, value

    def _take(self, symbol: str) -> bool:
        if found := self.text.startswith(symbol, self.position):
            self._move_to(self.position + 1)
        return found

    def _move_to(self, position: int) -> None:
        if space := _SPACE.match(self.text, position):
            position = space.end()
        self.number += self.text.count("\n", self.position, position)
        self.position = position


def _cause(error: Exception) -> str:
    if isinstance(error, json.JSONDecodeError):
        return f"not valid JSON: {error.msg.removesuffix(' at')} at column {error.colno}"
    return _TOO_DEEP if isinstance(error, RecursionError) else first_line(error)


def _require_shallow(value: Any, where: str) -> None:
    level = [value]
    for _ in range(MAX_NESTING + 1):
        containers = [item for item in level if isinstance(item, (list, dict))]
        if not containers:
            return
        level = [child for item in containers for child in (item.values() if isinstance(item, dict) else item)]
    raise SRSError(f"{where}: {_TOO_DEEP}")


def _wrapped_list(value: Any, columns: Columns) -> list[Any] | None:
    if not isinstance(value, dict):
        return None
    lists = [key for key in value if column_key(key) in _LIST_KEYS and isinstance(value[key], list)]
    if len(lists) != 1:
        return None
    items = value[lists[0]]
    own = columns.prompt.intersection(column_key(key) for key in value if key not in lists)
    first = items[0] if items and isinstance(items[0], dict) else {}
    if column_key(lists[0]) == "prompts" or columns.prompt.intersection(map(column_key, first)):
        own &= {"prompt", "messages", "history", "question", "chosen", "text"}  # other keys are the list's metadata
    return None if own else items


def _as_row(value: Any, where: str, shared: dict[str, Any] | None = None) -> Row:
    return Row({**(shared or {}), **(value if isinstance(value, dict) else {"prompt": value})}, where)
