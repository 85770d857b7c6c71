"""Sampling a round of Steer's training data: the first from the base policy, and later ones from the student."""

import copy
import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import groupby
from pathlib import Path

import torch
from safetensors.torch import load_file, save
from torch import Tensor

from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.steer import Steer
from srs_lightning.distributed.collectives import Ranks, Task
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import SRSError
from srs_lightning.files import digest, is_there, seed_from, write_atomically
from srs_lightning.heads.lora import write_adapter
from srs_lightning.models.split_policy import split
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.identity import identity_of
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.served import Served
from srs_lightning.rollouts.sources import Sampled, Source, Steering, closing_token
from srs_lightning.rollouts.store import Group, RolloutStore, read_rows

log = logging.getLogger(__name__)

_LIKELIEST = 24
_TOKENS_A_PROJECTION = 128
SAMPLED, END = 0, 1  # the columns of `candidates` that come before the likeliest tokens


@dataclass(frozen=True, eq=False)
class Shard:
    """The responses in one file of a rollout store, as a row for each token, response after response."""

    prompts: list[Prompt]
    groups: list[Group]

    @cached_property
    def lengths(self) -> Tensor:
        return torch.tensor([end - start for group in self.groups for start, end in group.spans])

    @cached_property
    def starts(self) -> Tensor:
        """The first row of each response."""
        return self.lengths.cumsum(0) - self.lengths

    @cached_property
    def owners(self) -> Tensor:
        """For each response, the index of its prompt."""
        return torch.repeat_interleave(torch.tensor([len(group.spans) for group in self.groups]))

    @cached_property
    def responses(self) -> list[list[int]]:
        tokens = read_rows("tokens", [(group.shard, group.rows) for group in self.groups])
        return [part.tolist() for part in tokens.split(self.lengths.tolist())]

    @cached_property
    def path(self) -> Path:
        return self.groups[0].shard.with_name(f"candidates-{digest(self.responses, _LIKELIEST)}.safetensors")

    def candidates(self, rows: Tensor | slice = slice(None)) -> tuple[Tensor, Tensor]:
        """The tokens that might have come, and their probabilities under the base: (rows, candidates) each.

        They are the sampled token, the end token and the likeliest ones. A repeat among them has the probability 0.
        """
        saved = load_file(self.path)
        return saved["candidates"][rows].long(), saved["probs"][rows]

    def states(self, rows: Tensor, first: Tensor | None = None) -> Tensor:
        """The states from which these rows' tokens were chosen: (rows, width).

        The store holds the state after each token. `first` holds the one after each prompt, and is read if not given.
        """
        first = load_file(self.path)["first"] if first is None else first
        responses = torch.bucketize(rows, self.starts, right=True) - 1
        states = load_file(self.groups[0].shard)["states"][rows - 1]  # mapped, so only these rows are read
        return torch.where((rows == self.starts[responses])[:, None], first[self.owners[responses]], states)

    @torch.inference_mode()
    def write_candidates(self, run: Experiment) -> None:
        """Store each row's candidates, so that training never needs the logits of the whole vocabulary."""

        def last_states(contexts: list[list[int]]) -> list[Tensor]:
            trees = {row: Tree(context, {0: []}) for row, context in enumerate(contexts)}
            return list(run.policy.backbone.runner(len(contexts)).read(trees).cpu())

        contexts = [run.policy.chat.open_turn(prompt) for prompt in self.prompts]
        first = torch.stack(run.batcher.map(last_states, contexts, list(map(len, contexts))))
        sampled = torch.tensor([token for response in self.responses for token in response])
        end = closing_token(run.policy)
        ends = sampled if end is None else torch.full_like(sampled, end)
        candidates, probs, device = [], [], run.policy.backbone.device
        for rows in torch.arange(len(sampled)).split(_TOKENS_A_PROJECTION):
            all_probs = run.policy.logits(self.states(rows, first).to(device)).softmax(-1)
            likeliest = all_probs.topk(min(_LIKELIEST, all_probs.shape[1])).indices.cpu()
            tokens = torch.cat([sampled[rows, None], ends[rows, None], likeliest], 1)
            is_repeat = (tokens[:, :, None] == tokens[:, None, :]).tril(-1).any(-1)  # (rows, candidates)
            candidates.append(tokens.int())
            probs.append(all_probs.gather(1, tokens.to(all_probs.device)).cpu() * ~is_repeat)
        tensors = {"first": first, "candidates": torch.cat(candidates), "probs": torch.cat(probs)}
        write_atomically(self.path, save(tensors))


