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


class _OncePerCommand(logging.Filter):
    """Drops a repeated INFO line. Stages reload a model to save memory, and would each announce it."""

    def __init__(self) -> None:
        super().__init__()
        self._seen: set[str] = set()

    def filter(self, record: logging.LogRecord) -> bool:
        is_new = record.getMessage() not in self._seen
        self._seen.add(record.getMessage())
        return is_new or record.levelno > logging.INFO


def is_first_rank() -> bool:
    return all(os.environ.get(name, "0") == "0" for name in ("LOCAL_RANK", "NODE_RANK", "RANK", "SLURM_PROCID"))


@contextmanager
def showing_messages() -> Iterator[None]:
    """Show our log on standard error. Ranks other than the first show only errors."""
    logger = logging.getLogger("srs_lightning")
    handlers, level = logger.handlers, logger.level
    logger.handlers = [logging.StreamHandler(progress.LineStream())]
    logger.handlers[0].addFilter(_OncePerCommand())
    logger.setLevel(logging.INFO if is_first_rank() else logging.ERROR)
    show, last_resort = warnings.showwarning, logging.lastResort

    def show_above_bars(*arguments: Any, **keywords: Any) -> None:
        with tqdm.external_write_mode(sys.stderr):
            show(*arguments, **keywords)

    warnings.showwarning, logging.lastResort = show_above_bars, logging.StreamHandler(progress.LineStream())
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
    levels, usual = [logger.level for logger in loggers], package.getEffectiveLevel()
    for logger in loggers:
        logger.setLevel(usual if logger.name in modules else max(usual, logging.WARNING))
    try:
        yield
    finally:
        for logger, level in zip(loggers, levels, strict=True):
            logger.setLevel(level)


def lift_library_logs() -> None:
    """Write the libraries' logs above the bars too. Call it after importing them, which is when they add handlers."""
    for logger in list(logging.root.manager.loggerDict.values()):
        for handler in getattr(logger, "handlers", ()):
            if type(handler) is logging.StreamHandler and handler.stream is sys.stderr:
                handler.setStream(progress.LineStream())
