"""The rollout store: safetensors shards of sampled tokens and hidden states, with a file of scores for each reward."""

import json
import logging
import shutil
from collections.abc import Sequence
from functools import partial
from itertools import accumulate, groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from srs_lightning.decoding.sequences import Choices, Generation
from srs_lightning.distributed.collectives import Ranks, Task
from srs_lightning.files import digest, is_there, read_versioned_json, write_atomically, write_once
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.sources import Source

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class Group(NamedTuple):
    """One prompt's responses: the rows of `shard`'s states that each takes up, and their raw rewards.

    `place` is the prompt's index in its shard.
    """

    prompt_id: str
    shard: Path
    spans: list[tuple[int, int]]
    rewards: Tensor
    place: int = 0

    @property
    def rows(self) -> tuple[int, int]:
        """The span of all its responses."""
        return self.spans[0][0], self.spans[-1][1]


def read_rows(name: str, places: Sequence[tuple[Path, tuple[int, int]]]) -> Tensor:
    """Spans of one of the shards' tensors, joined in order.

    Each shard is memory-mapped once, and for this read alone, so that resident memory does not grow with the store.
    """
    parts: dict[int, Tensor] = {}
    for shard, members in groupby(sorted(range(len(places)), key=places.__getitem__), lambda index: places[index][0]):
        with safe_open(shard, "pt") as file:
            rows = file.get_slice(name)
            parts |= {index: rows[slice(*places[index][1])].clone() for index in members}
    return torch.cat([parts[index] for index in range(len(places))])


def read_states(shard: Path, span: tuple[int, int]) -> Tensor:
    return read_rows("states", [(shard, span)])


def read_tokens(shard: Path, span: tuple[int, int]) -> Tensor:
    """The tokens at which `read_states` gives the states, as int64."""
    return read_rows("tokens", [(shard, span)]).long()


def read_choices(group: Group) -> Choices | None:
    """Of all the group's responses. A shard has them only if it was sampled here, in a run that fits Steer."""
    with safe_open(group.shard, "pt") as file:
        if "likely" not in file.keys():  # noqa: SIM118
            return None
        spans = {"first": (group.place, group.place + 1), "likely": group.rows, "chances": group.rows}
        return Choices(**{name: file.get_slice(name)[slice(*span)].clone() for name, span in spans.items()})


def scoring_identity(reward: Reward, prompts: Sequence[Prompt]) -> list[Any]:
    """The cache key's parts for a reward's scores: the reward, and any data set columns that it reads."""
    reads = {prompt.id: read for prompt in prompts if (read := reward.also_reads(prompt)) is not None}
    return [reward.identity(), *([digest(reads)] if reads else [])]


