"""Finding and opening the files of a run's folder."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from srs_lightning.errors import SRSError, first_line
from srs_lightning.files import read_versioned_json
from srs_lightning.results import parsing
from srs_lightning.results.schema import Frontier, Grid, Judge, Pair, Results, SteerFit, Training

FORMAT_VERSION = 1
FILES = tuple(
    f"{name}.json" for name in ("results", "frontier", "judge", "sweep", "preview", "training", "steer", "agreement")
)

Record = TypeVar("Record")


@dataclass(frozen=True)
class Run:
    """Whatever one folder holds."""

    folder: Path
    name: str
    results: Results | None
    judge: Judge | None
    sweep: Grid | None
    preview: Grid | None
    training: Training | None
    agreement: list[Pair] | None
    frontier: Frontier | None
    steer: dict[str, SteerFit] | None


def read_runs(folders: Sequence[Path]) -> list[Run]:
    """Read each folder once, and name it by as much of its path as tells it from the others."""
    unique = {Path(folder).resolve(): Path(folder) for folder in folders}
    depth = 1
    while len({path.parts[-depth:] for path in unique}) < len(unique):
        depth += 1
    return [_read_run(folder, Path(*path.parts[-depth:]).as_posix()) for path, folder in unique.items()]


def read_results(folder: Path) -> Results:
    return _read(folder, "results.json", parsing.results)


def read_judge(folder: Path) -> Judge:
    return _read(folder, "judge.json", parsing.judge)


def read_sweep(folder: Path) -> Grid:
    return _read(folder, "sweep.json", parsing.sweep)


def read_preview(folder: Path) -> Grid:
    return _read(folder, "preview.json", parsing.preview)


def read_training(folder: Path) -> Training:
    return _read(folder, "training.json", parsing.training)


def read_agreement(folder: Path) -> list[Pair]:
    return _read(folder, "agreement.json", parsing.agreement)


def read_frontier(folder: Path) -> Frontier:
    return _read(folder, "frontier.json", parsing.frontier)


def read_steer(folder: Path) -> dict[str, SteerFit]:
    return _read(folder, "steer.json", parsing.steer)


def _read_run(folder: Path, name: str) -> Run:
    if not folder.is_dir():
        raise SRSError(f"{folder} is not a folder: give the folder that a run wrote to")
    present = {file for file in FILES if (folder / file).exists()}
    if not present:
        raise SRSError(f"{folder} has nothing to report: it holds none of {', '.join(FILES)}")
    return Run(
        folder,
        name,
        results=read_results(folder) if "results.json" in present else None,
        judge=read_judge(folder) if "judge.json" in present else None,
        sweep=read_sweep(folder) if "sweep.json" in present else None,
        preview=read_preview(folder) if "preview.json" in present else None,
        training=read_training(folder) if "training.json" in present else None,
        agreement=read_agreement(folder) if "agreement.json" in present else None,
        frontier=read_frontier(folder) if "frontier.json" in present else None,
        steer=read_steer(folder) if "steer.json" in present else None,
    )


def _read(folder: Path, file: str, parse: Callable[[dict[str, Any]], Record]) -> Record:
    path = Path(folder) / file
    if not path.exists():
        raise SRSError(f"{folder} has no {file}")
    content = read_versioned_json(path, FORMAT_VERSION)
    try:
        return parse(content)
    except KeyError as error:
        raise SRSError(f"{path} is damaged: an entry has no {error}") from error
    except (AttributeError, TypeError, ValueError) as error:
        raise SRSError(f"{path} is damaged: {first_line(error)}") from error
