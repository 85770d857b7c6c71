"""Naming a reward by all that determines its scores."""

import inspect
import re
import uuid
from collections.abc import Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any

from srs_lightning.files import digest

_THIS_PROCESS = uuid.uuid4().hex
_COLUMNS = re.compile(rb"\.columns\b")


class Identified:
    def identity(self) -> Any:
        """All that determines the scores, as JSON values. Stored scores are reused only while it stays the same."""
        return [source_digest(type(self)), {k: plain(v) for k, v in vars(self).items() if not k.startswith("_")}]


def plain(value: Any) -> Any:
    """A JSON value that changes when `value` does. One that cannot be seen into differs from run to run."""
    if isinstance(value, Identified):
        return value.identity()
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, str | int | float | None):
        return value
    if inspect.isfunction(value):
        captured = [cell.cell_contents for cell in value.__closure__ or ()]
        return [source_digest(value), _described([captured, value.__defaults__, value.__kwdefaults__])]
    if isinstance(value, partial):
        return plain([value.func, value.args, sorted(value.keywords.items())])
    if callable(value):
        return [source_digest(type(value)), _described(vars(value) if _is_only_settings(value) else value)]
    return _described(value)


def columns_digest(columns: Mapping[str, Any]) -> str:
    return digest(sorted((name, _comparable(value)) for name, value in columns.items()))


def mentions_columns(code: Any) -> bool:
    """Whether a user's code may read `Prompt.columns`. Scores of code that cannot are kept when a column changes."""
    while isinstance(code, partial):
        code = code.func
    for part in [inspect.unwrap(code)] if inspect.isroutine(code) else type(code).__mro__:
        with suppress(OSError, TypeError):
            if not part.__module__.startswith("srs_lightning.") and _COLUMNS.search(_source_file(part)):
                return True
    return False


def _comparable(value: Any) -> Any:
    if hasattr(value, "tolist"):  # the repr of a long array leaves out its middle
        return _comparable(value.tolist())
    if isinstance(value, Mapping):
        return {str(key): _comparable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_comparable(item) for item in value]
    return value if isinstance(value, str | int | float | None) else _described(value)


def _is_only_settings(value: Any) -> bool:
    """Whether an object that does not describe itself holds only numbers and texts, as TRL's penalties do."""
    if type(value).__repr__ is not object.__repr__ or hasattr(value, "__slots__") or not hasattr(value, "__dict__"):
        return False
    return all(isinstance(each, str | int | float | None) for each in vars(value).values())


def _source_file(code: Any) -> bytes:
    return Path(inspect.getfile(code)).read_bytes()


def _described(value: Any) -> str:
    """An address may recur in another process, where it means another object."""
    return repr(value).replace(" at 0x", f" in {_THIS_PROCESS} at 0x")


def source_digest(code: Any) -> str:
    """Covers the whole file of a user's code, since the helpers beside it matter too. Our own goes by name."""
    if code.__module__.startswith("srs_lightning."):
        return code.__qualname__
    try:
        return digest(code.__qualname__, _source_file(code).hex(), inspect.getsource(code))
    except (OSError, TypeError):
        return f"{code!r} in {_THIS_PROCESS} at {id(code)}"
