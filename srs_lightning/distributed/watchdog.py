"""Starting a command's ranks, and ending them together.

A rank may be deep in an hour's work, or in a collective call, when another fails. So a thread on each rank hears from
all the others a few times a second. A rank that is killed says nothing, but its sockets close.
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

from srs_lightning.distributed.collectives import PATIENCE, RankFailure
from srs_lightning.errors import SRSError, bad_input, first_line

_PULSE_SECONDS = 0.25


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
    pulse = _Pulse(is_silent=is_child)  # its parent speaks on the same terminal
    pulse.start()
    try:
        yield
    except BaseException as error:
        pulse.error = error
        raise
    finally:
        pulse.is_over.set()
        pulse.join()


class _Pulse(threading.Thread):
    def __init__(self, is_silent: bool) -> None:
        super().__init__(daemon=True)
        self.error: BaseException | None = None
        self.is_over, self._is_silent = threading.Event(), is_silent
        self._ranks = dist.new_group(backend="gloo", timeout=PATIENCE)

    def run(self) -> None:
        while True:
            states: list[Any] = [None] * dist.get_world_size()
            is_over, error = self.is_over.is_set(), self.error
            try:
                dist.all_gather_object(states, (is_over, _account(error)), self._ranks)
            except RuntimeError:
                self.is_over.wait(1)  # Ctrl-C reaches every rank, but not in the same instant
                if isinstance(self.error, KeyboardInterrupt | SystemExit):
                    return
                self._end("another rank was killed, or its node was lost. Finished work is kept")
            if failures := [f"rank {rank} failed: {account}" for rank, (_, account) in enumerate(states) if account]:
                if _account(error) and not self._is_silent:
                    return  # the main thread reports its own error
                self._end(failures[0])
            if all(is_over for is_over, _ in states):
                return
            time.sleep(_PULSE_SECONDS)

    def _end(self, reason: str) -> NoReturn:
        if not self._is_silent:
            print(f"\nsrs: error: {reason}", file=sys.stderr, flush=True)
        os._exit(1)


def _account(error: BaseException | None) -> str | None:
    """What the other ranks are told. They hear of a failure from the rank where it began."""
    if error is None or isinstance(error, RankFailure):
        return None
    if isinstance(error, KeyboardInterrupt | SystemExit):
        return "it was interrupted"
    cause = None if os.environ.get("SRS_TRACEBACK") else bad_input(error)
    return "".join(traceback.format_exception(error)).strip() if cause is None else str(cause)


def _end_with_parent() -> None:
    """Until the ranks have met, nothing else tells a child that its parent was killed."""
    parent = os.getppid()
    while os.getppid() == parent:
        time.sleep(1)
    os._exit(1)
