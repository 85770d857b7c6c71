"""Writing configs, reports and figures into a folder that may also hold the user's files, which are never replaced.

The folder's `.written` lists a digest of each file that we wrote there. A file that is not listed is the user's: they
wrote it, or they edited ours.
"""

import hashlib
import logging
from pathlib import Path

from srs_lightning.errors import SRSError
from srs_lightning.files import write_atomically

log = logging.getLogger(__name__)

_RECORD = ".written"

# Earlier releases kept no record. These files show that one of them used the folder, by the text that they hold.
_SIGNS_OF_USE = {
    **{f"{name}.json": b'"format_version"' for name in ("results", "training", "steer", "sweep", "frontier")},
    "report.html": b"srs-lightning report",
}
# These are the files that they wrote there, and how each one began.
_UNRECORDED = {
    **dict.fromkeys(["config.yaml", "chosen.yaml", "checkpoints/config.yaml"], b"seed_everything:"),
    **dict.fromkeys(["report.html", "table.md", "table.csv", "table.tex", "frontier.png"], b""),
}


def write_own_file(folder: Path, name: str, content: str | bytes) -> Path:
    """Write `folder/name`, and return the path. If a user's `config.yaml` is there, ours becomes `config.srs.yaml`."""
    content = content.encode() if isinstance(content, str) else content
    record = open_record(folder)
    wanted = path = folder / name
    while path.exists() and not _is_listed(path, record):
        path = path.with_suffix(f".srs{path.suffix}")
    if path != wanted:
        log.warning("%s is yours and stays as it is. The new one is %s", wanted, path.name)
    # The entry is written first, so that a kill leaves no file of ours unlisted.
    if (entry := _entry(path, content)) not in record:
        _append(folder, [entry])
    write_atomically(path, content)
    return path


def own_files(folder: Path, name: str) -> list[Path]:
    """What we wrote for `name` and nobody has edited since. The name may hold wildcards, as "figures/*.pdf" does."""
    record, path = _read_record(folder), Path(name)
    matches = {*folder.glob(name), *folder.glob(str(path.with_suffix(f".srs*{path.suffix}")))}
    return sorted(path for path in matches if _is_listed(path, record))


def open_record(folder: Path) -> set[str]:
    """Begin the record if there is none. Call it before a run's first file is written, or that looks like an old run.

    We cannot tell whether an earlier release's files were edited, so they are copied before they count as ours.
    """
    if not (folder / _RECORD).exists():
        earlier = _files_of_an_earlier_release(folder)
        for name, content in earlier.items():
            write_atomically(folder / "before-upgrade" / name, content)
        _append(folder, [_entry(folder / name, content) for name, content in earlier.items()])
    return _read_record(folder)


def _files_of_an_earlier_release(folder: Path) -> dict[str, bytes]:
    def read(name: str) -> bytes:
        return (folder / name).read_bytes() if (folder / name).is_file() else b""

    if not any(sign in read(name) for name, sign in _SIGNS_OF_USE.items()):
        return {}
    return {name: text for name, start in _UNRECORDED.items() if (text := read(name)) and text.startswith(start)}


def _read_record(folder: Path) -> set[str]:
    path = folder / _RECORD
    return set(path.read_text().split()) if path.exists() else set()


def _append(folder: Path, entries: list[str]) -> None:
    """Appending loses no entry when `srs report` and a run write at once."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        with (folder / _RECORD).open("a") as file:
            file.writelines(f"{entry}\n" for entry in entries)
    except OSError as error:
        raise SRSError(f"cannot write to {folder}: {error.strerror}. Finished work is kept") from error


def _is_listed(path: Path, record: set[str]) -> bool:
    return path.is_file() and _entry(path, path.read_bytes()) in record


def _entry(path: Path, content: bytes) -> str:
    return hashlib.sha256(path.name.encode() + content).hexdigest()[:16]
