"""`Row`, one record from any file format, with column lookup that ignores case and spacing."""

import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from srs_lightning.errors import SRSError


@lru_cache(maxsize=1024)
def column_key(name: str) -> str:
    """The same for `Human Ref A`, ` human-ref-a` and `human_ref_A`."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


class Row:
    """Cells by column key.

    Attributes:
        cells: The cells by their names as written.
        where: The file and line, for messages.
        is_plain_text: Whether it is from CSV, TSV or text, where cells may be padded and lists are written as JSON.
    """

    def __init__(
        self, cells: Mapping[str, Any], where: str = "", *, header: Iterable[str] = (), is_plain_text: bool = False
    ) -> None:
        self.cells, self.where, self.is_plain_text = cells, where, is_plain_text
        self._names: dict[str, str | None] = {}  # from a key to its name as written, or None if two names have that key
        for name in header or cells:
            key = column_key(name)
            self._names[key] = None if key in self._names else name

    def __contains__(self, key: str) -> bool:
        return key in self._names

    def __getitem__(self, key: str) -> Any:
        if key not in self._names:
            raise SRSError(f"no column {key!r} among {self.names}")
        if (name := self._names[key]) is None:
            raise SRSError(f"more than one column is named {key!r}")
        return self.cells[name]

    def get(self, key: str) -> Any:
        return self[key] if key in self._names else None

    @property
    def columns(self) -> Mapping[str, Any]:
        """The cells to pass to a reward. A CSV's are stripped, and its unnamed or duplicate columns are left out."""
        if not self.is_plain_text:
            return self.cells
        return {name.strip(): self.cells[name].strip() for name in self._names.values() if name and name.strip()}

    @property
    def names(self) -> str:
        return f"{list(self._names)!r:.300}"
