"""The watchdog, which launches a command's ranks and ends them all when one fails.

A rank may be deep in an hour's work, or blocked in a collective, when another fails. So a heartbeat thread on each
rank gathers the state of all ranks a few times a second.
"""

import os
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

import torch.distributed as dist
from lightning import Trainer
from lightning.pytorch.plugins.environments import LightningEnvironment

from srs_lightning.distributed.collectives import GROUP_TIMEOUT
from srs_lightning.distributed.failures import RankFailure, detecting_lost_ranks, reported_failure, reporting_failure
from srs_lightning.errors import SRSError, first_line

_HEARTBEAT_SECONDS = 0.25


@contextmanager
def watchdog(trainer: Trainer) -> Iterator[None]:
    """Leave this block together with the other ranks, or end with the error of the one that failed."""
    strategy: Any = trainer.strategy
    if not hasattr(strategy.launcher, "procs"):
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
        with reporting_failure():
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
            has_failed = error is not None and not isinstance(error, RankFailure)
            states: list[Any] = [None] * dist.get_world_size()
            try:
                with detecting_lost_ranks():
                    # The report travels with the beat, since rank 0 takes the store with it when it exits.
                    dist.all_gather_object(states, (is_over, reported_failure() if has_failed else None), self._ranks)
            except RankFailure as lost:
                self._is_over.wait(1)  # Ctrl-C reaches every rank, but not in the same instant
                if isinstance(self.error, KeyboardInterrupt | SystemExit):
                    return
                self._exit(str(lost))
            if report := next((report for _, report in states if report), None):
                if has_failed and not self._is_silent:
                    return  # the main thread prints its own error
                self._exit(report)
            if all(is_over for is_over, _ in states):
                return
            time.sleep(_HEARTBEAT_SECONDS)

    def finish(self) -> None:
        """Also ends gloo's threads. One that frees the last beat's tensors while Python exits aborts the process."""
        self._is_over.set()
        self.join()
        if dist.is_initialized():
            dist.destroy_process_group(self._ranks)
        del self._ranks  # its threads live as long as it does

    def _exit(self, reason: str) -> NoReturn:
        if not self._is_silent:
            print(f"\nsrs: error: {reason}", file=sys.stderr, flush=True)
        os._exit(1)


def _end_with_parent() -> None:
    """Until the process group exists, nothing else tells a child that its parent was killed."""
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
