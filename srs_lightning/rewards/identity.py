"""Naming a reward by all that determines its scores."""

import inspect
import uuid
from functools import partial
from pathlib import Path
from typing import Any

from srs_lightning.files import digest

_THIS_PROCESS = uuid.uuid4().hex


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
    return [source_digest(type(value)), _described(value)] if callable(value) else _described(value)


def _described(value: Any) -> str:
    """An address may recur in another process, where it means another object."""
    return repr(value).replace(" at 0x", f" in {_THIS_PROCESS} at 0x")


def source_digest(code: Any) -> str:
    """Covers the whole file of a user's code, since the helpers beside it matter too. Our own goes by name."""
    if code.__module__.startswith("srs_lightning."):
        return code.__qualname__
    try:
        return digest(code.__qualname__, Path(inspect.getfile(code)).read_bytes().hex(), inspect.getsource(code))
    except (OSError, TypeError):
        return f"{code!r} in {_THIS_PROCESS} at {id(code)}"
