"""Results on disk, batch by batch, so that no rank and no restart computes one twice."""

import json
import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from srs_lightning.files import digest, write_atomically
from srs_lightning.ranks import Task, Team

log = logging.getLogger(__name__)

Item = TypeVar("Item")


class Journal:
    """JSON values by key, in a folder that is named for whatever else determines them."""

    def __init__(self, folder: Path, team: Team, batch_size: int) -> None:
        self._folder, self._team, self._batch_size = folder, team, batch_size
        self._values: dict[str, Any] = {}
        self._read: set[Path] = set()

    def complete(self, items: Mapping[str, Item], compute: Callable[[list[Item]], list], label: str) -> dict[str, Any]:
        """The value of each item. The ranks share those that are missing, in batches of neighbours."""
        keys = list(items)
        size = max(1, min(self._batch_size, -(-len(keys) // self._team.size)))
        batches = [keys[start : start + size] for start in range(0, len(keys), size)]

        def do(batch: list[str]) -> None:
            missing = self._missing(batch)
            values = dict(zip(missing, compute([items[key] for key in missing]), strict=True))
            write_atomically(self._folder / f"{digest(missing)}.json", json.dumps(values))

        def is_done(batch: list[str]) -> bool:
            return not self._missing(batch)

        tasks = [
            Task(self._folder / ".locks" / digest(batch), partial(is_done, batch), partial(do, batch), len(batch))
            for batch in batches
        ]
        self._team.finish(tasks, label, "prompt")
        self._missing(keys)
        return {key: self._values[key] for key in keys}

    def _missing(self, keys: list[str]) -> list[str]:
        if any(key not in self._values for key in keys):
            for path in sorted(set(self._folder.glob("*.json")) - self._read):
                try:
                    self._values = json.loads(path.read_bytes()) | self._values
                    self._read.add(path)
                except (ValueError, TypeError, FileNotFoundError):
                    log.warning("%s is damaged, and its work is done again", path)
                    path.unlink(missing_ok=True)
        return [key for key in keys if key not in self._values]
