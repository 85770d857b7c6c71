"""Collectives for stages of uneven length: gather, run on rank zero, and jobs spread over the ranks.

They use a gloo process group of their own with a long timeout. The strategy's group times out after half an hour,
and one rank may sample for hours while another waits.
"""

import time
from collections.abc import Callable, Sequence
from datetime import timedelta
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import torch.distributed as dist

from srs_lightning.errors import SRSError
from srs_lightning.progress import progress_bar

if TYPE_CHECKING:
    from lightning import Trainer


Result = TypeVar("Result")

GROUP_TIMEOUT = timedelta(days=20)  # gloo counts milliseconds in 32 bits
_SECONDS_TO_APPEAR = 120  # NFS may remember for a minute that a file was missing
_groups: "WeakKeyDictionary[Any, dist.ProcessGroup]" = WeakKeyDictionary()


class Task(NamedTuple):
    """Work whose result lands on disk.

    Attributes:
        is_done: Whether the result is there.
        do: Makes it, on one rank. It must not use a collective.
        size: How much work it is, in the progress bar's unit.
    """

    is_done: Callable[[], bool]
    do: Callable[[], object]
    size: int = 1

    def run(self) -> None:
        if not self.is_done():  # another run that shares the folder may have come first
            self.do()


class Ranks(NamedTuple):
    """This process's global rank and the world size. All ranks must make the same calls, in the same order."""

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
        _barrier()
        dist.all_gather_object(values, value, _group())
        return values

    def on_rank_zero(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0 alone, and give every rank its result."""
        result: Any = work() if self.rank == 0 else None
        return self.gather(result)[0]

    def share(
        self, jobs: Sequence[Callable[[], Result]], sizes: Sequence[int], label: str, unit: str, done: int = 0
    ) -> list[Result]:
        """Run the jobs round-robin over the ranks, and give each rank all results. List the costliest job first.

        Rank 0's bar adds the `sizes` to what was `done` before. It assumes that the other ranks keep pace with it.
        """
        if not jobs:
            return []
        results = []
        with progress_bar(label, done + sum(sizes), unit, done, disable=self.rank > 0) as bar:
            for index in range(self.rank, len(jobs), self.size):
                results.append(jobs[index]())
                bar.update(sum(sizes[index : index + self.size]))
        shares = self.gather(results)
        return [shares[index % self.size][index // self.size] for index in range(len(jobs))]

    def finish(self, tasks: Sequence[Task], label: str, unit: str) -> None:
        """Spread the unfinished tasks over the ranks, and return once this rank can see all their files."""
        # Rank 0 decides what is missing: ranks that saw different files would split the work differently.
        indices = self.on_rank_zero(lambda: [index for index, task in enumerate(tasks) if not task.is_done()])
        missing = sorted((tasks[i] for i in indices), key=lambda task: -task.size)
        sizes = [task.size for task in missing]
        done = sum(task.size for task in tasks) - sum(sizes)
        self.share([task.run for task in missing], sizes, label, unit, done)
        deadline = time.monotonic() + _SECONDS_TO_APPEAR
        for task in missing if self.size > 1 else ():
            while not task.is_done():
                if time.monotonic() > deadline:
                    raise SRSError(f"rank {self.rank} cannot see the others' files: nodes must share one folder")
                time.sleep(0.5)


def _barrier() -> None:
    """Wait for all ranks by polling, because Python handles no signal, not even Ctrl-C, while a collective blocks."""
    barrier, start = dist.barrier(_group(), async_op=True), time.monotonic()
    while not barrier.is_completed():
        time.sleep(min(0.1, (time.monotonic() - start) / 10))
    barrier.wait()


def _group() -> dist.ProcessGroup:
    world = dist.group.WORLD
    if world not in _groups:
        _groups[world] = dist.new_group(backend="gloo", timeout=GROUP_TIMEOUT)
    return _groups[world]
