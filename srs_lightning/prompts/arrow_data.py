"""Rows from Parquet files, `save_to_disk` folders and the hub. The libraries load only when they are needed."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.limits import require_plausible_expansion
from srs_lightning.prompts.rows import Columns, Row

_BATCH_ROWS = 256


def parquet_rows(path: Path, columns: Columns) -> Iterator[Row]:
    import pyarrow
    import pyarrow.parquet

    try:
        with pyarrow.parquet.ParquetFile(path) as file:
            groups = map(file.metadata.row_group, range(file.num_row_groups))
            require_plausible_expansion(path, sum(group.total_byte_size for group in groups))
            names = file.schema_arrow.names
            batches = file.iter_batches(_BATCH_ROWS, columns=_wanted(names, columns))
            yield from _rows(str(path), names, batches)
    except (pyarrow.ArrowException, OSError, UnicodeError) as error:
        raise SRSError(f"cannot read {path} as Parquet: {first_line(error)}") from error


def folder_rows(path: Path, split: str | None, columns: Columns) -> Iterator[Row]:
    if not any((path / name).is_file() for name in ("state.json", "dataset_dict.json")):
        raise SRSError(f"{path} is a folder that `save_to_disk` did not write. Name a file in it")
    import datasets

    try:
        data = datasets.load_from_disk(str(path.resolve()))
    except Exception as error:  # a damaged folder fails in many ways
        raise SRSError(f"cannot read {path}: {first_line(error)}") from error
    return _dataset_rows(str(path), data, split, columns)


def hub_rows(name: str, split: str | None, columns: Columns) -> Iterator[Row]:
    import datasets

    try:
        data = datasets.load_dataset(name, split=split)
    except Exception as error:  # its message lists the splits when that is the cause
        raise SRSError(
            f"cannot load {name} as a hub data set, and there is no such file: {first_line(error)}"
        ) from error
    return _dataset_rows(name if split is None else f"{name} ({split})", data, split, columns)


def _dataset_rows(source: str, data: Any, split: str | None, columns: Columns) -> Iterator[Row]:
    if isinstance(data, dict):
        if split is None and len(data) == 1:
            (split,) = data
        if split not in data:
            problem = "needs `split`" if split is None else f"has no split {split!r}"
            raise SRSError(f"{source} {problem}. Its splits are {', '.join(map(str, data))}")
        source, data = f"{source} ({split})", data[split]
    names = data.column_names
    batches = data.with_format("arrow", columns=_wanted(names, columns)).iter(_BATCH_ROWS)
    return _rows(source, names, batches)


def _wanted(names: list[str], columns: Columns) -> list[str]:
    # With no column at all there would be no row either, and so no message that lists the names.
    return list(dict.fromkeys(name for name in names if name in columns)) or names[:1]


def _rows(source: str, names: list[str], batches: Iterable[Any]) -> Iterator[Row]:
    records = (record for batch in batches for record in batch.to_pylist())
    for number, record in enumerate(records, start=1):
        yield Row(((name, record.get(name)) for name in names), f"{source}, row {number}")
