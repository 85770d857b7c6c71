"""The parser of every command, and turning a typed function into a subcommand."""

import argparse
import functools
import inspect
import re
from collections.abc import Callable, Collection, Iterable
from copy import copy
from types import NoneType
from typing import Any, NoReturn, get_args

from docstring_parser import parse as parse_docstring
from jsonargparse import ArgumentParser

from srs_lightning.cli.messages import lift_library_logs
from srs_lightning.errors import SRSError, srs_error_behind

# Where a key has several types, the parser lists why a value is none of them. Most lines only name a type.
_OTHER_REASON = re.compile(r"^\s*- (?!Expected a)(.*?)(?=^\s*(?:- Expected a|Given value))", re.MULTILINE | re.DOTALL)
_MODULE = re.compile(r"\w+\.")

TEXT_OPTIONS = {
    "avoid": "Phrases to avoid: a file, or a list such as '[delve, as an AI]'. Each use takes 1 off the reward.",
    "avoid_pattern": "A regular expression to avoid. Each match takes 1 off the reward.",
    "avoid_pattern_file": "A file with such an expression on each line.",
}
"""The options whose values are never read as YAML, with their help."""


class Parser(ArgumentParser):
    """Raises an SRSError of one line for bad input, where jsonargparse would print a hundred lines of usage."""

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        reason = srs_error_behind(ex) or self._shortened(message)
        raise SRSError(_on_one_line(str(reason))[:600]) from None

    def parse_args(self, arguments: Any, *rest: Any, **options: Any) -> Any:  # type: ignore[override]
        self.texts: dict[str, list[str]] = {}  # the values of each text flag so far
        # A text may begin with a dash, which argparse accepts only in the form --flag=text.
        arguments = join_values(arguments, [f"--{name}" for name in TEXT_OPTIONS])
        try:
            config = super().parse_args(arguments, *rest, **options)
        except RecursionError:
            raise SRSError("a config includes itself") from None
        except UnicodeDecodeError:
            raise SRSError("a file that stands for one section of the config must be saved as UTF-8") from None
        for key, action in self.typed_keys().items():  # the parser lets a null through, whatever the type
            is_optional = action.default is None or NoneType in get_args(action._typehint)
            if key in config and config[key] is None and not is_optional:
                if action.default:
                    raise SRSError(f"{self._what_it_takes(key)}, but has no value. Leave it out for its default")
                config[key] = copy(action.default)  # such as an empty list
        return config

    def instantiate(self, *arguments: Any, **options: Any) -> Any:
        try:
            return super().instantiate(*arguments, **options)
        except ValueError as error:  # what a class_path's constructor raised survives only as text
            if "Union subtypes" in str(error) and (reason := _OTHER_REASON.search(str(error))):
                raise SRSError(_on_one_line(reason[1])) from error
            raise

    def typed_keys(self) -> dict[str, Any]:
        """The argparse action of each key that has a type hint."""
        return {action.dest: action for action in self._actions if hasattr(action, "_typehint")}

    def _what_it_takes(self, key: str) -> str:
        hint = inspect.formatannotation(self.typed_keys()[key]._typehint)
        return f"{key} takes {_MODULE.sub('', hint)}"

    def _shortened(self, message: str) -> str:
        """The parser's account of a bad value runs to many lines. This names the key, and its type or the reason."""
        keys = [key for key in re.findall(r'Parser key "([\w.]+)"', message) if key in self.typed_keys()]
        given = re.findall(r"(?:Given|Got) value: (.*)", message)
        if not keys or not given:
            return message
        if reason := _OTHER_REASON.search(message.rpartition("Errors:")[2]):  # the innermost list
            return f"{keys[0]}: {reason[1]}"
        return f"{self._what_it_takes(keys[0])}, but is {given[-1]:.200}"


class _TextAction(argparse.Action):
    """Keeps a value as it was typed. The first such flag replaces a config's value, and later ones add to it."""

    def __call__(self, parser: Any, namespace: Any, value: Any, option_string: str | None = None) -> None:
        from srs_lightning.rewards.wishes import typed_phrases  # `srs report` need not wait for torch

        if not value:
            raise SRSError(f"{option_string} needs a value")
        if value == "null" and self.dest != "avoid_pattern":  # null turns a config's value off, but may be a pattern
            namespace[self.dest] = None
            return
        texts = parser.texts[self.dest] = [*parser.texts.get(self.dest, []), value]
        if len(texts) == 1:
            namespace[self.dest] = value
        elif self.dest == "avoid":  # each text is a list or a file of phrases
            namespace[self.dest] = [phrase for text in texts for phrase in typed_phrases(text)]
        else:
            namespace[self.dest] = texts


def add_text_options(parser: ArgumentParser) -> None:
    for name, text in TEXT_OPTIONS.items():
        parser.add_argument(f"--{name}", action=_TextAction, metavar="TEXT", help=f"{text} The flag may be repeated.")


def join_values(arguments: Iterable[str], flags: Collection[str]) -> list[str]:
    """The arguments, with each of these flags and its value as the one word `--flag=value`."""
    words = iter(arguments)
    return [f"{word}={next(words, '')}" if word in flags else word for word in words]


def _on_one_line(message: str) -> str:
    return re.sub(r"\s*\n\s*", " ", message.strip())


def command(*positional: str) -> Callable[[Callable[..., None]], Callable[[list[str]], None]]:
    """Make a function a subcommand. Its parameters become options, a bool a switch, and its docstring their help."""

    def decorate(function: Callable[..., None]) -> Callable[[list[str]], None]:
        @functools.wraps(function)
        def run(arguments: list[str]) -> None:
            docs = parse_docstring(function.__doc__ or "")
            helps = {entry.arg_name: entry.description for entry in docs.params}
            parser = Parser(prog=f"srs {function.__name__.replace('_', '-')}", description=docs.short_description)
            parameters = inspect.signature(function).parameters
            switches = {name for name, parameter in parameters.items() if parameter.annotation is bool}
            for name in positional:
                count = "+" if parameters[name].annotation == list[str] else "?"
                parser.add_argument(name, nargs=count, help=helps[name])
            parser.add_function_arguments(function, skip={*switches, *positional, *TEXT_OPTIONS}, as_group=False)
            if parameters.keys() >= TEXT_OPTIONS.keys():
                add_text_options(parser)
            for name in sorted(switches):
                parser.add_argument(f"--{name}", action="store_true", help=helps[name])
            values = parser.instantiate(parser.parse_args(arguments))
            function(**{name: values.get(name) for name in parameters})

        return run

    return decorate


def quiet_libraries() -> None:
    """Turn off transformers' progress bars, which would bury ours, and write the libraries' logs above our bars."""
    from transformers.utils import logging

    logging.disable_progress_bar()
    lift_library_logs()
