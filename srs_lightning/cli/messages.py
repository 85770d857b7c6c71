"""Log lines and warnings, written above the progress bars and not across them."""

import logging
import os
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from srs_lightning import progress


class _AboveBars:
    def write(self, text: str) -> None:
        tqdm.write(text, sys.stderr, end="")

    def flush(self) -> None:
        sys.stderr.flush()


class _OncePerCommand(logging.Filter):
    """Drops a repeated INFO line. Stages reload a model to save memory, and would each announce it."""

    def __init__(self) -> None:
        super().__init__()
        self._said: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self._said
        self._said.add(record.getMessage())
        return is_new or record.levelno > logging.INFO


def is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in ("LOCAL_RANK", "NODE_RANK", "RANK", "SLURM_PROCID"))


@contextmanager
def showing_messages() -> Iterator[None]:
    """Ours go to standard error, from the first rank alone unless they are errors."""
    logger = logging.getLogger("srs_lightning")
    handlers, level = logger.handlers, logger.level
    logger.handlers = [logging.StreamHandler(_AboveBars())]
    logger.handlers[0].addFilter(_OncePerCommand())
    logger.setLevel(logging.INFO if is_first_rank() else logging.ERROR)
    show, last_resort = warnings.showwarning, logging.lastResort

    def show_above_bars(*arguments: Any, **keywords: Any) -> None:
        with tqdm.external_write_mode(sys.stderr):
            show(*arguments, **keywords)

    warnings.showwarning, logging.lastResort = show_above_bars, logging.StreamHandler(_AboveBars())
    logging.lastResort.setLevel(logging.WARNING)
    try:
        yield
    finally:
        warnings.showwarning, logging.lastResort, logger.handlers = show, last_resort, handlers
        logger.setLevel(level)


@contextmanager
def only_from(*modules: str) -> Iterator[None]:
    """Leave out all other modules' INFO lines, and the progress of short stages."""
    package = logging.getLogger("srs_lightning")
    loggers = [package, logging.getLogger(progress.__name__), *map(logging.getLogger, modules)]
    levels, shown = [logger.level for logger in loggers], package.getEffectiveLevel()
    for logger in loggers:
        logger.setLevel(shown if logger.name in modules else max(shown, logging.WARNING))
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def lift_library_logs() -> None:
    """Call this once the libraries are imported, since each then gives its logger a handler of its own."""
    for logger in list(logging.root.manager.loggerDict.values()):
        for handler in getattr(logger, "handlers", ()):
            if type(handler) is logging.StreamHandler and handler.stream is sys.stderr:
                handler.setStream(_AboveBars())
