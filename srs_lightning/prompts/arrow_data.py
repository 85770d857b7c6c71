"""Rows from Parquet files, `save_to_disk` folders and the hub. The libraries load only when they are needed."""

import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from srs_lightning.errors import SRSError, first_line
from srs_lightning.prompts.limits import require_plausible_expansion
from srs_lightning.prompts.rows import Columns, Row

_BATCH_ROWS = 256


class Part(NamedTuple):
    """Which part of a data set to read. A single file has no parts."""

    split: str | None = None
    config_name: str | None = None
    data_dir: str | None = None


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


def folder_rows(path: Path, part: Part, columns: Columns) -> Iterator[Row]:
    if not any((path / name).is_file() for name in ("state.json", "dataset_dict.json")):
        if part.config_name is None and part.data_dir is None:
            raise SRSError(
                f"{path} is a folder that `save_to_disk` did not write. Name a file in it, "
                "or set `config_name` or `data_dir` if it is a copy of a hub data set"
            )
        return _loaded_rows(str(path.resolve()), part, columns, f"cannot read {path}")
    import datasets

    try:
        data = datasets.load_from_disk(str(path.resolve()))
    except Exception as error:  # a damaged folder fails in many ways
        raise SRSError(f"cannot read {path}: {first_line(error)}") from error
    return _dataset_rows(str(path), data, part.split, columns)


def hub_rows(name: str, part: Part, columns: Columns) -> Iterator[Row]:
    return _loaded_rows(name, part, columns, f"cannot load {name} as a hub data set, and there is no such file")


def _loaded_rows(name: str, part: Part, columns: Columns, failure: str) -> Iterator[Row]:
    import datasets

    options: dict[str, Any] = {"name": part.config_name, "data_dir": part.data_dir}
    try:
        data = datasets.load_dataset(name, split=part.split, **{k: v for k, v in options.items() if v is not None})
    except Exception as error:  # its message lists the splits or the configurations when those are the cause
        if choices := re.search(r"Config name is missing.*?(\[.*?\])", str(error), re.DOTALL):
            raise SRSError(
                f"{name} has several configurations. Set `config_name` to one of {choices[1]:.400}"
            ) from error
        raise SRSError(f"{failure}: {first_line(error)}") from error
    return _dataset_rows(name if part.split is None else f"{name} ({part.split})", data, part.split, columns)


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
