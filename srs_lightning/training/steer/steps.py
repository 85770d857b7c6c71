"""Stored responses as choices: the state before each token, what the sampler expected there, and what came of it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors import SafetensorError, safe_open
from safetensors.torch import load_file, save
from torch import Tensor
from torch.nn.functional import embedding_bag

from srs_lightning.decoding.sampling import Sampling
from srs_lightning.decoding.settings import Variant
from srs_lightning.distributed.collectives import Task
from srs_lightning.engine.tree import Tree
from srs_lightning.files import digest, is_there, seed_from, write_atomically
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.store import Group, read_states, read_tokens

FOLDS = 4

_PROMPTS_A_CHUNK = 16
_LIKELIEST = 32
_STATES_A_PROJECTION = 256


class Steps(NamedTuple):
    """Some prompts' responses, with a row for each token, response after response.

    Attributes:
        before: The state from which the token was chosen.
        after: The state at the token.
        tokens: Its id.
        likely: The sampler's likeliest tokens there.
        chances: Their probabilities.
        lengths: The tokens of each response.
        sizes: The responses of each prompt.
        rewards: Each response's shaped reward, less its prompt's mean.
    """

    before: Tensor
    after: Tensor
    tokens: Tensor
    likely: Tensor
    chances: Tensor
    lengths: Tensor
    sizes: list[int]
    rewards: Tensor

    def centred(self, values: Tensor) -> Tensor:
        """A row for each response, less the mean of its prompt's: only differences within a prompt matter."""
        return torch.cat([part - part.mean(0) for part in values.split(self.sizes)])

    def running_sums(self, values: Tensor) -> Tensor:
        """Of a row for each token, from the start of each response."""
        return torch.cat([part.cumsum(0) for part in values.split(self.lengths.tolist())])

    def embeddings(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """The output layer's row for each chosen token, and the mean row that the sampler expected."""
        used, places = torch.cat([self.tokens[:, None], self.likely], 1).unique(return_inverse=True)
        rows = output[used.to(output.device)].to(self.chances.device, torch.float32)
        return rows[places[:, 0]], embedding_bag(places[:, 1:], rows, per_sample_weights=self.chances, mode="sum")


@dataclass(frozen=True)
class Chunk:
    """A few prompts' rollouts, all of one fold. What the store lacks of their steps is kept in `path`."""

    prompts: Sequence[Prompt]
    groups: Sequence[Group]
    fold: int
    path: Path

    def states(self) -> Tensor:
        return torch.cat([read_states(group.shard, _whole(group)) for group in self.groups])

    def read(self, variant: Variant, device: torch.device) -> Steps:
        kept, after = load_file(self.path), self.states().to(device).float()
        shaped = [variant.shaper(group.rewards, variant.strength) for group in self.groups]
        return Steps(
            self._before(after, kept["first"].to(after)),
            after,
            _tokens(self.groups).to(device),
            kept["likely"].to(device, torch.long),
            kept["chances"].to(after),
            self._lengths().to(device),
            [len(group.spans) for group in self.groups],
            # Less the first, so that equal rewards become exact zeros.
            torch.cat([(each - each[0]) - (each - each[0]).mean() for each in shaped]).to(after),
        )

    def task(self, run: Experiment, logits: Callable[[], Callable[[Tensor], Tensor]], sampling: Sampling) -> Task:
        """Writes `path`. `logits` gives the function that the responses were sampled from."""
        return Task(self._is_written, lambda: self._write(run, logits(), sampling), len(self.prompts))

    @torch.inference_mode()
    def _write(self, run: Experiment, logits: Callable[[Tensor], Tensor], sampling: Sampling) -> None:
        contexts = [run.policy.chat.open_turn(prompt) for prompt in self.prompts]
        first = torch.stack(run.batcher.map(partial(_last_states, run.policy), contexts, list(map(len, contexts))))
        likely, chances = [], []
        for states in self._before(self.states().to(first), first).split(_STATES_A_PROJECTION):
            scores = logits(states)
            scores, tokens = scores.topk(min(_LIKELIEST, scores.shape[-1]))
            likely.append(tokens.int().cpu())
            chances.append(sampling.log_probs(scores).exp().cpu())
        write_atomically(
            self.path, save({"first": first.cpu(), "likely": torch.cat(likely), "chances": torch.cat(chances)})
        )

    def _is_written(self) -> bool:
        try:
            return is_there(self.path) and bool(safe_open(self.path, "pt").keys())
        except SafetensorError:
            return False

    def _lengths(self) -> Tensor:
        return torch.tensor([end - start for group in self.groups for start, end in group.spans])

    def _before(self, after: Tensor, first: Tensor) -> Tensor:
        lengths, owners = self._lengths(), [row for row, group in enumerate(self.groups) for _ in group.spans]
        return after.roll(1, 0).index_put(((lengths.cumsum(0) - lengths).to(after.device),), first[owners])


def chunks_of(prompts: Sequence[Prompt], groups: Sequence[Group], folder: Path, seed: int) -> list[Chunk]:
    """The same chunks on any number of ranks. A prompt keeps its fold from round to round."""
    by_id, chunks = {prompt.id: prompt for prompt in prompts}, []
    for fold in range(FOLDS):
        members = [group for group in groups if seed_from("fold", seed, group.prompt_id) % FOLDS == fold]
        for start in range(0, len(members), _PROMPTS_A_CHUNK):
            part = members[start : start + _PROMPTS_A_CHUNK]
            key = digest([(group.shard.parent.name, group.prompt_id) for group in part], _tokens(part).tolist())
            chunks.append(Chunk([by_id[g.prompt_id] for g in part], part, fold, folder / f"{key}.safetensors"))
    return chunks


def _whole(group: Group) -> tuple[int, int]:
    return group.spans[0][0], group.spans[-1][1]


def _tokens(groups: Sequence[Group]) -> Tensor:
    return torch.cat([read_tokens(group.shard, _whole(group)) for group in groups])


def _last_states(policy: Policy, contexts: list[list[int]]) -> list[Tensor]:
    trees = {row: Tree(context, {0: []}) for row, context in enumerate(contexts)}
    return list(policy.backbone.runner(len(contexts)).read(trees))
