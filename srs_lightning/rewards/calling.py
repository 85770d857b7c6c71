"""Calling a user's function with the arguments that it takes, whether or not it is async."""

import asyncio
import inspect
import os
import threading
from collections.abc import Awaitable, Callable, Mapping
from functools import cache, partial
from typing import Any

_Kind = inspect.Parameter


class Parameters:
    """What a function's signature asks for.

    Attributes:
        positional: The names of those that can be given by position, in order.
        named: Those that can be given by keyword.
        required: The names of those of `named` that have no default.
        takes_any: Whether it has `**kwargs`.
    """

    def __init__(self, function: Callable) -> None:
        try:
            found = list(inspect.signature(_decorated(function)).parameters.values())
        except (TypeError, ValueError):  # compiled code may have no signature
            found = []
        self.positional = [p.name for p in found if p.kind in (_Kind.POSITIONAL_ONLY, _Kind.POSITIONAL_OR_KEYWORD)]
        self.named = {p.name: p for p in found if p.kind in (_Kind.POSITIONAL_OR_KEYWORD, _Kind.KEYWORD_ONLY)}
        self.required = [name for name, parameter in self.named.items() if parameter.default is _Kind.empty]
        self.takes_any = any(p.kind is _Kind.VAR_KEYWORD for p in found)
        self._takes_many = any(p.kind is _Kind.VAR_POSITIONAL for p in found)

    @property
    def follow_trl(self) -> bool:
        """Whether it uses TRL's names, or could not be called with two lists by position."""
        if self.positional[1:2] == ["completions"] and len(self.required) == 2 and not self.takes_any:
            return False  # TRL could not call it without **kwargs, so it is our kind under other names
        if "completions" in self.named or "completion_ids" in self.required:
            return True
        return self.takes_any and len(self.positional) < 2 and not self._takes_many

    def takes(self, name: str) -> bool:
        return self.takes_any or name in self.named

    def among(self, offered: Mapping[str, Any]) -> dict[str, Any]:
        return {name: value for name, value in offered.items() if self.takes(name)}


def _decorated(function: Callable) -> Callable:
    """The function inside a decorator that passes on `*args, **kwargs` and left out `functools.wraps`."""
    if not inspect.isfunction(function) or function.__code__.co_argcount or hasattr(function, "__wrapped__"):
        return function
    inner = [each for each in inspect.getclosurevars(function).nonlocals.values() if inspect.isfunction(each)]
    passes_on = function.__code__.co_flags & inspect.CO_VARARGS and function.__code__.co_flags & inspect.CO_VARKEYWORDS
    return _decorated(inner[0]) if passes_on and len(inner) == 1 and inner[0] is not function else function


def name_of(function: Any) -> str:
    while isinstance(function, partial):
        function = function.func
    return getattr(function, "__name__", type(function).__name__)


def awaited(result: Any) -> Any:
    """`result`, after waiting for it if the function was async."""
    if not inspect.isawaitable(result):
        return result

    async def wait(pending: Awaitable) -> Any:
        return await pending

    return asyncio.run_coroutine_threadsafe(wait(result), _loop(os.getpid())).result()


@cache
def _loop(process: int) -> asyncio.AbstractEventLoop:
    """The process's event loop for async rewards.

    All calls share it, since an HTTP client stays bound to its first loop. It has a thread of its own, since a notebook
    already runs a loop in the main one.
    """
    loop = asyncio.new_event_loop()
    threading.Thread(target=loop.run_forever, name=f"rewards of {process}", daemon=True).start()
    return loop
