"""Making text from a model or a user fit to show."""

import re

# Control characters, overrides of the writing direction, and code points that UTF-8 or XML cannot hold.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufffe\uffff]")
_LONGEST_QUOTE = 1200  # characters
_MARKDOWN_SPECIAL = re.compile(r"[\\`*_\[\]<>|&~$@]|:(?=\S)|(?<=www)\.")


def printable(text: object) -> str:
    """The text, with anything that could steer a terminal or a viewer spelled out as an escape."""
    return _UNPRINTABLE.sub(lambda match: match[0].encode("unicode_escape").decode(), str(text))


def one_line(text: object) -> str:
    return " ".join(printable(text).split())


def keep_start(text: str, limit: int = _LONGEST_QUOTE) -> str:
    return text if len(text) <= limit else f"{text[:limit]} [… {len(text) - limit:,} more characters]"


def keep_end(text: str, limit: int = _LONGEST_QUOTE) -> str:
    """For a conversation, whose last turn is the one that was answered."""
    return text if len(text) <= limit else f"[{len(text) - limit:,} earlier characters …] {text[-limit:]}"


def escape_markdown(text: str) -> str:
    return _MARKDOWN_SPECIAL.sub(r"\\\g<0>", text)


def describe(value: object) -> str:
    """A JSON value on one line, as in "bound 10, sharpness 2"."""
    if isinstance(value, dict):
        return ", ".join(
            f"{one_line(key)} ({describe(item)})" if isinstance(item, dict) else f"{one_line(key)} {describe(item)}"
            for key, item in value.items()
        )
    if isinstance(value, list):
        return ", ".join(map(describe, value))
    if value is None:
        return "none"
    return f"{value:g}" if isinstance(value, float) else one_line(value)
