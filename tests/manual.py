"""The manual's code blocks, for tests that check what its examples do."""

import re
import sys
from pathlib import Path
from types import ModuleType

ROOT = Path(__file__).parents[1]


def blocks(page):
    return re.findall(r"^```(python|sh|yaml|text)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def guides():
    """The module `my_guides` of docs/extending.md, which a config can then name."""
    [code] = [code for _, code in blocks(ROOT / "docs/extending.md") if code.startswith("# my_guides.py")]
    if "my_guides" not in sys.modules:
        sys.modules["my_guides"] = module = ModuleType("my_guides")
        exec(code, vars(module))
    return sys.modules["my_guides"]
