"""A disk cache of JSON values. It is written batch by batch, so a killed run loses only the batch in hand."""

import json
import logging
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from srs_lightning.files import digest, write_atomically
from srs_lightning.progress import progress_bar

log = logging.getLogger(__name__)


class DiskCache:
    """Holds values by key. Several ranks and runs may share the folder, which is read once.

    Args:
        folder: Named for all that determines the values besides their keys. With None they are kept in memory alone.
        batch_size: How many values are computed and written together.
    """

    def __init__(self, folder: Path | None, batch_size: int) -> None:
        self.folder, self._batch_size = folder, batch_size
        self._values: dict[str, Any] = {}
        for path in sorted(folder.glob("*.json"), reverse=True) if folder else ():
            try:
                self._values |= json.loads(path.read_bytes())
            except (ValueError, TypeError, FileNotFoundError):  # another rank may have found it damaged first
                log.warning("%s is damaged, and its work is done again", path)
                path.unlink(missing_ok=True)

    def get(
        self, items: Mapping[str, Any], compute: Callable[[list], list], label: str | None, unit: str
    ) -> dict[str, Any]:
        """Each item's value. `compute` gets the missing items in their order. A `label` gives a progress bar."""
        missing = [key for key in items if key not in self._values]
        with progress_bar(label or "", len(items), unit, len(items) - len(missing), not (label and missing)) as bar:
            for start in range(0, len(missing), self._batch_size):
                keys = missing[start : start + self._batch_size]
                text = json.dumps(dict(zip(keys, compute([items[key] for key in keys]), strict=True)))
                if self.folder:
                    write_atomically(self.folder / f"{digest(keys)}.json", text)
                self._values |= json.loads(text)  # so that a new value has the types of a stored one
                bar.update(len(keys))
        return {key: self._values[key] for key in items}
