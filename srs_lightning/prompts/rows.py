"""A row of any format: cells that are found by name, whatever its case or spacing, and the place it came from."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

from srs_lightning.errors import SRSError

_REPEATED = object()


@lru_cache(maxsize=1024)
def column_key(name: str) -> str:
    """The same for `Human Ref A`, ` human-ref-a` and `human_ref_A`."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


@dataclass(frozen=True)
class Columns:
    """The column keys that a reader looks for.

    Attributes:
        prompt: Those that can hold the prompt. One of them marks a table's header.
        others: The rest. Columnar formats load no column beyond these two sets.
    """

    prompt: frozenset[str]
    others: frozenset[str]

    def __contains__(self, name: str) -> bool:
        return column_key(name) in self.prompt or column_key(name) in self.others


class Row:
    """Cells by column key.

    Attributes:
        where: The file and line, for messages.
        is_plain_text: Whether the format has only text cells, in which padding means nothing and lists are spelt out.
    """

    def __init__(self, cells: Iterable[tuple[str, Any]], where: str, *, is_plain_text: bool = False) -> None:
        self.where = where
        self.is_plain_text = is_plain_text
        self._cells: dict[str, Any] = {}
        for name, value in cells:
            key = column_key(name)
            self._cells[key] = _REPEATED if key in self._cells else value

    def __contains__(self, key: str) -> bool:
        return key in self._cells

    def __getitem__(self, key: str) -> Any:
        if key not in self._cells:
            raise SRSError(f"no column {key!r} among {self.names}")
        if self._cells[key] is _REPEATED:
            raise SRSError(f"more than one column is named {key!r}")
        return self._cells[key]

    def get(self, key: str) -> Any:
        return self[key] if key in self._cells else None

    @property
    def names(self) -> str:
        return f"{list(self._cells)!r:.300}"
