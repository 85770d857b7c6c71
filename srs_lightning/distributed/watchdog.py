"""The watchdog, which launches a command's ranks and ends them all when one fails.

A rank may be deep in an hour's work, or blocked in a collective, when another fails. So a heartbeat thread on each
rank gathers the state of all ranks a few times a second. Lightning watches only the processes that it started on one
node, and kills them without a word.
"""

import os
import signal
import sys
import threading
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch.distributed as dist
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from srs_lightning.distributed.collectives import GROUP_TIMEOUT
from srs_lightning.errors import SRSError, first_line, is_interrupt, short_report

_HEARTBEAT_SECONDS = 0.25
_INTERRUPTED = "it was interrupted"


@contextmanager
def watchdog(trainer: Trainer) -> Iterator[None]:
    """Leave this block together with the other ranks, or end with the error of the one that failed."""
    strategy: Any = trainer.strategy
    if strategy.launcher is None:
        yield
        return
    is_child = isinstance(strategy.cluster_environment, LightningEnvironment) and trainer.local_rank > 0
    if is_child:
        threading.Thread(target=_end_with_parent, daemon=True).start()
    try:
        strategy.launcher.launch(strategy.setup_environment)
    except BaseException as error:
        strategy.launcher.kill(signal.SIGKILL)
        if isinstance(error, ValueError | dist.DistError):
            raise SRSError(f"the ranks could not meet: {first_line(error)}") from None
        raise
    heartbeat = _Heartbeat(is_silent=is_child)  # its parent prints to the same terminal
    heartbeat.start()
    try:
        yield
    except BaseException as error:
        heartbeat.error = error
        raise
    finally:
        heartbeat.finish()


class _Heartbeat(threading.Thread):
    """Runs until every rank has left the watchdog's block, or exits the process when another rank has failed."""

    def __init__(self, is_silent: bool) -> None:
        super().__init__(daemon=True)
        self.error: BaseException | None = None
        self._is_over, self._is_silent = threading.Event(), is_silent
        self._ranks = dist.new_group(backend="gloo", timeout=GROUP_TIMEOUT)

    def run(self) -> None:
        while True:
            is_over, error = self._is_over.is_set(), self.error
            states: list[Any] = [None] * dist.get_world_size()
            try:
                dist.all_gather_object(states, (is_over, error and _report(error)), self._ranks)
            except RuntimeError as lost:  # a killed rank reports nothing, but its sockets close
                self._is_over.wait(1)  # Ctrl-C reaches every rank, but not in the same instant
                if is_interrupt(self.error):
                    return
                self._exit(
                    f"another rank was killed, or its node was lost ({first_line(lost):.200}). Finished work is kept"
                )
            if report := next((report for _, report in states if report), None):
                if report.endswith(_INTERRUPTED):  # give this rank time to get its own Ctrl-C
                    self._is_over.wait(1)
                if not self._is_silent and (error or is_interrupt(self.error)):
                    return  # the main thread prints its own error
                self._exit(report)
            if all(is_over for is_over, _ in states):
                return
            time.sleep(_HEARTBEAT_SECONDS)

    def finish(self) -> None:
        """Wait for the other ranks, then end gloo's threads, which could abort the process while Python exits."""
        self._is_over.set()
        self.join()
        if dist.is_initialized():
            dist.destroy_process_group(self._ranks)
        del self._ranks  # its threads live as long as it does

    def _exit(self, reason: str) -> NoReturn:
        if not self._is_silent:
            print(f"\nsrs: error: {reason}", file=sys.stderr, flush=True)
        os._exit(1)


def _report(error: BaseException) -> str:
    reason = _INTERRUPTED if is_interrupt(error) else short_report(error)
    return f"rank {dist.get_rank()} failed: {reason or ''.join(traceback.format_exception(error)).strip()}"


def _end_with_parent() -> None:
    """Until the process group exists, nothing else tells a child that its parent was killed."""
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
