"""Turning a typed function into a subcommand."""

import functools
import inspect
import re
from collections.abc import Callable
from copy import copy
from typing import Any, NoReturn

from docstring_parser import parse as parse_docstring
from jsonargparse import ArgumentParser

from srs_lightning.cli.key_types import takes_null, what_it_takes
from srs_lightning.cli.messages import lift_library_logs
from srs_lightning.errors import SRSError

# Where a key has several types, the parser lists why a value is none of them. Most lines only name a type.
_OTHER_REASON = re.compile(r"^\s*- (?!Expected a)(.*?)(?=^\s*(?:- Expected a|Given value))", re.MULTILINE | re.DOTALL)


class ShortErrors(ArgumentParser):
    """Says what is wrong without first printing a hundred lines of usage."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        cause: BaseException | None = ex
        while cause is not None and not isinstance(cause, SRSError):
            cause = cause.__cause__
        raise SRSError(_on_one_line(str(cause or self._in_plain_words(message)))[:600]) from None

    def parse_args(self, *arguments: Any, **options: Any) -> Any:
        try:
            config = super().parse_args(*arguments, **options)
        except UnicodeDecodeError:
            raise SRSError("a file that stands for one section of the config must be saved as UTF-8") from None
        for key, (hint, default) in self._keys().items():  # the parser lets a null through, whatever the type
            if key in config and config[key] is None and default is not None and not takes_null(hint):
                if default:
                    raise SRSError(f"{what_it_takes(key, hint)}, but has no value. Leave it out for its default")
                config[key] = copy(default)
        return config

    def instantiate(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().instantiate(*arguments, **options)
        except ValueError as error:  # what a class_path's constructor raised survives only as text
            if "Union subtypes" in str(error) and (reason := _OTHER_REASON.search(str(error))):
                raise SRSError(_on_one_line(reason[1])) from error
            raise

    def _keys(self) -> dict[str, tuple[Any, Any]]:
        """The type and the default of each."""
        return {each.dest: (each._typehint, each.default) for each in self._actions if hasattr(each, "_typehint")}

    def _in_plain_words(self, message: str) -> str:
        keys = [key for key in re.findall(r'Parser key "([\w.]+)"', message) if key in self._keys()]
        given = re.findall(r"(?:Given|Got) value: (.*)", message)
        if not keys or not given:
            return message
        if reason := _OTHER_REASON.search(message):
            return f"{keys[0]}: {reason[1]}"
        return f"{what_it_takes(keys[0], self._keys()[keys[0]][0])}, but is {given[-1]:.200}"


def _on_one_line(message: str) -> str:
    return re.sub(r"\s*\n\s*", " ", message.strip())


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
