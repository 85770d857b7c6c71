"""The one error that bad input raises, the range checks that raise it, and what a command says of an error."""

import math
import os
import site
import sysconfig
import traceback
from pathlib import Path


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


def is_interrupt(error: BaseException | None) -> bool:
    """Whether Ctrl-C caused `error`. A Trainer turns the KeyboardInterrupt into a SystemExit."""
    return isinstance(error.__context__ if isinstance(error, SystemExit) else error, KeyboardInterrupt)


def srs_error_behind(error: BaseException | None) -> SRSError | None:
    """The first SRSError among `error` and its causes. The parser and Lightning wrap ours in their own."""
    while error is not None and not isinstance(error, SRSError):
        error = error.__cause__
    return error


def short_report(error: BaseException) -> str | None:
    """The message of bad input, or the user's own frames if their code raised. None calls for the whole traceback."""
    if os.environ.get("SRS_TRACEBACK"):
        return None
    if cause := srs_error_behind(error):
        return str(cause)
    if frames := list(filter(_is_in_user_code, traceback.extract_tb(error.__traceback__))):
        lines = [*traceback.format_list(frames), *traceback.format_exception_only(error)]
        return f"an exception arose in your code. SRS_TRACEBACK=1 shows all frames.\n{''.join(lines).rstrip()}"
    return str(error) if isinstance(error, OSError) and error.errno else None


def _is_in_user_code(frame: traceback.FrameSummary) -> bool:
    libraries = [sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages()]
    path = Path(frame.filename)
    return path.is_file() and not any(map(path.is_relative_to, [str(Path(__file__).parent), *libraries]))
