"""The batches of prompts that Lightning's test loop serves."""

import math
from collections.abc import Sequence
from typing import Any

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.prompts.prompt import Prompt


class PromptBatch:
    """One rank's prompts for one test step. A rank that has none left gets an empty batch, and never a repeat.

    Attributes:
        prompts: Truncated to fit the models.
        indices: Their places among all test prompts.
        generations: For each method a row for each prompt, as in `generations/*.jsonl`. `Evaluation` fills it in
            before `test_step`.
    """

    # Not a dataclass: Lightning would search one for tensors to move, and refuses the frozen Prompts in it.
    def __init__(self, prompts: list[Prompt], indices: list[int]) -> None:
        self.prompts, self.indices = prompts, indices
        self.generations: dict[str, list[dict[str, Any]]] = {}

    def __len__(self) -> int:
        return len(self.prompts)


def prompt_batches(prompts: Sequence[Prompt], size: int, ranks: Ranks, limit: int | float = 1.0) -> list[PromptBatch]:
    """This rank's batches, longest prompts first. Every rank gets the same number of them.

    `limit` is the Trainer's `limit_test_batches`. It keeps the prompts that so many batches would hold on one rank,
    from the top of the file, so that neither length nor the number of ranks decides which are tested.
    """
    allowed = limit if isinstance(limit, int) else max(1, int(limit * math.ceil(len(prompts) / size)))
    order = sorted(range(len(prompts))[: allowed * size], key=lambda index: -len(prompts[index].text))
    step = size * ranks.size
    batches = [order[start : start + step][ranks.rank :: ranks.size] for start in range(0, len(order) or 1, step)]
    count = len(batches)
    # Lightning applies a fractional limit again, so empty batches are added for it to cut off.
    while isinstance(limit, float) and int(limit * len(batches)) < count:
        batches.append([])
    return [PromptBatch([prompts[index] for index in indices], indices) for indices in batches]
