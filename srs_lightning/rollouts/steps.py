"""Stored responses as decoding steps: the state before each token, the sampler's choices there, and the reward."""

import logging
from collections.abc import Callable, Mapping, Sequence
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
from srs_lightning.decoding.sequences import Choices
from srs_lightning.distributed.collectives import Task
from srs_lightning.engine.tree import Tree
from srs_lightning.errors import first_line
from srs_lightning.files import digest, is_there, seed_from, write_atomically
from srs_lightning.models.policy import Detokenizer, Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.words import topic_words, words
from srs_lightning.rewards.prefixes import step_rewards
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.store import Group, read_choices, read_rows, scoring_identity

log = logging.getLogger(__name__)

FOLDS = 4
REWARD = "reward"

_MOST_PROMPTS, _MOST_TOKENS = 16, 16_384  # in a chunk
_STATES_A_PROJECTION = 256
_SHORTEST_PREAMBLE, _LONGEST_PREAMBLE = 3, 16


class Scores(NamedTuple):
    """One reward on some responses.

    Attributes:
        totals: Each response's reward, less its prompt's mean.
        steps: The change that each token made to it, or None if no prefix was scored.
    """

    totals: Tensor
    steps: Tensor | None = None


class Steps(NamedTuple):
    """Some prompts' responses, with a row for each token, response after response.

    Attributes:
        before: The state from which the token was chosen.
        after: The state at the token.
        tokens: Its id.
        likely: The sampler's likeliest tokens there.
        chances: Their probabilities.
        in_preamble: Whether the response had yet to reach its prompt's topic.
        lengths: The tokens of each response.
        text_lengths: The words and the characters of each response.
        sizes: The responses of each prompt.
        fold: The cross-validation fold of these prompts.
        scores: The shaped reward under `REWARD`, and each guarded reward under its name.
    """

    before: Tensor
    after: Tensor
    tokens: Tensor
    likely: Tensor
    chances: Tensor
    in_preamble: Tensor
    lengths: Tensor
    text_lengths: Tensor
    sizes: list[int]
    fold: int
    scores: dict[str, Scores]

    def running_sums(self, values: Tensor) -> Tensor:
        """Of a row for each token, from the start of each response."""
        return torch.cat([part.cumsum(0) for part in values.split(self.lengths.tolist())])

    def response_sums(self, values: Tensor) -> Tensor:
        return self.running_sums(values)[self.lengths.cumsum(0) - 1]

    def embeddings(self, output: Tensor) -> tuple[Tensor, Tensor]:
        """The output layer's row for each chosen token, and the mean row that the sampler expected."""
        used, places = torch.cat([self.tokens[:, None], self.likely], 1).unique(return_inverse=True)
        rows = output[used.to(output.device)].to(self.chances.device, torch.float32)
        return rows[places[:, 0]], embedding_bag(places[:, 1:], rows, per_sample_weights=self.chances, mode="sum")


def centred(values: Tensor, sizes: list[int]) -> Tensor:
    """A row for each response, less the mean of its prompt's. Equal rows become exact zeros."""
    return torch.cat([(part - part[0]) - (part - part[0]).mean(0) for part in values.split(sizes)])


