"""Streaming shaped responses from the store, in batches that do not depend on the number of ranks."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from itertools import accumulate, pairwise
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.utils.rnn import pad_sequence
from torch.utils.data import Dataset, DistributedSampler

from srs_lightning.decoding.settings import Variant
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import seed_from
from srs_lightning.rollouts.store import Group, read_rows


class Batch(NamedTuple):
    """This rank's part of a batch of responses, which may be empty.

    Attributes:
        states: The hidden state at each token, response after response: (tokens, width).
        lengths: How many tokens each response has: (responses,).
        rewards: For each head, the shaped reward of each response: (responses,).
        responses: How many responses the whole batch has, on all ranks.
        tokens: How many tokens it has.
        indices: Each response's place in its data set.
        group_sizes: In a batch of whole prompts, how many of the responses belong to each: (prompts,).
        token_ids: In a batch of whole prompts, the token that each state is at: (tokens,).
        step_rewards: If prefixes were scored: for each head, the change that each token made to the shaped reward.
    """

    states: Tensor
    lengths: Tensor
    rewards: dict[str, Tensor]
    responses: int
    tokens: int
    indices: Tensor | None = None
    group_sizes: Tensor | None = None
    token_ids: Tensor | None = None
    step_rewards: dict[str, Tensor] | None = None


def shaped_rewards(groups: Sequence[Group], variant: Variant) -> Tensor:
    """The shaped reward of each response, in order: (responses,)."""
    return torch.cat([variant.shaper(group.rewards, variant.strength) for group in groups])


def shaped_step_rewards(group: Group, changes: Tensor, variant: Variant) -> Tensor:
    """The change that each token made to the shaped reward, from its change to the raw one: (tokens,) each.

    At each length the prefixes' scores are shaped as a group, in which a response that has ended keeps its reward.
    """
    lengths = torch.tensor([end - start for start, end in group.spans])
    so_far = pad_sequence(list(changes.double().split(lengths.tolist()))).cumsum(0)  # (steps, responses)
    scores = group.rewards - (so_far[-1] - so_far)  # the raw reward of each prefix
    # Sums of changes differ by rounding where the scores were equal, and some shapers would magnify that.
    is_tied = scores.amax(1) - scores.amin(1) <= 1e-5 * scores.abs().max()
    shaped = variant.shaper(torch.where(is_tied[:, None], scores[:, :1], scores).float(), variant.strength)
    shaped = shaped - shaped.mean(1, keepdim=True)
    shaped_changes = shaped.diff(dim=0, prepend=torch.zeros_like(shaped[:1])).T  # (responses, steps)
    return shaped_changes[torch.arange(len(shaped)) < lengths[:, None]]


class ShapedResponses(Dataset[Batch]):
    """Indexed by the responses of a whole batch, of which it reads this rank's share."""

    def __init__(self, groups: Sequence[Group], variants: Mapping[str, Variant], ranks: Ranks) -> None:
        self.places = [(group.shard, span) for group in groups for span in group.spans]
        self.lengths = torch.tensor([end - start for _, (start, end) in self.places])
        self.rewards = {name: shaped_rewards(groups, variant) for name, variant in variants.items()}
        self.raw_rewards = [group.rewards for group in groups]
        self.step_rewards: dict[str, list[Tensor]] = {}  # for each head and prompt, if prefixes were scored
        self.ranks = ranks

    def __len__(self) -> int:
        return len(self.places)

    def __getitem__(self, indices: list[int]) -> Batch:
        return self.batch(indices, indices[self.ranks.rank :: self.ranks.size])

    def batch(self, indices: list[int], local: list[int]) -> Batch:
        """This rank's responses, `local`, as a part of the whole batch `indices`."""
        rewards = {name: values[local] for name, values in self.rewards.items()}
        states = self.states(local) if local else self.states(indices[:1])[:0]  # (tokens, width), even with no tokens
        tokens = int(self.lengths[indices].sum())
        return Batch(states, self.lengths[local], rewards, len(indices), tokens, torch.tensor(local, dtype=torch.long))

    def states(self, indices: Sequence[int]) -> Tensor:
        return read_rows("states", [self.places[index] for index in indices])


class ShapedGroups(Dataset[Batch]):
    """The same responses, indexed by the prompts of a whole batch. A prompt's responses all go to one rank."""

    def __init__(self, responses: ShapedResponses) -> None:
        self._responses = responses
        self._members = [range(*ends) for ends in pairwise(accumulate(map(len, responses.raw_rewards), initial=0))]

    def __len__(self) -> int:
        return len(self._members)

    def __getitem__(self, prompts: list[int]) -> Batch:
        responses, steps = self._responses, self._responses.step_rewards
        local = prompts[responses.ranks.rank :: responses.ranks.size]
        indices = self._indices(local)
        tokens = read_rows("tokens", [responses.places[index] for index in indices]) if indices else torch.zeros(0)
        return responses.batch(self._indices(prompts), indices)._replace(
            group_sizes=torch.tensor([len(self._members[prompt]) for prompt in local], dtype=torch.long),
            token_ids=tokens.long(),
            step_rewards={name: _joined([rows[prompt] for prompt in local]) for name, rows in steps.items()},
        )

    def prompts_for(self, responses: int) -> int:
        """How many prompts have about so many responses."""
        return max(1, round(responses * len(self) / len(self._responses)))

    def _indices(self, prompts: list[int]) -> list[int]:
        return [index for prompt in prompts for index in self._members[prompt]]


def _joined(parts: list[Tensor]) -> Tensor:
    return torch.cat(parts) if parts else torch.zeros(0)


class GlobalBatchSampler(DistributedSampler):
    """The same batches on every rank, with each response or prompt exactly once an epoch.

    Being a DistributedSampler keeps Lightning from wrapping it in its own, which pads with repeats.
    It calls `epoch` for the shuffle's seed, because on resuming the workers start before Lightning calls `set_epoch`.
    """

    def __init__(self, dataset: Dataset[Batch], batch_size: int, seed: int, epoch: Callable[[], int] | None) -> None:
        super().__init__(dataset, num_replicas=1, rank=0, seed=seed)
        self._batch_size, self._epoch = batch_size, epoch

    def __len__(self) -> int:
        return -(-self.num_samples // self._batch_size)

    def __iter__(self) -> Iterator[list[int]]:
        order = torch.arange(self.num_samples)
        if self._epoch is not None:
            generator = torch.Generator().manual_seed(seed_from("shuffle", self.seed, self._epoch()))
            order = torch.randperm(self.num_samples, generator=generator)
        return (batch.tolist() for batch in order.split(self._batch_size))
