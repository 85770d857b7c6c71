"""Rows from Parquet files, `save_to_disk` folders and the hub. The libraries load only when they are needed."""

import json
import re
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.formats.text_files import require_plausible_expansion
from srs_lightning.prompts.rows import Row

_BATCH_ROWS = 256
_SAVED_FILES = ("state.json", "dataset_dict.json")  # `save_to_disk` writes one of these


class Part(NamedTuple):
    """Which part of a data set to read. A single file has no parts."""

    split: str | None = None
    config_name: str | None = None
    data_dir: str | None = None


def parquet_rows(path: Path) -> Iterator[Row]:
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            require_plausible_expansion(path, path.stat().st_size, sum(group.total_byte_size for group in groups))
            yield from _rows(str(path), file.iter_batches(_BATCH_ROWS))
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise SRSError(f"cannot read {path} as Parquet: {first_line(error)}") from error


def dataset_rows(source: str | Path, part: Part) -> Iterator[Row]:
    """The rows of a hub data set, given by its id, or of a folder, given as a Path."""
    is_saved = isinstance(source, Path) and any((source / name).is_file() for name in _SAVED_FILES)
    if isinstance(source, Path) and not (is_saved or part.config_name or part.data_dir or _has_dataset_card(source)):
        raise SRSError(  # `load_dataset` would join all the files that it finds there
            f"{source} is a folder that `save_to_disk` did not write. Name a file in it, "
            "or set `config_name` or `data_dir` if it is a copy of a hub data set"
        )
    import datasets

    path, split = str(source.resolve()) if isinstance(source, Path) else source, part.split
    try:
        if is_saved:
            data = datasets.load_from_disk(path)
        else:
            data = datasets.load_dataset(path, name=part.config_name, data_dir=part.data_dir, split=split)
    except Exception as error:  # `datasets` and its HTTP client raise many unrelated types
        if names := re.search(r"Config name is missing.*?(\[.*?\])", str(error), re.DOTALL):
            raise SRSError(f"{source} has several configurations. Set `config_name` to one of {names[1]}") from error
        kind = "a data set" if isinstance(source, Path) else "a hub data set, and there is no such file"
        raise SRSError(f"cannot read {source} as {kind}: {first_line(error)}") from error
    if isinstance(data, dict):
        if split is None and len(data) == 1:
            (split,) = data
        if split not in data:
            problem = "needs `split`" if split is None else f"has no split {split!r}"
            raise SRSError(f"{source} {problem}. Its splits are {', '.join(map(str, data))}")
        data = data[split]
    return _rows(f"{source} ({split})" if split else str(source), data.with_format("arrow").iter(_BATCH_ROWS))


def _has_dataset_card(folder: Path) -> bool:
    return (card := folder / "README.md").is_file() and card.read_bytes().startswith(b"---")


def _rows(source: str, batches: Iterable[Any]) -> Iterator[Row]:
    number = 0
    for batch in batches:
        names = batch.schema.names
        columns = dict(zip(names, batch.columns, strict=True))
        for index in range(batch.num_rows):
            number += 1
            yield Row(_Cells(columns, index), f"{source}, row {number}", header=names)


class _Cells(Mapping[str, Any]):
    """One row of a batch. A cell becomes a Python value only when it is read, since embeddings would fill memory."""

    __slots__ = ("_columns", "_index")

    def __init__(self, columns: dict[str, Any], index: int) -> None:
        self._columns, self._index = columns, index

    def __getitem__(self, name: str) -> Any:
        try:
            column = self._columns[name]
            value = column[self._index].as_py()
            return _with_json_decoded(value, column.type) if "arrow.json" in str(column.type) else value
        except (ValueError, OverflowError) as error:
            raise SRSError(f"cannot read the column {name!r}: {first_line(error)}") from error

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __reduce__(self) -> tuple[type, tuple[dict[str, Any]]]:
        return dict, (dict(self),)


def _with_json_decoded(value: Any, arrow_type: Any) -> Any:
    """`datasets` stores values whose shape varies, such as tools, as JSON text."""
    if isinstance(value, dict):
        return {name: _with_json_decoded(item, arrow_type.field(name).type) for name, item in value.items()}
    if isinstance(value, list):
        return [_with_json_decoded(item, arrow_type.value_type) for item in value]
    return json.loads(value) if isinstance(value, str) and "arrow.json" in str(arrow_type) else value
