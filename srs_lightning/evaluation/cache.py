"""Results on disk, batch by batch, so that no rank and no restart computes one twice."""

import json
import logging
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import digest, write_atomically

log = logging.getLogger(__name__)

Item = TypeVar("Item")


class DiskCache:
    """JSON values by key, in a folder that is named for whatever else determines them."""

    def __init__(self, folder: Path, ranks: Ranks, batch_size: int) -> None:
        self._folder, self._ranks, self._batch_size = folder, ranks, batch_size

    def complete(
        self, items: Mapping[str, Item], compute: Callable[[list[Item]], list], label: str, unit: str = "prompt"
    ) -> dict[str, Any]:
        """The value of each item. The ranks share those that are missing in batches, so list the costliest first."""
        values = self._ranks.on_rank_zero(lambda: {key: value for key, value in self._read().items() if key in items})
        missing = [key for key in items if key not in values]
        size = max(1, min(self._batch_size, -(-len(missing) // self._ranks.size)))
        batches = [missing[start : start + size] for start in range(0, len(missing), size)]

        def record(batch: list[str]) -> str:
            text = json.dumps(dict(zip(batch, compute([items[key] for key in batch]), strict=True)))
            write_atomically(self._folder / f"{digest(batch)}.json", text)
            return text

        jobs = [partial(record, batch) for batch in batches]
        for text in self._ranks.share(jobs, list(map(len, batches)), label, unit, done=len(values)):
            values |= json.loads(text)
        return {key: values[key] for key in items}

    def _read(self) -> dict[str, Any]:
        values: dict[str, Any] = {}
        for path in sorted(self._folder.glob("*.json"), reverse=True):
            try:
                values |= json.loads(path.read_bytes())
            except (ValueError, TypeError):
                log.warning("%s is damaged, and its work is done again", path)
                path.unlink(missing_ok=True)
        return values
