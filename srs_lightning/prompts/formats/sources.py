"""Choosing the reader for a path or a hub id."""

import json
import logging
import re
from collections.abc import Iterator
from itertools import chain
from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.prompts.formats.arrow import Part, folder_rows, hub_rows, parquet_rows
from srs_lightning.prompts.formats.json_files import json_rows
from srs_lightning.prompts.formats.limits import MAX_JSON_DOCUMENT_CHARACTERS
from srs_lightning.prompts.formats.tables import header_delimiter, table_rows, text_rows
from srs_lightning.prompts.formats.text_files import Line, read_lines
from srs_lightning.prompts.rows import Columns, Row, column_key

logger = logging.getLogger(__name__)

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_FILE_SUFFIX = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,7}")  # not the ".1" of "name-v0.1"


def read_rows(source: str | Path, columns: Columns, part: Part, encoding: str | None) -> Iterator[Row]:
    """The rows of a file, a `save_to_disk` folder or a hub data set."""
    if not str(source).strip():
        raise SRSError("the name of the data file is empty")
    try:
        path = Path(source).expanduser()
        is_file, is_folder, exists = path.is_file(), path.is_dir(), path.exists()
    except (OSError, RuntimeError) as error:
        raise SRSError(f"cannot read {source!s:.200}: {getattr(error, 'strerror', error)}") from error
    if is_file:
        return _file_rows(path, columns, encoding)
    if is_folder:
        return folder_rows(path, part)
    if exists:
        raise SRSError(f"{source} is not a regular file. Save its content to one")
    is_named_like_hub_id = _HUB_ID.fullmatch(str(source)) and not _FILE_SUFFIX.fullmatch(path.suffix)
    if isinstance(source, str) and is_named_like_hub_id and not path.parent.is_dir():
        return hub_rows(source, part)
    raise SRSError(f"{source}: no such file")


def _file_rows(path: Path, columns: Columns, encoding: str | None) -> Iterator[Row]:
    match Path(path.name.lower().removesuffix(".gz")).suffix:
        case ".jsonl" | ".ndjson":
            return json_rows(path, read_lines(path, encoding), columns)
        case ".json":  # often one long line
            return json_rows(path, read_lines(path, encoding, MAX_JSON_DOCUMENT_CHARACTERS), columns)
        case ".csv":
            return table_rows(path, read_lines(path, encoding), columns, ",")
        case ".tsv" | ".tab":
            return table_rows(path, read_lines(path, encoding), columns, "\t")
        case ".txt":
            return _txt_rows(path, read_lines(path, encoding), columns)
        case ".parquet" | ".pq":
            return parquet_rows(path)
    raise SRSError(f"{path}: unknown format. The name must end in .jsonl, .json, .csv, .tsv, .txt or .parquet")


def _txt_rows(path: Path, lines: Iterator[Line], columns: Columns) -> Iterator[Row]:
    """Spreadsheets and scripts also save tables and JSON as .txt, and those lines are not prompts."""
    if (first := next(lines, None)) is None:
        return iter(())
    opening = first[1].strip()
    if column_key(opening) in columns.prompt:
        logger.warning("%s, line %d: skipped %r as a header", path, first[0], opening)
        return text_rows(path, lines)
    lines = chain([first], lines)
    if opening in ("[", "{") or _is_json_container(opening):
        return json_rows(path, lines, columns)
    delimiter = header_delimiter(opening, columns)
    if delimiter is not None and f"{delimiter} " not in opening:
        return table_rows(path, lines, columns, "\t")
    return text_rows(path, lines)


def _is_json_container(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict | list)
    except (ValueError, RecursionError):
        return False
