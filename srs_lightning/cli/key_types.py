"""Saying in plain words what a config key takes."""

import dataclasses
import os
from collections.abc import Sequence
from types import NoneType, UnionType
from typing import Any, Literal, Union, get_args, get_origin

_NAMES = {str: "text", int: "a whole number", float: "a number", bool: "true or false", NoneType: "null"}
_EXAMPLES = {
    "avoid": '[delve, "no", "Note: this"]',
    "pairs": "[steer:base, srs-cd:cd]",
    "per_shaper": "{srs: {strength: 2}}",
    "scorers": '{short: "my_rewards:brevity"}',
    "shapers": "[vanilla, srs]",
}


def what_it_takes(key: str, hint: Any) -> str:
    example = _EXAMPLES.get(key.rpartition(".")[2])
    return f"{key} takes {_described(hint)}" + (f", as in --{key} '{example}'" if example else "")


def takes_null(hint: Any) -> bool:
    return hint is Any or NoneType in _alternatives(hint)


def _alternatives(hint: Any) -> Sequence[Any]:
    return get_args(hint) if get_origin(hint) in (Union, UnionType) else [hint]


def _described(hint: Any) -> str:
    return " or ".join(dict.fromkeys(map(_one, _alternatives(hint))))


def _one(hint: Any) -> str:
    origin, arguments = get_origin(hint) or hint, get_args(hint)
    if origin is Literal:
        return f"one of {', '.join(map(str, arguments))}"
    if origin in (list, tuple, Sequence):
        return f"a list in brackets (each item {_described(arguments[0])})" if arguments else "a list in brackets"
    if origin is type:
        return "a class_path"
    if origin is dict:
        return "{key: value} pairs"
    if dataclasses.is_dataclass(origin):
        return f"{{key: value}} pairs for {', '.join(field.name for field in dataclasses.fields(origin))}"
    if isinstance(origin, type) and issubclass(origin, os.PathLike):
        return "a path"
    return _NAMES.get(hint) or f"the class_path of any {getattr(origin, '__name__', origin)}"
