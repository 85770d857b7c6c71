"""The rollout store: safetensors shards of sampled tokens and hidden states, with a file of scores for each reward."""

import json
import logging
import math
import shutil
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from functools import partial
from itertools import accumulate, groupby, pairwise
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import save
from torch import Tensor

from srs_lightning.decoding.sequences import Generation
from srs_lightning.distributed.collectives import Ranks, Task
from srs_lightning.errors import SRSError, first_line
from srs_lightning.files import digest, is_there, read_versioned_json, write_atomically, write_once
from srs_lightning.models.policy import Detokenizer, Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.identity import UNSTATED, identity_of, key_of
from srs_lightning.rewards.prefixes import step_rewards
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.sources import Source

log = logging.getLogger(__name__)

FORMAT_VERSION = 1


class Group(NamedTuple):
    """One prompt's responses.

    Attributes:
        spans: The start and the end of each response's rows in `shard`, which has a row for each token.
        rewards: The raw rewards: (responses,).
    """

    prompt_id: str
    shard: Path
    spans: list[tuple[int, int]]
    rewards: Tensor

    @property
    def rows(self) -> tuple[int, int]:
        """The span of all its responses."""
        return self.spans[0][0], self.spans[-1][1]


def read_rows(name: str, places: Sequence[tuple[Path, tuple[int, int]]]) -> Tensor:
    """The rows of the tensor `name`, "states" or "tokens", at each shard and span of `places`, joined in order.

    Each shard is memory-mapped once, and for this read alone, so that resident memory does not grow with the store.
    """
    parts: dict[int, Tensor] = {}
    for shard, members in groupby(sorted(range(len(places)), key=places.__getitem__), lambda index: places[index][0]):
        with safe_open(shard, "pt") as file:
            rows = file.get_slice(name)
            parts |= {index: rows[slice(*places[index][1])].clone() for index in members}
    return torch.cat([parts[index] for index in range(len(places))])


def scoring_identity(reward: Reward, prompts: Sequence[Prompt]) -> list[Any]:
    """The cache key's parts for a reward's scores: the reward, and any data set columns that it reads."""
    reads = {prompt.id: read for prompt in prompts if (read := reward.also_reads(prompt)) is not None}
    return [identity_of(reward), *([key_of(reads) or UNSTATED] if reads else [])]


