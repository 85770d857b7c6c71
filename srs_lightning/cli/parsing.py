"""Turning a typed function into a subcommand."""

import functools
import inspect
import re
from collections.abc import Callable
from typing import NoReturn

from docstring_parser import parse as parse_docstring
from jsonargparse import ArgumentParser

from srs_lightning.cli.messages import lift_library_logs
from srs_lightning.errors import SRSError


class ShortErrors(ArgumentParser):
    """Says what is wrong without first printing a hundred lines of usage."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        cause: BaseException | None = ex
        while cause is not None and not isinstance(cause, SRSError):
            cause = cause.__cause__
        raise SRSError(str(cause or re.sub(r"\s*\n\s*", " ", message))[:600]) from None


def command(*positional: str) -> Callable[[Callable[..., None]], Callable[[list[str]], None]]:
    """The function's parameters become options, with its docstring as their help. A bool becomes a switch."""

    def decorate(function: Callable[..., None]) -> Callable[[list[str]], None]:
        @functools.wraps(function)
        def run(arguments: list[str]) -> None:
            docs = parse_docstring(function.__doc__ or "")
            helps = {entry.arg_name: entry.description for entry in docs.params}
            parser = ShortErrors(prog=f"srs {function.__name__.replace('_', '-')}", description=docs.short_description)
            parameters = inspect.signature(function).parameters
            switches = {name for name, parameter in parameters.items() if parameter.annotation is bool}
            for name in positional:
                count = "+" if parameters[name].annotation == list[str] else "?"
                parser.add_argument(name, nargs=count, help=helps[name])
            parser.add_function_arguments(function, skip={*switches, *positional}, as_group=False)
            for name in sorted(switches):
                parser.add_argument(f"--{name}", action="store_true", help=helps[name])
            values = parser.instantiate(parser.parse_args(arguments))
            function(**{name: values.get(name) for name in parameters})

        return run

    return decorate


def quiet_libraries() -> None:
    """Their progress bars for loading and saving weights would bury ours."""
    from transformers.utils import logging

    logging.disable_progress_bar()
    lift_library_logs()
