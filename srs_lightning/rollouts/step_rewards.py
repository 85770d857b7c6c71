"""The step rewards of stored responses, which are scored once and kept beside their shards."""

from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path

import torch
from safetensors import SafetensorError
from safetensors.torch import load_file, save
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks, Task
from srs_lightning.files import digest, is_there, write_atomically
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.prefixes import step_rewards
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.store import Group, read_tokens, scoring_identity


def stored_step_rewards(
    run: Experiment, prompts: Mapping[str, Prompt], groups: Sequence[Group], stride: int, ranks: Ranks
) -> list[Tensor]:
    """For each group, the change that each token made to the guiding reward, response after response."""
    shards: dict[Path, list[Group]] = {}
    for group in groups:
        shards.setdefault(group.shard, []).append(group)
    files = {_path(run, prompts, members, stride): members for members in shards.values()}
    tasks = [
        Task(partial(_is_whole, path), partial(_write, path, run, prompts, members, stride), len(members))
        for path, members in files.items()
    ]
    ranks.finish(tasks, "Scoring prefixes", "prompt")
    run.release()
    found = {}
    for path, members in files.items():
        parts = load_file(path)["changes"].split([group.spans[-1][1] - group.spans[0][0] for group in members])
        found |= {group.prompt_id: part for group, part in zip(members, parts, strict=True)}
    return [found[group.prompt_id] for group in groups]


def _path(run: Experiment, prompts: Mapping[str, Prompt], groups: Sequence[Group], stride: int) -> Path:
    """Named by the tokens too, since a shard that is made again may hold other responses."""
    scoring = scoring_identity(run.guiding_reward, [prompts[group.prompt_id] for group in groups])
    key = digest(scoring, stride, [[group.prompt_id, _responses(group)] for group in groups])
    return groups[0].shard.parent / "step-rewards" / f"{key}.safetensors"


def _write(path: Path, run: Experiment, prompts: Mapping[str, Prompt], groups: Sequence[Group], stride: int) -> None:
    asked = [prompts[group.prompt_id] for group in groups for _ in group.spans]
    responses = [response for group in groups for response in _responses(group)]
    finals = torch.cat([group.rewards for group in groups])
    changes = step_rewards(run.guiding_reward, run.policy.detokenizer, asked, responses, finals, stride)
    write_atomically(path, save({"changes": changes}))


def _responses(group: Group) -> list[list[int]]:
    tokens = read_tokens(group.shard, (group.spans[0][0], group.spans[-1][1]))
    return [part.tolist() for part in tokens.split([end - start for start, end in group.spans])]


def _is_whole(path: Path) -> bool:
    try:
        return is_there(path) and "changes" in load_file(path)
    except SafetensorError:
        return False
