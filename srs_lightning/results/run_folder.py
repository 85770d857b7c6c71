"""A run's folder: reading and writing its results, and keeping those of earlier runs with other settings."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from pydantic import ValidationError

from srs_lightning.errors import SRSError
from srs_lightning.files import (
    digest,
    read_json_lines,
    read_versioned_json,
    set_aside,
    write_atomically,
    write_json,
    write_json_lines,
)
from srs_lightning.results import schema
from srs_lightning.results.changes import Row
from srs_lightning.results.names import order_methods
from srs_lightning.results.own_files import open_record, own_files, write_own_file
from srs_lightning.results.schema import File

log = logging.getLogger(__name__)

Kind = TypeVar("Kind", bound=File)

_KINDS: dict[str, type[File]] = {
    "results": schema.Results,
    "frontier": schema.Frontier,
    "judge": schema.Verdicts,
    "sweep": schema.Sweep,
    "preview": schema.Preview,
    "training": schema.Training,
    "steer": schema.SteerFits,
    "agreement": schema.Agreement,
}


@dataclass(frozen=True)
class Run:
    """The files of results that one folder holds."""

    folder: Path
    name: str
    results: schema.Results | None = None
    frontier: schema.Frontier | None = None
    judge: schema.Verdicts | None = None
    sweep: schema.Sweep | None = None
    preview: schema.Preview | None = None
    training: schema.Training | None = None
    steer: schema.SteerFits | None = None
    agreement: schema.Agreement | None = None

    @property
    def provenance(self) -> dict[str, Any]:
        return next((file.provenance for file in (self.results, self.frontier, self.sweep, self.agreement) if file), {})


def read_runs(folders: Sequence[Path]) -> list[Run]:
    """Read each folder once, and name it by as much of its path as tells it from the others."""
    unique = {Path(folder).resolve(): Path(folder) for folder in folders}
    depth = 1
    while len({path.parts[-depth:] for path in unique}) < len(unique):
        depth += 1
    return [_read_run(folder, Path(*path.parts[-depth:]).as_posix()) for path, folder in unique.items()]


def has_file(folder: Path, kind: type[File]) -> bool:
    return (Path(folder) / kind.filename).exists()


def read_file(folder: Path, kind: type[Kind]) -> Kind:
    if not has_file(folder, kind):
        raise SRSError(f"{folder} has no {kind.filename}")
    path = Path(folder) / kind.filename
    try:
        return kind.model_validate(read_versioned_json(path, kind.newest_version))
    except ValidationError as error:
        first = error.errors()[0]
        raise SRSError(f"{path} is damaged at {'.'.join(map(str, first['loc']))}: {first['msg']}") from error


def generated_methods(folder: Path) -> list[str]:
    return order_methods(sorted(path.stem for path in (folder / "generations").glob("*.jsonl")))


def read_generations(folder: Path, method: str) -> dict[str, Row]:
    """A method's rows by their prompt's id. A base that is no method of the run is in `baselines`."""
    for path in (folder / "generations" / f"{method}.jsonl", folder / "baselines" / f"{method}.jsonl"):
        if path.exists():
            return rows_by_id(read_json_lines(path), path)
    available = ", ".join(generated_methods(folder)) or "none"
    raise SRSError(f"{folder} has no generations of {method!r}. It has: {available}")


def sample_responses(folder: Path, methods: Sequence[str], count: int) -> list[dict[str, Row]]:
    """Each method's row for `count` prompts. A hash of their ids picks those, so neither score nor order does."""
    rows = {method: read_generations(folder, method) for method in methods}
    ids = set.intersection(*map(set, rows.values())) if rows else set()
    return [{method: rows[method][id] for method in methods} for id in sorted(ids, key=digest)[:count]]


def rows_by_id(rows: Iterable[Row], source: object = "the responses to judge") -> dict[str, Row]:
    by_id: dict[str, Row] = {}
    for number, row in enumerate(rows, start=1):
        has_id = isinstance(row, Mapping) and "id" in row
        if not (has_id and isinstance(row.get("prompt"), str) and isinstance(row.get("response"), str)):
            raise SRSError(f"row {number} of {source} needs an id, and text as its prompt and response")
        if str(row["id"]) in by_id:
            raise SRSError(f"row {number} of {source} repeats the id {row['id']}")
        by_id[str(row["id"])] = row
    return by_id


def write_file(folder: Path, content: File) -> None:
    _set_aside_earlier(folder, content, f"An earlier {Path(content.filename).stem} had other settings")
    write_json(folder / content.filename, _as_json(content))


def write_fit(folder: Path, kind: type[File], **fields: Any) -> None:
    """Write a fit's metrics once the schema accepts them. They stay as given, with keys that no report reads."""
    content = {"format_version": kind.newest_version, **fields}
    kind.model_validate(content)
    _earlier_content(folder, kind)
    write_json(folder / kind.filename, content)


def write_results(folder: Path, content: schema.Results, rows: Mapping[str, list], config: str | None) -> None:
    """Write a test's files. `results.json` is moved first and written last, so it never describes other rows."""
    reason = "An earlier test had other settings"
    _set_aside_earlier(folder, content, reason)
    if not has_file(folder, schema.Results):
        set_aside(folder, ["generations", "baselines"], reason)
    if config is not None:
        write_own_file(folder, "config.yaml", config)
    for name in rows:
        subfolder = "generations" if name in content.methods else "baselines"
        write_json_lines(folder / subfolder / f"{name}.jsonl", rows[name])
    write_file(folder, content)


def write_verdicts(folder: Path, content: schema.Verdicts) -> None:
    """Verdicts under other judge settings stay beside the generations that they judged, as `judge.<digest>.json`."""
    path, is_same = folder / content.filename, False
    with suppress(SRSError):
        is_same = read_versioned_json(path, content.newest_version).get("settings") == content.settings
    if path.exists() and not is_same:
        kept = path.with_name(f"judge.{digest(path.read_bytes().hex())[:8]}.json")
        write_atomically(kept, path.read_bytes())
        log.warning("%s came from other judge settings, and is kept as %s", path, kept.name)
    write_json(path, _as_json(content))


def _as_json(content: File) -> dict[str, Any]:
    return content.model_dump(mode="json", exclude={"key"} if content.key is None else None)


def _earlier_content(folder: Path, kind: type[File]) -> dict[str, Any] | None:
    """What a write would replace. A user's own file of that name, or a newer release's, raises an error."""
    open_record(folder)
    return read_versioned_json(folder / kind.filename, kind.newest_version) if has_file(folder, kind) else None


def _set_aside_earlier(folder: Path, content: File, reason: str) -> None:
    """If the folder has this file from other settings, move it and what was made from it to `earlier/`."""
    earlier = _earlier_content(folder, type(content))
    if earlier is not None and earlier.get("key") != content.key:
        ours = [path.name for name in content.written_beside for path in own_files(folder, name)]
        set_aside(folder, [content.filename, *content.related_files, *ours], reason)


def _read_run(folder: Path, name: str) -> Run:
    if not folder.is_dir():
        raise SRSError(f"{folder} is not a folder: give the folder that a run wrote to")
    files: dict[str, Any] = {field: read_file(folder, kind) for field, kind in _KINDS.items() if has_file(folder, kind)}
    if not files:
        names = ", ".join(kind.filename for kind in _KINDS.values())
        raise SRSError(f"{folder} has nothing to report: it holds none of {names}")
    return Run(folder, name, **files)
