"""Sharing long work between ranks through the run's folder.

A collective call would time out while one rank waits hours for another. A file lock waits as long as it must,
and frees itself when its holder is killed.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from filelock import FileLock, Timeout
from tqdm.auto import tqdm

from srs_lightning.errors import SRSError

if TYPE_CHECKING:
    from lightning import Trainer


class Task(NamedTuple):
    """Work whose result lands on disk. `size` is its share of the progress bar."""

    lock: Path
    is_done: Callable[[], bool]
    do: Callable[[], None]
    size: int


class Team(NamedTuple):
    """This process's place among the ranks."""

    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, trainer: "Trainer | None") -> "Team":
        return cls() if trainer is None else cls(trainer.global_rank, trainer.world_size)

    def finish(self, tasks: Sequence[Task], label: str, unit: str) -> None:
        """Return once all tasks are done. A rank does its own share, then helps the others, then waits for them."""
        own = range(self.rank, len(tasks), self.size)
        order = [*own, *(index for index in reversed(range(len(tasks))) if index not in own)]
        waiting = {index: tasks[index] for index in order if not tasks[index].is_done()}
        total, left = sum(task.size for task in tasks), sum(task.size for task in waiting.values())
        with tqdm(desc=label, unit=unit, total=total, initial=total - left, disable=self.rank > 0 or not left) as bar:
            for patient in (False, True):
                for index, task in list(waiting.items()):
                    for behind in [other for other in waiting if other < index and other not in own]:
                        if index in own and waiting[behind].is_done():  # the bar counts every rank's work
                            bar.update(waiting.pop(behind).size)
                    if index not in waiting:
                        continue
                    with suppress(Timeout), FileLock(task.lock, blocking=patient):
                        if not task.is_done():
                            task.do()
                        bar.update(waiting.pop(index).size)


def on_first_rank(trainer: "Trainer", folder: Path, work: Callable[[], object]) -> None:
    """Run `work` on rank 0 while the other ranks wait, however long it takes."""
    lock = FileLock(folder / ".locks" / "first-rank")
    if trainer.is_global_zero:
        with lock:
            trainer.strategy.barrier()
            work()
    else:
        trainer.strategy.barrier()
        with lock:
            pass
    trainer.strategy.barrier()


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Keep any other run out of `folder`."""
    lock = FileLock(folder / ".locks" / "run", blocking=False)
    try:
        lock.acquire()
    except Timeout:
        raise SRSError(f"another run is using {folder}: wait for it, or choose another --out") from None
    except OSError as error:
        raise SRSError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lock.release()