def rewards_of(shards: Sequence[Shard]) -> Tensor:
    """The raw reward of each whole response."""
    return torch.cat([group.rewards for shard in shards for group in shard.groups])


def sample_round(data: RolloutDataModule, number: int, student: Steer | None, ranks: Ranks) -> list[Shard]:
    """The round with this number, from 0. Each takes the next `steer.prompts` prompts. Finished work is kept."""
    run = copy.copy(data.experiment)
    run.policy, prompts = split(run.policy), prompts_of_round(data, number)
    with _source(data, run, number, student, ranks) as source:
        store = RolloutStore.create(data.store_root / "steer", run.policy, source, prompts, data.shard_size)
        groups = store.fill(run.policy, source, run.guiding_reward, ranks, f"Round {number + 1}: sampling")
    by_id = {prompt.id: prompt for prompt in prompts}
    files = [list(members) for _, members in groupby(groups, lambda group: group.shard)]
    shards = [Shard([by_id[group.prompt_id] for group in members], members) for members in files]
    tasks = [
        Task(partial(is_there, each.path), partial(each.write_candidates, run), len(each.prompts)) for each in shards
    ]
    ranks.finish(tasks, f"Round {number + 1}: finding candidates", "prompt")
    return shards


def prompts_of_round(data: RolloutDataModule, number: int) -> Sequence[Prompt]:
    trained = {prompt.id for prompt in data.train_prompts}
    prompts = [prompt for prompt in data.recipes[0][1] if prompt.id in trained]
    count = min(data.experiment.steer.prompts, len(prompts))
    chosen = [prompts[(number * count + index) % len(prompts)] for index in range(count)]
    # Responses from a file may be shorter than those that are sampled here, and leave more room for their prompts.
    return data.experiment.truncate_prompts(chosen)[0] if number else chosen


@contextmanager
def _source(
    data: RolloutDataModule, run: Experiment, number: int, student: Steer | None, ranks: Ranks
) -> Iterator[Source]:
    """Where a round's responses come from. A student samples on the run's server, if that can load its adapter."""
    sampling = replace(data.plan.sampling or Sampling(), temperature=run.steer.temperature)
    params, server = replace(data.plan, sampling=sampling), data.server
    if student is None:
        yield data.source(run, params)
        return
    key = digest(identity_of(student.head.weights()), student.strength, number)
    steering, name = Steering(student, key, seed_from(run.seed, "round", number)), f"srs-{key}"
    if server is None or not ranks.on_rank_zero(partial(_load_on_server, data, student, name)):
        yield Sampled(run, data.samples, params, steering)
        return
    try:
        yield Served(run, data.samples, params, server, name, steering)
    finally:
        with suppress(SRSError):
            if ranks.rank == 0:
                server.post("/v1/unload_lora_adapter", {"lora_name": name})


def _load_on_server(data: RolloutDataModule, student: Steer, name: str) -> bool:
    server, folder = data.server, (data.store_root / "steer" / "adapters" / name).resolve()
    assert server is not None
    folder.mkdir(parents=True, exist_ok=True)
    try:
        write_adapter(data.experiment.policy, student.head, folder)
        if name not in server.models():  # a fit that was killed leaves it loaded
            server.post("/v1/load_lora_adapter", {"lora_name": name, "lora_path": str(folder)})
    except SRSError as error:
        log.warning(
            "This round is sampled here, since %s cannot load the adapter: %s. vLLM needs --enable-lora, a "
            "--max-lora-rank of steer.rank or more, VLLM_ALLOW_RUNTIME_LORA_UPDATING=1 and access to %s",
            *(server, error, folder.parent),
        )
        return False
    return True
