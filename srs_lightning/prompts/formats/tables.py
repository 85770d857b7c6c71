"""Rows from CSV, TSV and plain text. Every cell stays text, and the header decides the delimiter."""

import csv
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.prompts.formats.text_files import Line
from srs_lightning.prompts.rows import Row, column_key

log = logging.getLogger(__name__)

_DELIMITERS = ",;\t|"
_NO_DELIMITER = "\0"  # splits no line of a table of one column, since `read_text` refuses a file that holds a NUL
_HEADER_SEARCH_LINES = 30
_MAX_TITLE_LINES = 5
_EXCEL_HINT = re.compile(r'"?sep=.{1,2}\s*')
# What suggests a second cell in a table of one column. In prose a space follows a comma, except inside a number.
_SECOND_CELL = {",": re.compile(r"(?<!\d),(?! )|,(?! |\d{3})"), "\t": re.compile(r"\t\s*\S")}


def table_rows(path: Path, lines: list[Line], prompt_keys: frozenset[str], usual_delimiter: str) -> Iterator[Row]:
    """A row for each record below the header. `usual_delimiter` is the one that the file's suffix stands for."""
    if not lines:
        return
    start, delimiter = _find_header(path, lines[:_HEADER_SEARCH_LINES], prompt_keys)
    records = csv_records(path, lines[start:], delimiter, is_padded=f"{delimiter} " in lines[start][1])
    header = _without_empty_tail(next(records)[2])
    for where, line, cells in records:
        filled = _without_empty_tail(cells)
        if not filled or filled == header:  # joined files repeat their header
            continue
        if len(filled) > len(header) or len(cells) < len(header):
            raise SRSError(
                f"{where}: the row has {len(cells)} cells, but the header has {len(header)}. "
                f"Text that holds {delimiter!r} or a line break needs double quotes around it"
            )
        if delimiter == _NO_DELIMITER and line[0] != '"' and _SECOND_CELL[usual_delimiter].search(line.rstrip()):
            raise SRSError(
                f"{where}: the header has one column, and {usual_delimiter!r} here may start a second. "
                "Put double quotes around the text, or use a .txt file with one prompt a line"
            )
        yield Row(dict(zip(header, cells, strict=False)), where, header=header, is_plain_text=True)


def text_rows(path: Path, lines: list[Line]) -> Iterator[Row]:
    """A row for each line that is not blank."""
    for number, line in lines:
        if line.startswith("Assistant:"):
            raise SRSError(f"{path}, line {number}: a text file has one prompt a line. Save dialogues as JSON Lines")
        if line.strip():
            yield Row({"prompt": line}, f"{path}, line {number}", is_plain_text=True)


def header_delimiter(line: str, prompt_keys: frozenset[str]) -> str | None:
    """The delimiter under which this line names a prompt column, if there is one."""
    cells = {delimiter: _split(line, delimiter) for delimiter in _DELIMITERS}
    candidates = [delimiter for delimiter in _DELIMITERS if prompt_keys & set(map(column_key, cells[delimiter]))]
    if not candidates:
        return None
    delimiter = max(candidates, key=lambda delimiter: len(cells[delimiter]))
    return delimiter if len(cells[delimiter]) > 1 else _NO_DELIMITER


def _find_header(path: Path, head: list[Line], prompt_keys: frozenset[str]) -> tuple[int, str]:
    """The header's index among the first lines of a table, and its delimiter."""
    # "Prompts" is as often a title as a column's name, so any other name goes first.
    for wanted in (prompt_keys - {"prompts"}, prompt_keys):
        for index, (number, line) in enumerate(head):
            delimiter = header_delimiter(line, wanted)
            above = [text for _, text in head[:index] if not _EXCEL_HINT.fullmatch(text)]
            if delimiter is not None and _is_title(above, line, delimiter):
                if title := next((text.strip() for text in above if not _is_blank(text)), None):
                    log.warning("%s: the header is line %d. Skipped the title above it: %.80r", path, number, title)
                return index, delimiter
    number, line = head[0]
    example = "prompt" if "prompt" in prompt_keys else max(prompt_keys, key=len)
    raise SRSError(
        f"{path}, line {number}: found no header that names a prompt column (such as {example}) "
        f"in {line.strip()!r:.120}. Set `column`, add a header, or use a .txt file with one prompt a line"
    )


def _is_title(above: list[str], header: str, delimiter: str) -> bool:
    """Whether the lines above a header are a title: a few lines, with fewer cells or a blank line after them."""
    titles = [line for line in above if not _is_blank(line)]
    if not titles:
        return True
    if len(titles) > _MAX_TITLE_LINES:
        return False
    names = _split(header, delimiter)
    if any(re.search(r"[.?!]\s*$", name) for name in names):  # a sentence that happens to hold ", question,"
        return False
    width = max(2, len(_without_empty_tail(names)))
    return _is_blank(above[-1]) or all(
        line.startswith("#") or len(_without_empty_tail(_split(line, delimiter))) < width for line in titles
    )


def csv_records(path: Path, lines: list[Line], delimiter: str, is_padded: bool) -> Iterator[tuple[str, str, list[str]]]:
    """The place, first line and cells of each record. With `is_padded`, spaces after a delimiter are skipped."""
    csv.field_size_limit(max(csv.field_size_limit(), sum(len(line) for _, line in lines)))
    reader = csv.reader((line for _, line in lines), delimiter=delimiter, skipinitialspace=is_padded, strict=True)
    try:
        while reader.line_num < len(lines):
            number, line = lines[reader.line_num]
            where = f"{path}, line {number}"
            yield where, line, next(reader)
    except csv.Error as error:
        cause = "is never closed" if "end of data" in str(error) else "closes before its cell ends"
        raise SRSError(f'{where}: a double quote {cause}. Quote the whole cell, and write "" inside it') from error


def _split(line: str, delimiter: str) -> list[str]:
    return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])


def _is_blank(line: str) -> bool:
    return not line.strip(f'{_DELIMITERS}" \n')


def _without_empty_tail(cells: list[str]) -> list[str]:
    end = len(cells)
    while end and not cells[end - 1].strip():
        end -= 1
    return cells[:end]
