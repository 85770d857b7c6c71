"""Probing a text classifier with bags of words, for a table of token values that takes no sampling.

A sample costs the policy a step for each token, and most of its tokens say nothing about the reward. A probe is a short
prompt and a few words, and only the classifier reads it. The table is a ridge regression of the probes' scores on the
sum of their words' embeddings, so it covers the words that were not probed too.
"""

from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
from safetensors.torch import load_file, save
from torch import Tensor

from srs_lightning.distributed.collectives import Ranks, Task
from srs_lightning.files import digest, write_atomically
from srs_lightning.heads.steer import output_weight
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.classifier import RewardModel
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.rounds import Rounds
from srs_lightning.rollouts.steps import REWARD, is_whole
from srs_lightning.training.steer.credit import Recipe
from srs_lightning.training.steer.cross_validation import LIKELY, CrossValidation, Tally
from srs_lightning.training.steer.token_values import ridge_solution, table_scores, values_along

PROBED = Recipe(REWARD, "probed words")
PILOT_PROMPTS = 64  # with four samples each, these measure the table's ρ to about 0.08

_PROMPTS, _PROBES_A_PROMPT, _WORDS_A_PROBE = 32, 64, 4
_RIDGE = 3
_GOOD_RHO = 0.25  # about what the recipes that learn from samples reach with two thousand of them


class Probed(NamedTuple):
    """What probing found.

    Attributes:
        direction: The w for which E_y · w is token y's value.
        calls: The texts that the classifier scored.
        suffices: Whether the values predict the samples' rewards so well that more samples would add little.
    """

    direction: Tensor
    calls: int
    suffices: bool


def can_probe(run: Experiment) -> bool:
    """A model of preferences or of pairs judges more than words, and a cap on the calls is spent on prefixes."""
    reward = run.guiding_reward
    return isinstance(reward, RewardModel) and reward.classifies_single_texts and run.steer.reward_calls is None


def probe(run: Experiment, rounds: Rounds, ranks: Ranks) -> Probed | None:
    """With the words that the policy was likeliest to say in the first round. None if it has too few to compare.

    The head's shaper takes a prompt's probes as one group.
    """
    prompts, reward = sorted(rounds.prompts, key=lambda prompt: len(prompt.text))[:_PROMPTS], run.guiding_reward
    sources = [chunk.path.stem for chunk in rounds.first], [prompt.id for prompt in prompts]
    key = digest(sources, reward.identity(), run.seed, _PROBES_A_PROMPT, _WORDS_A_PROBE)
    path = rounds.first[0].path.with_name(f"probes-{key}.safetensors")
    ranks.finish([Task(partial(is_whole, path), partial(_write, run, rounds, prompts, path))], "Probing", "table")
    if "scores" not in (kept := load_file(path)):
        return None
    output, variant = output_weight(run.policy), rounds.variant
    shaped = torch.stack([variant.shaper(group, variant.strength) for group in kept["scores"]])
    direction = regress_on_words(output, kept["bags"], shaped)
    values = values_along(output, direction).cpu()
    own = (steps for batch in range(rounds.batches) for steps in rounds.read(batch))
    found = CrossValidation([PROBED], [Tally.of(s, table_scores(values, s)[:, None]) for s in own], ranks)
    [weights] = found.alone(REWARD).values()
    suffices = found.significance(weights) > LIKELY and found.rho(weights).mean >= _GOOD_RHO
    return Probed(direction, shaped.numel(), suffices)


def _write(run: Experiment, rounds: Rounds, prompts: list[Prompt], path: Path) -> None:
    kept = {"words": _likeliest_words(run, rounds, len(prompts) * _PROBES_A_PROMPT * _WORDS_A_PROBE)}
    if len(kept["words"]) > _WORDS_A_PROBE:
        kept["bags"] = _bags(kept["words"], len(prompts), run.seed)
        asked = [prompt for prompt in prompts for _ in range(_PROBES_A_PROMPT)]
        texts = list(map(run.policy.detokenizer.text, kept["bags"].flatten(0, 1).tolist()))
        kept["scores"] = run.guiding_reward.score(asked, texts).view(len(prompts), -1).clone()
    write_atomically(path, save(kept))


@torch.no_grad()
def regress_on_words(output: Tensor, bags: Tensor, scores: Tensor) -> Tensor:
    """The direction, from `bags` of shape (prompts, probes, words) and their `scores`: (prompts, probes)."""
    sums = torch.stack([output[own.to(output.device)].float().sum(1) for own in bags])
    sums, scores = (each - each.mean(1, keepdim=True) for each in (sums, scores.to(sums)))
    # A word's effect grows with its prompt's spread of scores, which is near zero where the prompt decides the label.
    spread = scores.std(1, keepdim=True)
    squares = (sums * spread[..., None]).flatten(0, 1).T @ sums.flatten(0, 1)
    return ridge_solution(squares, scores.flatten() @ sums.flatten(0, 1), _RIDGE).cpu()


def _likeliest_words(run: Experiment, rounds: Rounds, count: int) -> Tensor:
    """Tokens that begin a word: said twice, they give two."""
    mass, text = torch.zeros(len(output_weight(run.policy))), run.policy.detokenizer.text
    for steps in rounds.sampled_steps():
        mass += steps.likely.flatten().bincount(steps.chances.flatten(), len(mass))
    ranked = mass.argsort(descending=True, stable=True)[: mass.count_nonzero()].tolist()
    is_word = [token for token in ranked if list(map(str.isalpha, text([token, token]).split())) == [True, True]]
    return torch.tensor(is_word[:count])


def _bags(words: Tensor, prompts: int, seed: int) -> Tensor:
    """Of shape (prompts, probes, words), with every word about equally often."""
    generator, count = torch.Generator().manual_seed(seed), prompts * _PROBES_A_PROMPT * _WORDS_A_PROBE
    order = torch.cat([torch.randperm(len(words), generator=generator) for _ in range(-(-count // len(words)))])
    return words[order[:count]].view(prompts, _PROBES_A_PROMPT, _WORDS_A_PROBE)
