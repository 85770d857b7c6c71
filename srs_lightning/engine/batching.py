"""Length-sorted batching under a token budget, which backs off when the device runs out of memory."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TypeVar

import torch

from srs_lightning.engine.memory import free_memory
from srs_lightning.errors import SRSError, require_positive

log = logging.getLogger(__name__)

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class Batcher:
    """A batch holds at most `batch_size` items, and its size times its longest item is at most `token_budget`.

    An item above the budget goes alone. Running out of memory halves the budget for all later batches.
    """

    batch_size: int = 32
    token_budget: int = 32_768

    def __post_init__(self) -> None:
        require_positive(batch_size=self.batch_size, token_budget=self.token_budget)

    def map(
        self,
        work: Callable[[list[Item]], Sequence[Result]],
        items: Sequence[Item],
        lengths: Sequence[int],
        most_tokens: int | None = None,
    ) -> list[Result]:
        """The results of `work`, in the order of `items`. `most_tokens` lowers the budget for this call."""
        return self.map_queues(lambda batch, size: work(batch), items, lengths, most_tokens, 1)

    def map_queues(
        self,
        work: Callable[[list[Item], int], Sequence[Result]],
        items: Sequence[Item],
        lengths: Sequence[int],
        most_tokens: int | None,
        batches: int,
    ) -> list[Result]:
        """As `map`, for work that takes a queue of up to so many batches, and how many items it may hold at once."""
        order = sorted(range(len(items)), key=lambda index: -lengths[index])  # a lack of memory then shows early
        results: dict[int, Result] = {}
        while len(results) < len(items):
            longest = max(lengths[order[len(results)]], 1)
            budget = self.token_budget if most_tokens is None else min(self.token_budget, most_tokens)
            size = max(1, min(self.batch_size, budget // longest, len(items) - len(results)))
            queue = order[len(results) : len(results) + batches * size]
            try:
                with _without_cudnn_attention():
                    results.update(zip(queue, work([items[index] for index in queue], size), strict=True))
                continue
            except RuntimeError as error:
                if not _is_out_of_memory(error):
                    raise
            if size == 1:
                raise SRSError(f"out of memory on a single item of {longest} tokens: shorten it, or use more memory")
            self.token_budget = size // 2 * longest
            log.warning("Out of memory on a batch of %d: going on with %d", size, size // 2)
            free_memory()  # outside the handler, whose traceback would keep the batch's tensors alive
        return [results[index] for index in range(len(items))]


@contextmanager
def _without_cudnn_attention() -> Iterator[None]:
    """cuDNN builds a plan for each new shape, and nearly every batch or step here has one."""
    was_enabled = torch.backends.cuda.cudnn_sdp_enabled()
    torch.backends.cuda.enable_cudnn_sdp(False)
    try:
        yield
    finally:
        torch.backends.cuda.enable_cudnn_sdp(was_enabled)


def _is_out_of_memory(error: RuntimeError) -> bool:
    """The CPU and MPS allocators raise a plain RuntimeError."""
    return isinstance(error, torch.OutOfMemoryError) or any(
        words in str(error) for words in ("can't allocate memory", "out of memory")
    )
