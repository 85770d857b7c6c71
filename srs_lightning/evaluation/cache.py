"""A disk cache of JSON values, written batch by batch, so that no rank and no restart computes one twice."""

import json
import logging
from collections.abc import Callable, Mapping
from functools import cached_property, partial
from pathlib import Path
from typing import Any, TypeVar

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import digest, write_atomically
from srs_lightning.progress import progress_bar

log = logging.getLogger(__name__)

Item = TypeVar("Item")


class DiskCache:
    """Values by key, in a folder that is named for whatever else determines them. The folder is read once.

    Without a folder the values are kept in memory alone, for work that a later command must not reuse.
    """

    def __init__(self, folder: Path | None, ranks: Ranks, batch_size: int) -> None:
        self._folder, self._ranks, self._batch_size = folder, ranks, batch_size
        self._own: dict[str, Any] = {}

    @property
    def is_on_disk(self) -> bool:
        return self._folder is not None

    def complete(
        self, items: Mapping[str, Item], compute: Callable[[list[Item]], list], label: str, unit: str = "prompt"
    ) -> dict[str, Any]:
        """Each item's value, on every rank. The ranks share out the missing ones, so list the costliest first."""
        # What a rank computed alone is sent, since a network file system may be slow to show it to the others.
        known = self._values if self._ranks.rank == 0 else self._own
        values: dict[str, Any] = {}
        for share in self._ranks.gather({key: known[key] for key in items if key in known}):
            values |= share
        batches = self._batches([key for key in items if key not in values], self._ranks.size)
        jobs = [partial(self._record, {key: items[key] for key in batch}, compute) for batch in batches]
        for computed in self._ranks.share(jobs, list(map(len, batches)), label, unit, done=len(values)):
            values |= computed
        if self._ranks.rank == 0:
            known.update(values)
        return {key: values[key] for key in items}

    def complete_alone(
        self, items: Mapping[str, Item], compute: Callable[[list[Item]], list], label: str, unit: str
    ) -> dict[str, Any]:
        """The same for items that only this rank has. It waits for no other."""
        missing = [key for key in items if key not in self._values]
        batches = self._batches(missing, 1)
        with progress_bar(label, len(missing), unit, disable=self._ranks.rank > 0 or len(batches) < 2) as bar:
            for batch in batches:
                self._values.update(self._record({key: items[key] for key in batch}, compute))
                bar.update(len(batch))
        values = {key: self._values[key] for key in items}
        self._own |= values
        return values

    def _batches(self, keys: list[str], ranks: int) -> list[list[str]]:
        size = max(1, min(self._batch_size, -(-len(keys) // ranks)))
        return [keys[start : start + size] for start in range(0, len(keys), size)]

    def _record(self, batch: dict[str, Item], compute: Callable[[list[Item]], list]) -> dict[str, Any]:
        text = json.dumps(dict(zip(batch, compute(list(batch.values())), strict=True)))
        if self._folder is not None:
            write_atomically(self._folder / f"{digest(list(batch))}.json", text)
        return json.loads(text)  # so that a new value has the types of a stored one

    @cached_property
    def _values(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for path in sorted(self._folder.glob("*.json"), reverse=True) if self._folder else ():
            try:
                values |= json.loads(path.read_bytes())
            except (ValueError, TypeError, FileNotFoundError):  # another rank may have found it damaged first
                log.warning("%s is damaged, and its work is done again", path)
                path.unlink(missing_ok=True)
        return values
