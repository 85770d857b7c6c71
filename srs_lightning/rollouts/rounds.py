"""Steer's training data: rounds of rollouts, each sampled from the head of the round before, served as steps."""

import logging
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import partial
from statistics import fmean
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.utils.data import DataLoader, Dataset, DistributedSampler

from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.settings import Variant
from srs_lightning.decoding.steer import Logits, Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.files import digest, seed_from
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.prefixes import prefix_ends
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.steered import steered_source
from srs_lightning.rollouts.steps import REWARD, Chunk, Scores, Steps, centred, chunks_of
from srs_lightning.rollouts.store import Group, RolloutStore
from srs_lightning.shaping import Vanilla

if TYPE_CHECKING:
    from srs_lightning.rollouts.datamodule import RolloutDataModule

log = logging.getLogger(__name__)

_SAMPLED_CHUNKS, _SAMPLED_ROWS = 16, 1024
_FEW_PROMPTS = 12


class Rounds:
    """One head's rounds. The first is the run's own store. Later ones are kept apart, where CD never reads.

    Args:
        data: The run's prompts and stores.
        name: The shaper's name.
        key: All that determines the heads that sample, which names their stores.
        ranks: They share out the sampling, and each reads its own chunks.
        pilot: The first round samples for about this many prompts. By default for all.
    """

    def __init__(self, data: "RolloutDataModule", name: str, key: str, ranks: Ranks, pilot: int | None = None) -> None:
        self._data, self._run, self._name, self._key, self._ranks = data, data.experiment, name, key, ranks
        self.variant, self.plan = self._run.steer.variants()[name], data.plan
        self.rewards = {REWARD: self._run.guiding_reward, **self._run.guarded_rewards}
        self.chunks: list[list[Chunk]] = []
        self.strides: dict[str, int | None] = dict.fromkeys(self.rewards)
        trained = {prompt.id for prompt in data.train_prompts}
        self.prompts = [prompt for prompt in data.recipes[0][1] if prompt.id in trained]
        stored = data.stored(0, pilot and round(pilot * len(data.recipes[0][1]) / len(trained)))
        groups = [stored[prompt.id] for prompt in data.train_prompts if prompt.id in stored]
        self.first, self.is_pilot = self._chunked(self.prompts, groups), len(groups) < len(trained)
        self._held_out_responses = sum(len(group.spans) for group in stored.values() if group.prompt_id not in trained)
        varied = sum(bool((group.rewards != group.rewards[0]).any()) for group in groups)
        if not self.is_pilot and varied < min(_FEW_PROMPTS, len(groups) / 2):
            log.warning(
                "The wish hardly comes up: the reward differs among the samples of only %d of the %d training prompts. "
                "Use prompts on which the model does what you want changed, or more prompts, data.samples or "
                "max_new_tokens",
                *(varied, len(groups)),
            )
        self.batches = -(-len(self.first) * len(trained) // (len(groups) * ranks.size))  # a later round may have all

    def add(self, guide: Steer | None) -> None:
        """Sample the next round with `guide`, which is None for the first, and score it. Finished work is kept."""
        run, number = self._run, len(self.chunks) + 1
        label = f"Steer {self._name}, round {number}"
        logits: Callable[[], Logits]
        if guide is None:
            chunks, sampling, logits = self.first, self.plan.sampling or Sampling(), lambda: run.policy.logits
        else:
            sampling = Sampling(run.steer.temperature)
            chunks, guide = self._sample(guide, sampling, number, f"{label}: sampling")
            logits = partial(guide.logits_of, run.policy)
        self._ranks.finish([c.choices_task(run, logits, sampling) for c in chunks], f"{label}: reading", "prompt")
        for name, reward in self.rewards.items():
            tasks = [c.scores_task(run.policy.detokenizer, reward, self.strides[name], name == REWARD) for c in chunks]
            self._ranks.finish(tasks, f"{label}: scoring {reward.name}", "prompt")
        self.chunks.append(chunks)
        self._with_steps = {name for name, reward in self.rewards.items() if self._has_steps(name, reward)}

    def score_prefixes(self, strides: dict[str, int | None]) -> None:
        """Set each reward's stride between scored prefixes. Rounds that were added with others must be added again."""
        if strides != self.strides:
            self.strides, self.chunks = strides, []

    def read(self, batch: int) -> Iterator[Steps]:
        """This rank's share of one batch, from every round so far. It may be empty."""
        for chunks in self.chunks:
            for chunk in chunks[self._ranks.rank :: self._ranks.size][batch :: self.batches]:
                yield chunk.read(
                    self._run.policy.detokenizer, {name: self._scores(chunk, name) for name in self.rewards}
                )

    def sample(self) -> tuple[Tensor, Tensor]:
        """Some of the latest round's states, and the tokens at them. Every rank gets the same."""
        states, tokens = [], []
        for chunk in self._sampled_chunks():
            count = int(chunk.lengths.sum())
            rows = torch.randperm(count, generator=torch.Generator().manual_seed(0))[:_SAMPLED_ROWS]
            states.append(chunk.states()[rows].float())
            tokens.append(chunk.tokens()[rows])
        return torch.cat(states), torch.cat(tokens)

    def sampled_steps(self) -> Iterator[Steps]:
        """The whole chunks that `sample` draws from, without their scores."""
        return (chunk.read(self._run.policy.detokenizer, {}) for chunk in self._sampled_chunks())

    def _sampled_chunks(self) -> list[Chunk]:
        return self.chunks[-1][:: -(-len(self.chunks[-1]) // _SAMPLED_CHUNKS)]

    def raw_rewards(self) -> Tensor:
        """Of the latest round's responses."""
        return torch.cat([group.rewards for chunk in self.chunks[-1] for group in chunk.groups])

    def mean_and_best_rewards(self) -> tuple[float, float]:
        """Of a prompt's responses in the first round, raw, and averaged over the prompts."""
        groups = [group.rewards for chunk in self.first for group in chunk.groups]
        return fmean(each.mean().item() for each in groups), fmean(each.max().item() for each in groups)

    def reward_calls(self) -> int:
        """The texts of all rounds that the reward was given, at most: equal prefixes are scored once."""
        lengths = [length for chunks in self.chunks for chunk in chunks for length in chunk.lengths.tolist()]
        stride = self.strides[REWARD]
        prefixes = sum(len(prefix_ends(length, stride)) for length in lengths) if stride else 0
        return self._held_out_responses + len(lengths) + prefixes

    def _sample(self, guide: Steer, sampling: Sampling, number: int, label: str) -> tuple[list[Chunk], Steer]:
        """The chunks, and the guide that sampled them, which on a server is `guide` at a low rank."""
        data, run, count = self._data, self._run, min(self._run.steer.prompts, len(self.prompts))
        places = [((number - 2) * count + index) % len(self.prompts) for index in range(count)]
        prompts = run.truncate_prompts([self.prompts[place] for place in places])[0]
        key, seed = digest(self._key, number), seed_from(run.seed, "round", number)
        params, root = replace(self.plan, sampling=sampling), data.store_root / "steered"
        with steered_source(run, data.samples, params, guide, key, seed, data.server, root, self._ranks) as found:
            source, guide = found
            store = RolloutStore.create(root, run.policy, source, prompts, data.shard_size)
            return self._chunked(prompts, store.fill(run.policy, source, run.guiding_reward, self._ranks, label)), guide

    def _chunked(self, prompts: Sequence[Prompt], groups: Sequence[Group]) -> list[Chunk]:
        return chunks_of(prompts, groups, self._data.store_root / "steps", self._run.seed)

    def _has_steps(self, name: str, reward: Reward) -> bool:
        if (stride := self.strides[name]) is None:
            return False
        if all("steps" in load_file(chunk.scores_path(reward, stride)) for chunks in self.chunks for chunk in chunks):
            return True
        log.info("The reward %s fails on unfinished text, so credit comes from whole responses", reward.name)
        return False

    def _scores(self, chunk: Chunk, name: str) -> Scores:
        kept = load_file(chunk.scores_path(self.rewards[name], self.strides[name]))
        steps = kept["steps"] if name in self._with_steps else None
        if name == REWARD:
            return shaped_scores(self.variant, kept["totals"], steps, chunk.sizes, chunk.lengths)
        return Scores(centred(kept["totals"], chunk.sizes), steps)


def shaped_scores(variant: Variant, raw: Tensor, steps: Tensor | None, sizes: list[int], lengths: Tensor) -> Scores:
    """A shaper sees whole responses. So a prompt's step rewards are scaled by the slope of its shaped rewards on its
    raw ones, and each response's last token gets what that leaves over.
    """
    shaped = _shaped(variant, raw, sizes)
    if steps is None or isinstance(variant.shaper, Vanilla):
        return Scores(shaped, steps)
    slopes = _slopes(raw, shaped, sizes).repeat_interleave(torch.tensor(sizes))
    scaled = steps * slopes.repeat_interleave(lengths)
    return Scores(shaped, scaled.index_add(0, lengths.cumsum(0) - 1, shaped - slopes * centred(raw, sizes)))


def shaping_slopes(variant: Variant, groups: Sequence[Tensor]) -> Tensor:
    """For each group of raw rewards, the least-squares slope of its shaped rewards on them."""
    if isinstance(variant.shaper, Vanilla):
        return torch.ones(len(groups))
    raw, sizes = torch.cat(list(groups)), list(map(len, groups))
    return _slopes(raw, _shaped(variant, raw, sizes), sizes)


def _shaped(variant: Variant, raw: Tensor, sizes: list[int]) -> Tensor:
    return centred(torch.cat([variant.shaper(group, variant.strength) for group in raw.split(sizes)]).float(), sizes)


def _slopes(raw: Tensor, shaped: Tensor, sizes: list[int]) -> Tensor:
    pairs = zip(centred(raw.float(), sizes).split(sizes), shaped.split(sizes), strict=True)
    return torch.stack([x @ y / (x @ x).clamp(min=1e-30) for x, y in pairs])


@runtime_checkable
class LearnsInRounds(Protocol):
    """A LightningModule to which the DataModule serves rounds of steps, in place of Q's batches."""

    rounds: dict[str, Rounds]


class _Batches(Dataset[dict[str, list[Steps]]]):
    def __init__(self, rounds: Mapping[str, Rounds]) -> None:
        self._rounds = rounds

    def __len__(self) -> int:
        return max(each.batches for each in self._rounds.values())

    def __getitem__(self, batch: int) -> dict[str, list[Steps]]:
        return {name: list(each.read(batch)) for name, each in self._rounds.items()}


def steps_loader(rounds: Mapping[str, Rounds]) -> DataLoader:
    """A batch holds each shaper's steps. Ranks read their own shares, so Lightning must not divide the batches."""
    batches = _Batches(rounds)
    return DataLoader(batches, batch_size=None, sampler=DistributedSampler(batches, 1, 0, shuffle=False))
