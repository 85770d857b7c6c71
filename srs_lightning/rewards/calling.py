"""Calling a user's function with the arguments that it takes, whether or not it is async."""

import asyncio
import inspect
import os
import threading
from collections.abc import Awaitable, Callable, Mapping
from functools import cache, partial
from typing import Any


class Parameters:
    """What a function's signature asks for.

    Attributes:
        positional: The names of those that can be given by position, in order.
        named: Those that can be given by keyword.
        required: The names of those of `named` that have no default.
        has_kwargs: Whether it has `**kwargs`.
    """

    def __init__(self, function: Callable) -> None:
        try:
            parameters = list(inspect.signature(_decorated(function)).parameters.values())
        except (TypeError, ValueError):  # compiled code may have no signature
            parameters = []
        self.positional = [p.name for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)]
        self.named = {p.name: p for p in parameters if p.kind in (p.POSITIONAL_OR_KEYWORD, p.KEYWORD_ONLY)}
        self.required = [name for name, p in self.named.items() if p.default is p.empty]
        self.has_kwargs = any(p.kind is p.VAR_KEYWORD for p in parameters)
        self._has_args = any(p.kind is p.VAR_POSITIONAL for p in parameters)

    @property
    def follow_trl(self) -> bool:
        """Whether it uses TRL's names, or could not be called with two lists by position."""
        if self.positional[1:2] == ["completions"] and len(self.required) == 2 and not self.has_kwargs:
            return False  # TRL could not call it without **kwargs, so it takes prompts and responses by position
        if "completions" in self.named or "completion_ids" in self.required:
            return True
        return self.has_kwargs and len(self.positional) < 2 and not self._has_args

    def takes(self, name: str) -> bool:
        return self.has_kwargs or name in self.named

    def among(self, offered: Mapping[str, Any]) -> dict[str, Any]:
        """Those of the offered keyword arguments that the function takes."""
        return {name: value for name, value in offered.items() if self.takes(name)}


def _decorated(function: Callable) -> Callable:
    """The function inside a decorator that passes on `*args, **kwargs` and left out `functools.wraps`."""
    if not inspect.isfunction(function) or function.__code__.co_argcount or hasattr(function, "__wrapped__"):
        return function
    inner = list(filter(inspect.isfunction, inspect.getclosurevars(function).nonlocals.values()))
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
