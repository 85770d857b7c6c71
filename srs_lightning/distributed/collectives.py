"""What ranks say to each other, and how a run keeps other runs out of its folder.

Ranks meet in a CPU group of their own. The strategy's group gives up after half an hour, and one rank may work for
hours while another waits.
"""

import logging
import os
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from datetime import timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import torch.distributed as dist
from filelock import SoftFileLease, Timeout
from torch import Tensor

from srs_lightning.errors import SRSError, first_line
from srs_lightning.progress import progress_bar

if TYPE_CHECKING:
    from lightning import Trainer

log = logging.getLogger(__name__)

Result = TypeVar("Result")

PATIENCE = timedelta(days=20)  # gloo counts milliseconds in 32 bits
_SECONDS_TO_APPEAR = 120  # NFS may remember for a minute that a file was missing
_LEASE_SECONDS = 30.0
_groups: "WeakKeyDictionary[Any, dist.ProcessGroup]" = WeakKeyDictionary()


class Task(NamedTuple):
    """Work whose result lands on disk.

    Attributes:
        is_done: Whether the result is there.
        do: Makes it, on one rank. It must not call on other ranks.
        size: Its share of the progress bar.
        cost: An estimate of its time, in any unit. By default its size.
    """

    is_done: Callable[[], bool]
    do: Callable[[], object]
    size: int = 1
    cost: float | None = None


class Ranks(NamedTuple):
    """This process's place among the ranks. All ranks must make the same calls, in the same order."""

    rank: int = 0
    size: int = 1

    @classmethod
    def of(cls, trainer: "Trainer | None") -> "Ranks":
        return cls() if trainer is None else cls(trainer.global_rank, trainer.world_size)

    def gather(self, value: Result) -> list[Result]:
        """Every rank's picklable value, in the order of the ranks."""
        if self.size == 1:
            return [value]
        values: list[Any] = [None] * self.size
        self._meet()
        dist.all_gather_object(values, value, _group())
        return values

    def sum(self, tensor: Tensor) -> Tensor:
        """The sum of every rank's tensor, as a new one on the CPU."""
        total = tensor.detach().cpu().contiguous().clone()
        if self.size > 1:
            self._meet()
            dist.all_reduce(total, group=_group())
        return total

    def on_rank_zero(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0 alone, and give every rank its result."""
        with self._telling_of_failure():
            result: Any = work() if self.rank == 0 else None
        return self.gather(result)[0]

    def share(
        self, jobs: Sequence[Callable[[], Result]], sizes: Sequence[int], label: str, unit: str, done: int = 0
    ) -> list[Result]:
        """Every job's result. The ranks stride over the jobs, so list the costliest first.

        One bar counts the `sizes` of all ranks' jobs, on top of what was `done` before.
        """
        if not jobs:
            return []
        counter = self.on_rank_zero(lambda: f"progress/{uuid.uuid4().hex}")
        results = []
        with progress_bar(label, done + sum(sizes), unit, done, disable=self.rank > 0) as bar:

            def advance(size: int = 0) -> None:
                if step := size if self.size == 1 else done + _add(counter, size) - bar.n:
                    bar.update(step)

            for index in range(self.rank, len(jobs), self.size):
                with self._telling_of_failure():
                    results.append(jobs[index]())
                advance(sizes[index])
            if self.size > 1:
                self._meet(advance)
                advance()
        shares = self.gather(results)
        return [shares[index % self.size][index // self.size] for index in range(len(jobs))]

    def finish(self, tasks: Sequence[Task], label: str, unit: str) -> None:
        """Do the tasks that are not done, and return once this rank sees all their results."""
        # Ranks that each looked for themselves could see different files, and stride past one.
        indices = self.on_rank_zero(lambda: [index for index, task in enumerate(tasks) if not task.is_done()])
        missing = sorted((tasks[i] for i in indices), key=lambda task: -(task.size if task.cost is None else task.cost))
        sizes = [task.size for task in missing]
        self.share([_once(task) for task in missing], sizes, label, unit, sum(t.size for t in tasks) - sum(sizes))
        deadline = time.monotonic() + _SECONDS_TO_APPEAR
        with self._telling_of_failure():
            for task in missing if self.size > 1 else ():
                while not task.is_done():
                    if time.monotonic() > deadline:
                        raise SRSError(f"rank {self.rank} cannot see the others' files: nodes must share one folder")
                    time.sleep(0.5)

    def _meet(self, meanwhile: Callable[[], None] | None = None) -> None:
        """Wait for all ranks, and stay awake to signals and to another rank's failure."""
        meeting, start = dist.barrier(_group(), async_op=True), time.monotonic()
        while not meeting.is_completed():
            time.sleep(min(0.1, (time.monotonic() - start) / 10))
            _raise_failure()
            if meanwhile is not None:
                meanwhile()
        with _in_contact():
            try:
                meeting.wait()
            except RuntimeError:
                _raise_failure()
                raise

    @contextmanager
    def _telling_of_failure(self) -> Iterator[None]:
        if self.size > 1:
            _raise_failure()
        try:
            yield
        except Exception as error:
            if self.size > 1:
                reason = error if isinstance(error, SRSError) else f"{type(error).__name__}: {error}"
                with suppress(RuntimeError):
                    _group().get_group_store().set("failure", f"rank {self.rank} failed: {reason}")
            raise


class RankFailure(SRSError):
    """Another rank failed, or is gone."""


@contextmanager
def owning(folder: Path) -> Iterator[None]:
    """Keep any other run out of `folder`, by a lease that is renewed every second and so needs no `flock`."""
    path = folder / ".locks" / "owner"
    lease = SoftFileLease(path, lease_duration=_LEASE_SECONDS, heartbeat_interval=min(1, _LEASE_SECONDS / 4))
    try:
        try:
            lease.acquire(timeout=0.2)  # enough if the owner was killed on this machine
        except Timeout:
            log.info("Waiting up to %.0f s to see if the last run in %s is alive", _LEASE_SECONDS, folder)
            renewed = _renewed(path)
            lease.acquire(timeout=2 * _LEASE_SECONDS, cancel_check=lambda: _renewed(path) not in (renewed, None))
    except Timeout:
        raise SRSError(f"another run is using {folder}: wait for it, or choose another --out") from None
    except OSError as error:
        raise SRSError(f"cannot write to {folder}: {error.strerror}") from error
    try:
        yield
    finally:
        lease.release()


def _renewed(path: Path) -> int | None:
    try:
        with path.open("rb") as file:  # NFS answers a plain stat from its cache
            return os.fstat(file.fileno()).st_mtime_ns
    except OSError:
        return None


def _once(task: Task) -> Callable[[], None]:
    def do() -> None:
        if not task.is_done():  # another run that shares the folder may have come first
            task.do()

    return do


def _group() -> dist.ProcessGroup:
    world = dist.group.WORLD
    if world not in _groups:
        _groups[world] = dist.new_group(backend="gloo", timeout=PATIENCE)
    return _groups[world]


def _add(counter: str, amount: int) -> int:
    with _in_contact():
        return _group().get_group_store().add(counter, amount)


def _raise_failure() -> None:
    store = _group().get_group_store()
    with _in_contact():
        if store.check(["failure"]):
            raise RankFailure(store.get("failure").decode())


@contextmanager
def _in_contact() -> Iterator[None]:
    try:
        yield
    except RuntimeError as error:
        raise RankFailure(f"another rank has ended: {first_line(error)}") from None
