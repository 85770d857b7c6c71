"""The one error that bad input raises, and the range checks that raise it."""

import math


class SRSError(ValueError):
    """Bad input. The message names the cause, and the command line prints it without a traceback."""


def require_positive(**values: float | None) -> None:
    """Refuse any value that is not a finite number above zero. None means "off" and passes."""
    for name, value in values.items():
        if value is not None and not 0 < value < math.inf:
            raise SRSError(f"{name} must be a finite number above 0, but is {value}")


def require_within(low: float, high: float = math.inf, /, **values: float | None) -> None:
    """Refuse any value that is not a finite number in [low, high]. None means "off" and passes."""
    for name, value in values.items():
        if value is not None and not (math.isfinite(value) and low <= value <= high):
            allowed = f"at least {low}" if high == math.inf else f"between {low} and {high}"
            raise SRSError(f"{name} must be a finite number {allowed}, but is {value}")


def first_line(error: BaseException) -> str:
    """The gist of a library's error, to quote in one of ours."""
    return next(iter(str(error).strip().splitlines()), type(error).__name__)


def bad_input(error: BaseException | None) -> BaseException | None:
    """The bad input behind `error`, or None if it is a bug. The parser and Lightning wrap our errors in their own."""
    if isinstance(error, SRSError) or (isinstance(error, OSError) and error.errno):
        return error
    return error and bad_input(error.__cause__)
