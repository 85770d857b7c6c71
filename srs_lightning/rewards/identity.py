"""The one rule for every cache: stored work is reused only if its key holds all that determined it.

This package's own objects are known by their settings and their weights. A user's code (a reward, a shaper, a guide or
a network) may depend on anything: a helper module, a data file, a server. So it is known only by the `identity()` that
it states. Where it states none, `key_of` gives None. The caller then runs that code again, keeps whatever did not
depend on it, such as samples, and names all later work by the numbers that the code gave.
"""

import hashlib
import inspect
import json
from collections.abc import Mapping
from dataclasses import fields, is_dataclass
from functools import cache, partial
from pathlib import PurePath
from typing import Any

import torch
from torch import Tensor, nn

from srs_lightning import __version__
from srs_lightning.files import digest

UNSTATED = "<no identity is stated>"
"""Marks the part of an identity that we cannot know. An identity that holds it anywhere gives no key."""


def key_of(*parts: Any) -> str | None:
    """The key of work that depends on `parts`, or None if that work must not be reused by a later command.

    The parts are JSON values, tensors, rewards, shapers, guides, networks and dataclasses, in any lists and dicts.
    """
    identities = [identity_of(part) for part in parts]
    return None if UNSTATED in json.dumps(identities) else digest(*identities)


def identity_of(value: Any) -> Any:
    """A JSON value that changes whenever `value` does, unless it holds UNSTATED."""
    if isinstance(value, str | int | float | None):
        return value
    if isinstance(value, PurePath):
        return str(value)
    if isinstance(value, list | tuple):
        return [identity_of(item) for item in value]
    if isinstance(value, Mapping):
        return {str(name): identity_of(item) for name, item in value.items()}
    if isinstance(value, Tensor):
        content = value.detach().cpu().contiguous().flatten().view(torch.uint8).numpy()
        return [str(value.dtype), list(value.shape), hashlib.sha256(content.data).hexdigest()]
    if type(value).__module__ == "numpy":
        return identity_of(value.tolist())
    if type(value) is partial and not hasattr(value, "identity"):
        return identity_of([value.func, value.args, value.keywords])
    if is_users(value):
        return _stated_identity(value)
    if hasattr(value, "identity"):
        return identity_of(value.identity())
    if isinstance(value, nn.Module):
        layers = [_stated_identity(layer) for layer in value.modules() if is_users(layer)]
        return [repr(value), layers, identity_of(value.state_dict())]
    return _built_in_identity(value)


class Identified:
    def identity(self) -> Any:
        """All that determines this object's numbers, as JSON values.

        Override it to let later commands reuse them. They are then computed again only if this value or the source of
        the class changes. Without an override, a subclass's numbers are computed again by every command.
        """
        return _built_in_identity(self)


def is_users(code: Any) -> bool:
    """Whether an object, a class or a function is defined neither in this package nor among torch's layers."""
    definition = _definition(code)
    # A decorator copies `__module__` from the function that it wraps, but keeps its own globals.
    module = definition.__globals__.get("__name__", "") if inspect.isfunction(definition) else definition.__module__
    return not module.startswith(("srs_lightning.", "torch.nn.modules."))


def _built_in_identity(value: Any) -> list[Any]:
    """An object's name and public attributes, with our version, since a release may change what they mean."""
    settings: Mapping[str, Any]
    if inspect.ismethod(value):
        settings = {"self": value.__self__}
    elif inspect.isfunction(value):
        settings = inspect.getclosurevars(value).nonlocals
    elif is_dataclass(value):
        settings = {field.name: getattr(value, field.name) for field in fields(value)}
    else:
        settings = {name: setting for name, setting in vars(value).items() if not name.startswith("_")}
    return [_definition(value).__qualname__, __version__, identity_of(settings)]


def _stated_identity(code: Any) -> list[Any]:
    """The identity of a user's code. An `identity` that it inherits from this package does not count as stated."""
    state = getattr(code.__self__ if inspect.ismethod(code) else code, "identity", None)
    stated = state() if inspect.isroutine(state) and is_users(state) else None
    definition = _definition(code)
    return [definition.__qualname__, _source_digest(definition), UNSTATED if stated is None else identity_of(stated)]


def _definition(code: Any) -> Any:
    """The function or the class whose source says what `code` does."""
    if inspect.ismethod(code):
        return _definition(code.__func__)
    return code if inspect.isfunction(code) or inspect.isclass(code) else type(code)


@cache  # the file may be edited while the process goes on running what it imported
def _source_digest(definition: Any) -> str | None:
    try:
        return digest(inspect.getsource(definition))
    except (OSError, TypeError):  # a notebook's class, or compiled code
        return None
