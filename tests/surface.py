"""The public surface of the installed package: its names, their signatures, and each command's flags.

Run this file to print the record that a release adds to `fixtures/signatures/`.
"""

import contextlib
import inspect
import io
import json
import re
from functools import cached_property

import srs_lightning
from srs_lightning.cli import main


def parameters(function):
    """Each as [name, kind] or, if it has a default, [name, kind, default]."""
    try:
        listed = inspect.signature(function).parameters.values()
    except ValueError:  # an exception that has no constructor of its own
        return []
    return [[p.name, p.kind.name, *([] if p.default is p.empty else [repr(p.default)])] for p in listed]


def members(cls):
    """The methods and properties that this package gives a class. A property has no parameters to record."""
    found = {}
    for owner in reversed(cls.__mro__):
        for name, member in vars(owner).items() if owner.__module__.startswith("srs_lightning") else ():
            if name.startswith("_") and name != "__call__":
                continue
            if isinstance(member, property | cached_property):
                found[name] = None
            elif inspect.isfunction(member) or isinstance(member, classmethod | staticmethod):
                found[name] = parameters(getattr(cls, name))
    return found


def names():
    found = {}
    for name in srs_lightning.__all__:
        value = getattr(srs_lightning, name)
        found[name] = {"path": f"{value.__module__}.{value.__qualname__}", "parameters": parameters(value)}
        found[name]["members"] = members(value) if inspect.isclass(value) else {}
    return found


def help_text(*command):
    with contextlib.redirect_stdout(io.StringIO()) as text, contextlib.suppress(SystemExit):
        main([*command, "--help"])
    return text.getvalue()


def flags():
    """A run's flags are its config keys too."""
    commands = re.findall(r"^    ([a-z-]+)\b", help_text(), re.MULTILINE)
    options = {command: re.findall(r"^  (?:-\w, )?(--.*)", help_text(command), re.MULTILINE) for command in commands}
    return {
        command: sorted({flag for line in lines for flag in re.findall(r"(?:^|, )--([\w.+-]+)", line)})
        for command, lines in options.items()
    }


if __name__ == "__main__":
    sections = {"names": names(), "flags": flags()}
    lines = {
        key: ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in each.items()) for key, each in sections.items()
    }
    print("{" + ",\n".join(f'"{key}": {{\n{text}\n}}' for key, text in lines.items()) + "}")
