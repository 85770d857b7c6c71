"""Probing the reward about tokens that were not sampled, for a table of token values that needs few samples.

A sample costs the policy a step for each token, and most of its tokens say nothing about the reward. Two kinds of
reward can tell far more. A text classifier's gradient values every word at once. `Avoid` costs so little that it can
score each token that the policy nearly said.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import torch
from safetensors.torch import load_file, save
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks, Task
from srs_lightning.files import digest, write_atomically
from srs_lightning.heads.steer import output_weight
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import RewardModel
from srs_lightning.rewards.wishes import Avoid
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.rounds import Rounds, shaping_slopes
from srs_lightning.rollouts.steps import FOLDS, REWARD, Chunk, is_whole
from srs_lightning.training.steer.candidates import Candidates
from srs_lightning.training.steer.credit import Recipe
from srs_lightning.training.steer.cross_validation import LIKELY
from srs_lightning.training.steer.gate import Said
from srs_lightning.training.steer.runaway import Runaway
from srs_lightning.training.steer.token_values import ridge_solution, values_along

PROBED = Recipe(REWARD, "probed words")
PILOTS = (32, 96)  # prompts. Where a pilot leaves doubt, the next one is sampled around it

_CHUNKS = 8
_WORDS, _RIDGE = 8192, 0.3
_GOOD_WIN_RATE = 0.75  # of lifted responses against plain samples, as the best of three samples has
_GOOD_CORRELATION = 0.7  # on scored candidates, which have no noise: the table explains half of their variance


class Probed(NamedTuple):
    """What probing found.

    Attributes:
        tables: For each fold, token values that have not seen it: (folds, vocabulary).
        calls: The texts that the reward was given.
        evidence: How far they do better than chance, in standard errors.
        suffices: Whether they do so well that more samples would add little.
        direction: From a gradient, the w for which E_y · w is token y's value.
        scale: From scored candidates, the multiple of the values that wins nearly all that they can.
        runaway: From a gradient, what the policy said when those values were lifted strongly.
    """

    tables: Tensor
    calls: int
    evidence: float
    suffices: bool
    direction: Tensor | None = None
    scale: float | None = None
    runaway: Said | None = None


def can_probe(run: Experiment) -> bool:
    """A model of preferences or of pairs judges more than words, and a cap on the calls is spent on prefixes."""
    reward = run.guiding_reward
    is_classifier = isinstance(reward, RewardModel) and reward.classifies_single_texts
    return (is_classifier or isinstance(reward, Avoid)) and run.steer.reward_calls is None


def probe(run: Experiment, rounds: Rounds, ranks: Ranks) -> Probed | None:
    """On some of the first round's chunks. None if the reward tells nothing. Shapers share what it told."""
    chunks, reward = rounds.first[:: -(-len(rounds.first) // _CHUNKS)], run.guiding_reward
    key = digest([chunk.path.stem for chunk in chunks], reward.identity(), Runaway._fields)
    path = chunks[0].path.with_name(f"probes-{key}.safetensors")

    def write() -> None:
        if isinstance(reward, RewardModel):
            write_atomically(path, save(_differentiate(run, reward, rounds, chunks)))
        else:
            write_atomically(path, save(Candidates.scored(run, chunks)._asdict()))

    ranks.finish([Task(partial(is_whole, path), write)], "Probing", "table")
    kept, output = load_file(path), output_weight(run.policy)
    slopes = shaping_slopes(rounds.variant, [group.rewards for chunk in chunks for group in chunk.groups])
    folds = torch.tensor([chunk.fold for chunk in chunks for _ in chunk.groups])
    if "directions" in kept:
        directions = kept.pop("directions") * slopes[:, None]
        return _from_gradients(output, directions, folds, Runaway(**kept), rounds.is_pilot)
    if "changes" in kept:
        kept["changes"] = kept["changes"] * slopes[kept["prompts"], None]
        return _from_candidates(output, Candidates(**kept), folds) if kept["changes"].any() else None
    return None


def _from_candidates(output: Tensor, candidates: Candidates, folds: Tensor) -> Probed:
    unseen = folds[candidates.prompts, None], candidates.tokens
    tables = candidates.tables(output, folds)
    correlation, evidence = candidates.agreement(tables[unseen])
    suffices = evidence > LIKELY and correlation >= _GOOD_CORRELATION
    ahead = candidates.lookahead_tables(output, folds, tables[unseen])
    scale = candidates._replace(changes=candidates.changes + ahead[unseen]).sufficient_scale((tables + ahead)[unseen])
    return Probed(tables + ahead, candidates.calls, evidence, suffices, scale=scale)


@torch.no_grad()
def _differentiate(run: Experiment, reward: RewardModel, rounds: Rounds, chunks: Sequence[Chunk]) -> dict[str, Tensor]:
    """Each prompt's gradient at its first response, as a direction among the output embeddings, and their `Runaway`."""
    words, text = _likeliest_words(run, chunks), run.policy.detokenizer.text
    exchanges: dict[str, tuple[Prompt, str]] = {}
    for chunk in chunks:
        for prompt, tokens in zip(*chunk.exchanges(), strict=True):
            exchanges.setdefault(prompt.id, (prompt, text(tokens)))
    values = reward.word_values(list(exchanges.values()), [text([word]) for word in words]) if words else None
    if values is None or not 0 < values.norm() < torch.inf:
        return {"nothing": torch.zeros(1)}  # an empty file would count as damaged
    rows = output_weight(run.policy)[words].float()
    rows = rows - rows.mean(0)
    directions = ridge_solution(rows.T @ rows, rows.T @ values.to(rows).T, _RIDGE).T.cpu().contiguous()
    return {"directions": directions, **Runaway.sampled(run, rounds, chunks, directions.sum(0))._asdict()}


def _likeliest_words(run: Experiment, chunks: Sequence[Chunk]) -> list[int]:
    """Tokens that begin a word: said twice, they give two."""
    mass, text = torch.zeros(len(output_weight(run.policy))), run.policy.detokenizer.text
    for _, likely, chances in map(Chunk.choices, chunks):
        mass += likely.flatten().bincount(chances.flatten(), len(mass))
    ranked = mass.argsort(descending=True, stable=True)[: mass.count_nonzero()].tolist()
    return [token for token in ranked if list(map(str.isalpha, text([token, token]).split())) == [True, True]][:_WORDS]


def _from_gradients(output: Tensor, directions: Tensor, folds: Tensor, runaway: Runaway, is_pilot: bool) -> Probed:
    """The runaway vouches for the table alone. Past a pilot, the table is cross-validated among the other recipes."""
    without_each = torch.stack([directions[folds != fold].sum(0) for fold in range(FOLDS)])
    tables = torch.stack([values_along(output, direction).cpu() for direction in without_each])
    evidence, calls = runaway.evidence if is_pilot else 0.0, len(directions) + len(runaway.wins)
    suffices = evidence > LIKELY and runaway.win_rate >= _GOOD_WIN_RATE
    return Probed(tables, calls, evidence, suffices, direction=without_each.mean(0), runaway=runaway.said)
