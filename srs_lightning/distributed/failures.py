"""How a rank's failure reaches the others: the first to fail writes its error into torch.distributed's store.

Ranks that wait in a collective poll the store, and raise `RankFailure`. Under the command line, the watchdog also
relays the same report to ranks that are busy, and ends them.
"""

import os
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import torch.distributed as dist

from srs_lightning.errors import SRSError, bad_input, first_line

_KEY = "srs_lightning/failure"


class RankFailure(SRSError):
    """Another rank failed, or is gone."""


@contextmanager
def reporting_failure() -> Iterator[None]:
    """Report any error in this block to the other ranks, unless one of them has reported first."""
    try:
        yield
    except RankFailure:
        raise
    except BaseException as error:
        with suppress(RuntimeError):  # the store's host is gone, which the others find out for themselves
            _store().compare_set(_KEY, "", f"rank {dist.get_rank()} failed: {_describe(error)}")
        raise


def reported_failure() -> str | None:
    with detecting_lost_ranks():
        return _store().get(_KEY).decode() if _store().check([_KEY]) else None


def raise_reported_failure() -> None:
    if report := reported_failure():
        raise RankFailure(report)


@contextmanager
def detecting_lost_ranks() -> Iterator[None]:
    """A killed rank reports nothing, but its sockets close, and torch.distributed raises a RuntimeError."""
    try:
        yield
    except RuntimeError as error:
        reason = f"another rank was killed, or its node was lost ({first_line(error):.200}). Finished work is kept"
        raise RankFailure(reason) from None


def _store() -> dist.Store:
    return dist.distributed_c10d._get_default_store()


def _describe(error: BaseException) -> str:
    """Bad input by its message, and a bug by its traceback."""
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "it was interrupted"
    cause = None if os.environ.get("SRS_TRACEBACK") else bad_input(error)
    return "".join(traceback.format_exception(error)).strip() if cause is None else str(cause)
