"""Telling bad input, which gets one line, from a bug, which gets a traceback."""

from srs_lightning.errors import SRSError


def bad_input(error: BaseException | None) -> BaseException | None:
    """The parser and Lightning wrap our errors in their own."""
    if isinstance(error, SRSError) or (isinstance(error, OSError) and error.errno):
        return error
    return error and bad_input(error.__cause__)
