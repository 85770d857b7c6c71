"""Streaming shaped responses from the store, in batches that do not depend on the number of ranks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.utils.data import Dataset, DistributedSampler

from srs_lightning.decoding.settings import Variant
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import seed_from
from srs_lightning.rollouts.store import Group, read_states


class Batch(NamedTuple):
    """This rank's part of a batch of responses, which may be empty.

    Attributes:
        states: The hidden state at each token, response after response: (tokens, width).
        lengths: The tokens of each response.
        rewards: For each head, the shaped reward of each response.
        responses: How many responses the whole batch has, on all ranks.
        tokens: How many tokens it has.
        indices: Each response's place in its data set.
    """

    states: Tensor
    lengths: Tensor
    rewards: dict[str, Tensor]
    responses: int
    tokens: int
    indices: Tensor | None = None


def shaped_rewards(groups: Sequence[Group], variant: Variant) -> Tensor:
    """One for each response, in order."""
    return torch.cat([variant.shaper(group.rewards, variant.strength) for group in groups])


class ShapedResponses(Dataset[Batch]):
    """Indexed by the responses of a whole batch, of which it reads this rank's share."""

    def __init__(self, groups: Sequence[Group], variants: Mapping[str, Variant], ranks: Ranks) -> None:
        self.places = [(group.shard, span) for group in groups for span in group.spans]
        self.lengths = torch.tensor([end - start for _, (start, end) in self.places])
        self.rewards = {name: shaped_rewards(groups, variant) for name, variant in variants.items()}
        self.raw_rewards = [group.rewards for group in groups]
        self._ranks = ranks

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, indices: list[int]) -> Batch:
        own = indices[self._ranks.rank :: self._ranks.size]
        rewards = {name: values[own] for name, values in self.rewards.items()}
        states = self.states(own) if own else self.states(indices[:1])[:0]
        return Batch(
            states,
            self.lengths[own],
            rewards,
            len(indices),
            int(self.lengths[indices].sum()),
            torch.tensor(own, dtype=torch.long),
        )

    def states(self, indices: Sequence[int]) -> Tensor:
        return torch.cat([read_states(*self.places[index]) for index in indices])


class WholeBatches(DistributedSampler):
    """The same batches on every rank, with each response exactly once an epoch.

    Being a DistributedSampler keeps Lightning from wrapping it in its own, which pads with repeats.
    It asks for the epoch because workers start reading before Lightning would tell it, when a run resumes.
    """

    def __init__(self, dataset: ShapedResponses, batch_size: int, seed: int, epoch: Callable[[], int] | None) -> None:
        super().__init__(dataset, num_replicas=1, rank=0, seed=seed)
        self._batch_size, self._epoch = batch_size, epoch

    def __len__(self) -> int:
        return -(-self.num_samples // self._batch_size)

    def __iter__(self) -> Iterator[list[int]]:
        order = torch.arange(self.num_samples)
        if self._epoch is not None:
            random = torch.Generator().manual_seed(seed_from("shuffle", self.seed, self._epoch()))
            order = torch.randperm(self.num_samples, generator=random)
        return (batch.tolist() for batch in order.split(self._batch_size))