class RolloutStore:
    """A folder of shards, which `create` names by a hash of the policy, the sampling settings and the prompts.

    Args:
        folder: The store's folder, with its manifest.json.
        prompts: Replace the manifest's prompts of the same ids, which lack the columns that a reward may read.
    """

    def __init__(self, folder: Path, prompts: Sequence[Prompt] = ()) -> None:
        self.folder = folder
        given = {prompt.id: prompt for prompt in prompts}
        manifest = read_versioned_json(folder / "manifest.json", FORMAT_VERSION)
        self.shards = [[given.get(row["id"]) or Prompt(**row) for row in shard] for shard in manifest["shards"]]

    @classmethod
    def create(
        cls, root: Path, policy: Policy, source: Source, prompts: Sequence[Prompt], shard_size: int
    ) -> "RolloutStore":
        """Open the store for these rollouts under `root`, which is empty if they were never made."""
        recipe = {"policy": policy.identity(), "source": source.identity()}
        records = [policy.record(prompt) for prompt in prompts]
        folder = root / digest(recipe, records)
        if not is_there(folder / "manifest.json"):
            if earlier := _released_store(root, policy, recipe, records):
                return cls(earlier, prompts)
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
    ) -> list[Group]:
        """Sample any missing or damaged shard and score the responses on all ranks. Returns each prompt's group."""
        wanted = list(range(len(self.shards)))
        identity = scoring_identity(reward, [prompt for prompts in self.shards for prompt in prompts])
        missing = ranks.on_rank_zero(lambda: [index for index in wanted if _stamp(self._shard(index)) is None])
        if ranks.rank == 0:
            self._announce_size(policy, source, missing)
        scored: dict[int, Tensor] = {}

        def score(index: int) -> Tensor:
            texts = self.texts(index)
            prompts = [prompt for prompt, group in zip(self.shards[index], texts, strict=True) for _ in group]
            return reward.score(prompts, [text for group in texts for text in group])

        def sample_and_score(indices: list[int]) -> None:
            """Scoring each shard straight away shows a reward's failure before hours of sampling."""
            self._sample(indices, source)
            scored.update({index: self._write_scores(index, identity, score) for index in indices})

        # Shards are sampled together until they fill a decoding batch, as long as that leaves no rank idle.
        together = max(1, min(math.ceil(source.batch_size / len(self.shards[0])), len(missing) // ranks.size))
        tasks = []
        for start in range(0, len(missing), together):
            indices = missing[start : start + together]
            count = sum(len(self.shards[index]) for index in indices)
            tasks.append(Task(partial(self._are_sampled, indices), partial(sample_and_score, indices), count))
        ranks.finish(tasks, label, "prompt")
        return self._groups(self._scores(wanted, identity, score, ranks, f"Scoring with {reward.name}", scored))

    def step_rewards(
        self, groups: Sequence[Group], reward: Reward, detokenizer: Detokenizer, stride: int, ranks: Ranks
    ) -> dict[str, Tensor]:
        """By prompt id, the change that each token made to the reward, response after response: (tokens,).

        `groups` are some of those that `fill` gave for this reward. Every `stride`-th prefix of theirs is scored.
        """
        by_id = {group.prompt_id: group for group in groups}
        members = [[(p, by_id[p.id]) for p in prompts if p.id in by_id] for prompts in self.shards]
        identity = [*scoring_identity(reward, [p for shard in members for p, _ in shard]), stride, sorted(by_id)]

        def score(index: int) -> Tensor:
            prompts = [prompt for prompt, group in members[index] for _ in group.spans]
            spans = [span for _, group in members[index] for span in group.spans]
            tokens = _read(self._shard(index), "tokens")
            responses = [tokens[start:end].tolist() for start, end in spans]
            final_rewards = torch.cat([group.rewards for _, group in members[index]])
            try:
                return step_rewards(reward, detokenizer, prompts, responses, final_rewards, stride)
            except Exception as error:  # a user's function may raise anything at text that it never expected
                raise SRSError(
                    f"the reward {reward.name} failed on unfinished text ({first_line(error):.200}). "
                    "Run this again if that was a passing failure, or else give model.prefix_stride null"
                ) from error

        wanted = [index for index, shard in enumerate(members) if shard]
        changes: dict[str, Tensor] = {}
        for index, scores in self._scores(wanted, identity, score, ranks, "Scoring prefixes", {}).items():
            parts = scores.split([group.rows[1] - group.rows[0] for _, group in members[index]])
            changes |= {prompt.id: part for (prompt, _), part in zip(members[index], parts, strict=True)}
        return changes

    def groups(self, reward_key: str) -> list[Group]:
        """Every prompt's group, with the rewards that were last written under `rewards/<reward_key>`."""
        paths = [self._scores_path(index, reward_key) for index in range(len(self.shards))]
        return self._groups({index: _read(path, "rewards") for index, path in enumerate(paths)})

    def texts(self, index: int) -> list[list[str]]:
        """The responses to each prompt of a shard."""
        return json.loads(_read(self._shard(index), "texts").numpy().tobytes())

    def _groups(self, rewards: Mapping[int, Tensor]) -> list[Group]:
        groups = []
        for index, scores in rewards.items():
            shard = self._shard(index)
            spans = list(pairwise(accumulate(_read(shard, "lengths").tolist(), initial=0)))
            members = pairwise(accumulate(_read(shard, "group_sizes").tolist(), initial=0))
            groups += [
                Group(prompt.id, shard, spans[first:last], scores[first:last])
                for prompt, (first, last) in zip(self.shards[index], members, strict=True)
            ]
        return groups

    def _are_sampled(self, indices: list[int]) -> bool:
        return all(_stamp(self._shard(index)) is not None for index in indices)

    def _sample(self, indices: list[int], source: Source) -> None:
        missing = [index for index in indices if not self._are_sampled([index])]  # runs may share the store
        if not missing:
            return
        groups = iter(source.responses([prompt for index in missing for prompt in self.shards[index]]))
        for index in missing:
            shard, content = self._shard(index), _serialised([next(groups) for _ in self.shards[index]])
            if shard.exists() and _stamp(shard) is None:
                log.warning("The shard %s is damaged, and is made again", shard)
                write_atomically(shard, content)
            else:
                write_once(shard, content)

    def _scores(
        self,
        wanted: list[int],
        identity: list[Any],
        score: Callable[[int], Tensor],
        ranks: Ranks,
        label: str,
        scored: dict[int, Tensor],
    ) -> dict[int, Tensor]:
        """`score` of each wanted shard, on every rank. `scored` are those that this rank has just computed.

        Stored scores are read only if `identity` gives a key, and if their stamp matches the shard's: a shard that
        was sampled again in bfloat16 may hold other texts.
        """
        if ranks.rank == 0 and (key := key_of(*identity)) is not None:
            paths = {index: self._scores_path(index, key) for index in wanted if index not in scored}
            current = [index for index, path in paths.items() if _stamp(path) == _stamp(self._shard(index))]
            scored = scored | {index: _read(paths[index], "rewards") for index in current}
        by_shard = {index: scores for share in ranks.gather(scored) for index, scores in share.items()}
        missing = [index for index in wanted if index not in by_shard]
        jobs = [partial(self._write_scores, index, identity, score) for index in missing]
        sizes = [len(self.shards[index]) for index in missing]
        done = sum(len(self.shards[index]) for index in by_shard)
        by_shard |= zip(missing, ranks.share(jobs, sizes, label, "prompt", done), strict=True)
        return {index: by_shard[index] for index in wanted}

    def _write_scores(self, index: int, identity: list[Any], score: Callable[[int], Tensor]) -> Tensor:
        """Score a shard and store the scores. Those that cannot be reused are stored too, as a record."""
        scores, stamp = score(index).clone(), str(_stamp(self._shard(index)))
        write_atomically(self._scores_path(index, digest(*identity)), save({"rewards": scores}, {"stamp": stamp}))
        return scores

    def _announce_size(self, policy: Policy, source: Source, shards: Sequence[int]) -> None:
        missing = [prompt for index in shards for prompt in self.shards[index]]
        if not missing:
            log.info("Reusing the rollouts in %s", self.folder)
            return
        needed = sum(map(source.most_tokens, missing)) * (policy.hidden_size * policy.files.dtype.itemsize + 16)
        free = shutil.disk_usage(self.folder).free
        level = logging.WARNING if needed > free else logging.INFO
        message = "Rollouts for %d prompts need up to %s of disk in %s, where %s are free"
        log.log(level, message, len(missing), _size(needed), self.folder, _size(free))

    def _shard(self, index: int) -> Path:
        return self.folder / f"shard-{index:05}.safetensors"

    def _scores_path(self, index: int, key: str) -> Path:
        return self.folder / "rewards" / key / self._shard(index).name


def _released_store(root: Path, policy: Policy, recipe: dict[str, Any], records: list[Any]) -> Path | None:
    """The store of these rollouts from a release that named large weights by a sample of their bytes."""
    for path in root.glob("*/manifest.json"):
        with suppress(SRSError):  # a newer release's store, or a damaged one, is another run's concern
            name = read_versioned_json(path, FORMAT_VERSION)["policy"]
            earlier = policy.identity_in_store(name, path.stat().st_mtime)
            if earlier and path.parent.name == digest(recipe | {"policy": earlier}, records):
                return path.parent
    return None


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
    return save(tensors, {"stamp": digest(texts)})


def _read(path: Path, name: str) -> Tensor:
    with safe_open(path, "pt") as file:
        return file.get_tensor(name).clone()  # a copy, so that the file does not stay mapped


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
