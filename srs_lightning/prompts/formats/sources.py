"""Choosing the reader for a path or a hub id."""

import json
import logging
import re
from collections.abc import Iterator
from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.prompts.formats.arrow import Part, dataset_rows, parquet_rows
from srs_lightning.prompts.formats.json_files import json_rows
from srs_lightning.prompts.formats.tables import header_delimiter, table_rows, text_rows
from srs_lightning.prompts.formats.text_files import TextFile, format_of, read_text
from srs_lightning.prompts.rows import Row, column_key

log = logging.getLogger(__name__)

_HUB_ID = re.compile(r"\w[\w.-]*/\w[\w.-]*", re.ASCII)
_FILE_SUFFIX = re.compile(r"\.[A-Za-z][A-Za-z0-9]{0,7}")  # which leaves out the ".1" of "name-v0.1"


def read_rows(
    source: str | Path, prompt_keys: frozenset[str], part: Part, encoding: str | None
) -> tuple[Iterator[Row], str | None]:
    """The rows of a file, a `save_to_disk` folder or a hub data set, and the encoding if it is a text file."""
    if not str(source).strip():
        raise SRSError("the name of the data file is empty")
    try:
        path = Path(source).expanduser()
        is_file, is_folder, exists = path.is_file(), path.is_dir(), path.exists()
    except (OSError, RuntimeError) as error:
        raise SRSError(f"cannot read {source!s:.200}: {getattr(error, 'strerror', error)}") from error
    if is_file:
        return _file_rows(path, prompt_keys, encoding)
    if is_folder:
        return dataset_rows(path, part), None
    if exists:
        raise SRSError(f"{source} is not a regular file. Save its content to one")
    is_named_like_hub_id = _HUB_ID.fullmatch(str(source)) and not _FILE_SUFFIX.fullmatch(path.suffix)
    if isinstance(source, str) and is_named_like_hub_id and not path.parent.is_dir():
        return dataset_rows(source, part), None
    raise SRSError(f"{source}: no such file")


def _file_rows(path: Path, prompt_keys: frozenset[str], encoding: str | None) -> tuple[Iterator[Row], str | None]:
    suffix = format_of(path)
    if suffix in (".parquet", ".pq"):
        return parquet_rows(path), None
    if suffix not in (".jsonl", ".ndjson", ".json", ".csv", ".tsv", ".tab", ".txt"):
        raise SRSError(f"{path}: unknown format. The name must end in .jsonl, .json, .csv, .tsv, .txt or .parquet")
    file = read_text(path, encoding)
    if suffix == ".txt":
        return _txt_rows(file, prompt_keys), file.encoding
    if "json" in suffix:
        return json_rows(file, prompt_keys), file.encoding
    return table_rows(path, file.lines(), prompt_keys, "," if suffix == ".csv" else "\t"), file.encoding


def _txt_rows(file: TextFile, prompt_keys: frozenset[str]) -> Iterator[Row]:
    """Each line is a prompt, unless the first line shows that a table or JSON was saved as .txt."""
    lines = file.lines()
    opening = lines[0][1].strip() if lines else ""
    if column_key(opening) in prompt_keys:
        log.warning("%s, line %d: skipped %r as a header", file.path, lines[0][0], opening)
        return text_rows(file.path, lines[1:])
    if opening in ("[", "{") or _is_json_container(opening):
        return json_rows(file, prompt_keys)
    delimiter = header_delimiter(opening, prompt_keys)
    if delimiter is not None and f"{delimiter} " not in opening:  # with a space, it is a sentence
        return table_rows(file.path, lines, prompt_keys, "\t")
    return text_rows(file.path, lines)


def _is_json_container(text: str) -> bool:
    try:
        return isinstance(json.loads(text), dict | list)
    except (ValueError, RecursionError):
        return False