class RolloutStore:
    """A folder of shards, which `create` names by a hash of the policy, the sampling settings and the prompts.

    Args:
        folder: The store's folder, with its manifest.json.
        prompts: Replace the manifest's prompts of the same ids, which lack the columns that a reward may read.
    """

    def __init__(self, folder: Path, prompts: Sequence[Prompt] = ()) -> None:
        self.folder, live = folder, {prompt.id: prompt for prompt in prompts}
        manifest = read_versioned_json(folder / "manifest.json", FORMAT_VERSION)
        self.shards = [[live.get(each["id"]) or Prompt(**each) for each in shard] for shard in manifest["shards"]]

    @classmethod
    def create(
        cls, root: Path, policy: Policy, source: Source, prompts: Sequence[Prompt], shard_size: int
    ) -> "RolloutStore":
        """Open the store for these rollouts under `root`, which is empty if they were never made."""
        recipe = {"policy": policy.identity(), "source": source.identity()}
        folder = root / digest(recipe, [policy.record(prompt) for prompt in prompts])
        if not is_there(folder / "manifest.json"):
            ordered = [p.record() for p in sorted(prompts, key=lambda prompt: -len(policy.chat.open_turn(prompt)))]
            shards = [ordered[start : start + shard_size] for start in range(0, len(ordered), shard_size)]
            manifest = {"format_version": FORMAT_VERSION, "policy": policy.name, "recipe": recipe, "shards": shards}
            write_once(folder / "manifest.json", json.dumps(manifest, indent=2, ensure_ascii=False) + "\n")
        return cls(folder, prompts)

    def fill(
        self,
        policy: Policy,
        source: Source,
        reward: Reward,
        ranks: Ranks,
        label: str = "Sampling and scoring",
        enough: int | None = None,
    ) -> list[Group]:
        """Sample and score any missing or damaged shard, across the ranks. Returns every prompt's group.

        With `enough`, only the shards for about that many prompts, spread from the longest prompts to the shortest.
        A larger number takes the same shards, and more.
        """
        total = len(self.shards)
        count = total if enough is None else max(round(enough / len(self.shards[0])), 1)
        wanted = sorted(_bisection_order(total)[:count])
        identity = scoring_identity(reward, [prompt for prompts in self.shards for prompt in prompts])
        key = digest(*identity)
        if ranks.rank == 0:
            self._announce_size(policy, source, wanted)
        tasks = [
            Task(
                is_done=partial(self._is_scored, index, key),
                do=partial(self._make, index, source, reward, key),
                size=len(self.shards[index]),
                cost=sum(map(source.most_tokens, self.shards[index])),  # ties keep the longest prompts first
            )
            for index in wanted
        ]
        ranks.finish(tasks, label, "prompt")
        return self.groups(key, wanted)

    def groups(self, reward_key: str, shards: Sequence[int] | None = None) -> list[Group]:
        groups = []
        for index in range(len(self.shards)) if shards is None else shards:
            with (
                safe_open(self._shard(index), "pt") as shard,
                safe_open(self._scores(index, reward_key), "pt") as scores,
            ):
                spans = list(pairwise(accumulate(shard.get_tensor("lengths").tolist(), initial=0)))
                members = pairwise(accumulate(shard.get_tensor("group_sizes").tolist(), initial=0))
                rewards = scores.get_tensor("rewards").clone()
            groups += [
                Group(prompt.id, self._shard(index), spans[first:last], rewards[first:last], place)
                for place, (prompt, (first, last)) in enumerate(zip(self.shards[index], members, strict=True))
            ]
        return groups

    def texts(self, index: int) -> list[list[str]]:
        """The responses to each prompt of a shard."""
        with safe_open(self._shard(index), "pt") as shard:
            return json.loads(shard.get_tensor("texts").numpy().tobytes())

    def _make(self, index: int, source: Source, reward: Reward, key: str) -> None:
        shard = self._shard(index)
        if _stamp(shard) is None:
            if is_damaged := shard.exists():
                log.warning("The shard %s is damaged, and is made again", shard)
            write = write_atomically if is_damaged else write_once  # runs may share the store
            write(shard, _serialised(source.responses(self.shards[index])))
        texts = self.texts(index)
        prompts = [prompt for prompt, group in zip(self.shards[index], texts, strict=True) for _ in group]
        rewards = reward.score(prompts, [text for group in texts for text in group]).clone()
        write_atomically(self._scores(index, key), save({"rewards": rewards}, {"stamp": str(_stamp(shard))}))

    def _is_scored(self, index: int, key: str) -> bool:
        """Scores carry a hash of their shard's texts, since a shard that is resampled in bf16 may differ."""
        stamp = _stamp(self._shard(index))
        return stamp is not None and stamp == _stamp(self._scores(index, key))

    def _announce_size(self, policy: Policy, source: Source, shards: Sequence[int]) -> None:
        missing = [prompt for index in shards if _stamp(self._shard(index)) is None for prompt in self.shards[index]]
        if not missing:
            log.info("Reusing the rollouts in %s", self.folder)
            return
        needed = sum(map(source.most_tokens, missing)) * (policy.hidden_size * policy.files.dtype.itemsize + 16)
        free = shutil.disk_usage(self.folder).free
        message = "Rollouts for %d prompts need up to %s of disk in %s, where %s are free"
        log.log(
            logging.WARNING if needed > free else logging.INFO,
            message,
            len(missing),
            _size(needed),
            self.folder,
            _size(free),
        )

    def _shard(self, index: int) -> Path:
        return self.folder / f"shard-{index:05}.safetensors"

    def _scores(self, index: int, key: str) -> Path:
        return self.folder / "rewards" / key / self._shard(index).name


def _bisection_order(count: int) -> list[int]:
    """The indices below `count`: the middle one, then the quarters, and so on. So any first few are evenly spread."""
    cuts = (part * count >> depth for depth in range(1, count.bit_length() + 1) for part in range(1, 1 << depth))
    return list(dict.fromkeys(cuts))


def _serialised(groups: list[list[Generation]]) -> bytes:
    responses = [response for group in groups for response in group]
    texts = [[response.text for response in group] for group in groups]
    tensors: dict[str, Any] = {
        "states": torch.cat([response.states for response in responses if response.states is not None]),
        "tokens": torch.tensor([token for response in responses for token in response.token_ids], dtype=torch.int32),
        "lengths": torch.tensor([len(response.token_ids) for response in responses]),
        "group_sizes": torch.tensor([len(group) for group in groups]),
        "texts": torch.frombuffer(bytearray(json.dumps(texts).encode()), dtype=torch.uint8),
    }
    if choices := [response.choices for response in responses if response.choices is not None]:
        tensors["first"] = torch.stack([group[0].choices.first for group in groups if group[0].choices is not None])
        tensors["likely"] = torch.cat([each.likely for each in choices]).int()
        tensors["chances"] = torch.cat([each.chances for each in choices])
    return save(tensors, {"stamp": digest(texts)})


def _stamp(path: Path) -> str | None:
    """The hash of a shard's texts, or None if the file is missing or truncated: safetensors checks its size."""
    if not is_there(path):
        return None
    try:
        with safe_open(path, "pt") as file:
            return (file.metadata() or {}).get("stamp")
    except (FileNotFoundError, SafetensorError):
        return None


def _size(count: int) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.1f} MB"
