"""`Row`, one record of a file or a data set, whatever its format."""

import json
import math
import re
from collections.abc import Iterable, Mapping
from functools import lru_cache
from typing import Any

from srs_lightning.errors import SRSError

DIALOGUE_COLUMNS = ("conversations", "conversation", "dialog", "dialogue", "chat")

# A table's cell is text, so a list or a record is written in it as JSON. But a prompt or a response may itself be a
# piece of JSON. So a cell is decoded only if it holds messages, or if it looks like what its column usually holds.
_JSON_MESSAGES = r"""\[\s*\{\s*["'](role|content|from)["']\s*:"""
_JSON_LIST = r"""\[\s*(\]\s*$|[\[{]\s*["']|["'].*["']\s*\]\s*$)"""
_JSON_PROMPT = r"""(?=\{["']).*["'](text|messages|from|role)["']\s*:.*\}\s*$"""
_JSON_IN_COLUMN = {
    **dict.fromkeys((*DIALOGUE_COLUMNS, "history", "chat_history"), _JSON_LIST),
    **dict.fromkeys(("context", "contexts", "passages", "documents"), _JSON_LIST),
    **dict.fromkeys(("prompt", "question", "chosen", "rejected"), _JSON_PROMPT),
    **dict.fromkeys(("messages", "turns", "responses", "completions", "outputs", "token_ids"), r"\["),
    **dict.fromkeys(("body", "params"), r"""\{["']"""),
}


@lru_cache(maxsize=1024)
def column_key(name: str) -> str:
    """A column's name in a form that is the same for `Human Ref A`, ` human-ref-a` and `human_ref_A`."""
    return re.sub(r"[\s_-]+", "_", name.strip().casefold())


class Row:
    """A record whose cells are looked up by `column_key`.

    Args:
        cells: The cells, by their names as written.
        where: The file and line, for error messages.
        header: The names of the columns, if the source may repeat one.
        is_plain_text: Whether it is from a CSV, TSV or text file, in which every cell is text.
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
        """The value of a column, or at a dotted path such as `prompt.text` or `turns.1`. A missing value is None."""
        if key not in self and "." in key:
            return self._at_path(key)
        value = self.raw(key)
        if isinstance(value, float) and math.isnan(value):  # pandas' missing value
            return None
        if self.is_plain_text and isinstance(value, str):
            patterns = (_JSON_MESSAGES, _JSON_IN_COLUMN.get(key, _JSON_MESSAGES))
            if any(re.match(pattern, value.lstrip(), re.DOTALL) for pattern in patterns):
                return decoded_json(value, key)
        return value

    def get(self, key: str) -> Any:
        return self[key] if key in self._names else None

    def raw(self, key: str) -> Any:
        """A cell as the file has it."""
        if key not in self:
            raise SRSError(f"no column {key!r} among {self.names}")
        if (name := self._names[key]) is None:
            raise SRSError(f"more than one column is named {key!r}")
        return self.cells[name]

    @property
    def columns(self) -> Mapping[str, Any]:
        """The cells to pass to a reward. A CSV's are stripped, and its unnamed or duplicate columns are left out."""
        if not self.is_plain_text:
            return self.cells
        return {name.strip(): self.cells[name].strip() for name in self._names.values() if name and name.strip()}

    @property
    def names(self) -> str:
        return f"{list(self._names)!r:.300}"

    def _at_path(self, path: str) -> Any:
        outer, _, last = path.rpartition(".")
        value = self[outer]
        if isinstance(value, str) and value.lstrip().startswith(("[", "{")):
            value = decoded_json(value, outer)
        if isinstance(value, dict):
            return Row(value)[last]
        if isinstance(value, list) and last.isdecimal() and int(last) < len(value):
            return value[int(last)]
        if value in (None, "", []):
            return None
        raise SRSError(f"{outer!r} has no part {last!r}: it is {value!r:.80}")


def decoded_json(text: str, key: str) -> Any:
    try:
        return json.loads(text)
    except (ValueError, RecursionError) as error:
        raise SRSError(f"{key!r} holds a list or a record that is not valid JSON: {text!r:.80}") from error