@dataclass(frozen=True)
class Chunk:
    """A few prompts' rollouts, all of one fold. What the store lacks of their steps is kept in `path` and beside it."""

    prompts: Sequence[Prompt]
    groups: Sequence[Group]
    fold: int
    path: Path

    @property
    def sizes(self) -> list[int]:
        return [len(group.spans) for group in self.groups]

    @property
    def lengths(self) -> Tensor:
        return torch.tensor([end - start for group in self.groups for start, end in group.spans])

    def states(self) -> Tensor:
        return read_rows("states", [(group.shard, group.rows) for group in self.groups])

    def tokens(self) -> Tensor:
        return _tokens(self.groups)

    def choices(self) -> Choices:
        """With a first state for each prompt."""
        return Choices(**load_file(self.path))

    def exchanges(self) -> tuple[list[Prompt], list[list[int]]]:
        """Each response's prompt, and its tokens."""
        prompts = [prompt for prompt, size in zip(self.prompts, self.sizes, strict=True) for _ in range(size)]
        return prompts, [part.tolist() for part in self.tokens().split(self.lengths.tolist())]

    def read(self, detokenizer: Detokenizer, scores: Mapping[str, Scores]) -> Steps:
        choices, after, (prompts, responses) = self.choices(), self.states().float(), self.exchanges()
        preambles = [preamble_length(detokenizer, *each) for each in zip(prompts, responses, strict=True)]
        return Steps(
            self._before(after, choices.first.to(after)),
            after,
            torch.tensor([token for response in responses for token in response]),
            choices.likely.long(),
            choices.chances.to(after),
            torch.cat([torch.arange(len(tokens)) < end for tokens, end in zip(responses, preambles, strict=True)]),
            self.lengths,
            torch.tensor([[len(words(text)), len(text)] for text in map(detokenizer.text, responses)]),
            self.sizes,
            self.fold,
            dict(scores),
        )

    def choices_task(
        self, run: Experiment, logits: Callable[[], Callable[[Tensor], Tensor]], sampling: Sampling
    ) -> Task:
        """Writes what `read` needs. `logits` gives the function that the responses were sampled from."""

        def write() -> None:
            recorded = [each for each in map(read_choices, self.groups) if each is not None]
            if len(recorded) == len(self.groups):
                choices = Choices(*map(torch.cat, zip(*recorded, strict=True)))
            else:
                choices = self._computed_choices(run, logits(), sampling)
            write_atomically(self.path, save(choices._asdict()))

        return Task(partial(is_whole, self.path), write, len(self.prompts))

    def scores_path(self, reward: Reward, stride: int | None) -> Path:
        """Holds each response's raw reward as `totals` and, if every `stride`-th prefix was scored, `steps`."""
        key = digest(scoring_identity(reward, self.prompts), stride)
        return self.path.with_name(f"{self.path.stem}-{key}.safetensors")

    def scores_task(self, detokenizer: Detokenizer, reward: Reward, stride: int | None, is_stored: bool) -> Task:
        """Writes `scores_path`. With `is_stored`, the store has the whole responses' rewards already."""
        path = self.scores_path(reward, stride)

        def write() -> None:
            prompts, responses = self.exchanges()
            totals = torch.cat([group.rewards for group in self.groups])
            found = {"totals": totals if is_stored else reward.score(prompts, map(detokenizer.text, responses))}  # type: ignore[arg-type]
            if stride is not None:
                try:
                    found["steps"] = step_rewards(reward, detokenizer, prompts, responses, found["totals"], stride)
                except Exception as error:  # a user's function may raise anything at text that it never expected
                    log.debug("The reward %s failed on unfinished text: %s", reward.name, first_line(error))
            write_atomically(path, save(found))

        return Task(partial(is_whole, path), write, len(self.prompts))

    @torch.inference_mode()
    def _computed_choices(self, run: Experiment, logits: Callable[[Tensor], Tensor], sampling: Sampling) -> Choices:
        contexts = [run.policy.chat.open_turn(prompt) for prompt in self.prompts]
        first = torch.stack(run.batcher.map(partial(_last_states, run.policy), contexts, list(map(len, contexts))))
        likely, chances = likeliest(logits, self._before(self.states().to(first), first), sampling)
        return Choices(first.cpu(), likely.int(), chances)

    def _before(self, after: Tensor, first: Tensor) -> Tensor:
        lengths, owners = self.lengths, [row for row, size in enumerate(self.sizes) for _ in range(size)]
        return after.roll(1, 0).index_put(((lengths.cumsum(0) - lengths).to(after.device),), first[owners])


@torch.no_grad()
def likeliest(logits: Callable[[Tensor], Tensor], states: Tensor, sampling: Sampling) -> tuple[Tensor, Tensor]:
    """The likeliest tokens after each state, in order, and their probabilities among themselves. On the CPU."""
    likely, chances = zip(
        *(sampling.likeliest(logits(part)) for part in states.split(_STATES_A_PROJECTION)), strict=True
    )
    return torch.cat(likely).cpu(), torch.cat(chances).cpu()


def chunks_of(prompts: Sequence[Prompt], groups: Sequence[Group], folder: Path, seed: int) -> list[Chunk]:
    """The same chunks on any number of ranks. A prompt keeps its fold from round to round."""
    by_id, chunks = {prompt.id: prompt for prompt in prompts}, []
    tokens_a_prompt = max(end - start for start, end in (group.rows for group in groups))
    size = max(1, min(_MOST_PROMPTS, _MOST_TOKENS // tokens_a_prompt))
    for fold in range(FOLDS):
        members = [group for group in groups if seed_from("fold", seed, group.prompt_id) % FOLDS == fold]
        for start in range(0, len(members), size):
            part = members[start : start + size]
            key = digest([(group.shard.parent.name, group.prompt_id) for group in part], _tokens(part).tolist())
            chunks.append(Chunk([by_id[g.prompt_id] for g in part], part, fold, folder / f"{key}.safetensors"))
    return chunks


def preamble_length(detokenizer: Detokenizer, prompt: Prompt, tokens: list[int]) -> int:
    """The tokens up to the first word that the response shares with its question, within fixed limits."""
    topic = topic_words(prompt.messages[-1]["content"])
    for length in range(_SHORTEST_PREAMBLE, _LONGEST_PREAMBLE):
        if topic.intersection(words(detokenizer.text(tokens[:length]))):
            return length
    return _LONGEST_PREAMBLE


def is_whole(path: Path) -> bool:
    try:
        return is_there(path) and bool(safe_open(path, "pt").keys())
    except SafetensorError:
        return False


def _tokens(groups: Sequence[Group]) -> Tensor:
    return read_rows("tokens", [(group.shard, group.rows) for group in groups]).long()


def _last_states(policy: Policy, contexts: list[list[int]]) -> list[Tensor]:
    trees = {row: Tree(context, {0: []}) for row, context in enumerate(contexts)}
    return list(policy.backbone.runner(len(contexts)).read(trees))
