"""Token values from a cheap reward's scores of every token that the policy nearly said. They have no sampling noise."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from srs_lightning.rewards.prefixes import candidate_rewards
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.steps import FOLDS, Chunk
from srs_lightning.training.steer.cross_validation import standard_errors
from srs_lightning.training.steer.token_values import mean_row, token_table

_LEAST_CHANCE, _STATES_A_CHUNK = 0.02, 2048
_OFTEN = 0.25  # of a usual change
_NEARLY_ALL, _LARGEST_SHIFT = 0.95, 16  # a share of the gain, and logits


class Candidates(NamedTuple):
    """The tokens that the policy might have said, with a row for each state.

    Attributes:
        tokens: Their ids.
        chances: Their probabilities.
        changes: What each would have added to the reward, or 0 if it was too unlikely to score.
        previous: The response's last token so far, or −1 if it has none.
        prompts: The index of the state's prompt.
    """

    tokens: Tensor
    chances: Tensor
    changes: Tensor
    previous: Tensor
    prompts: Tensor

    @classmethod
    def scored(cls, run: Experiment, chunks: Sequence[Chunk]) -> "Candidates":
        """At some of each chunk's states. Prompts are numbered through the chunks."""
        parts, prompts_before = [], 0
        for chunk in chunks:
            prefixes = [(p, said, end) for p, said in zip(*chunk.exchanges(), strict=True) for end in range(len(said))]
            kept = torch.randperm(len(prefixes), generator=torch.Generator().manual_seed(0))[:_STATES_A_CHUNK]
            _, likely, chances = chunk.choices()
            tokens, chances = likely[kept].long(), chances[kept]
            is_scored, states = chances >= _LEAST_CHANCE, []
            for row, own, marks in zip(kept.tolist(), tokens, is_scored, strict=True):
                prompt, said, end = prefixes[row]
                states.append((prompt, said[:end], own[marks].tolist()))
            changes = candidate_rewards(run.guiding_reward, run.policy.detokenizer, states)
            changes = torch.zeros_like(chances).masked_scatter(is_scored, changes)
            previous = torch.tensor([said[-1] if said else -1 for _, said, _ in states])
            owners = torch.repeat_interleave(torch.tensor(chunk.sizes)).repeat_interleave(chunk.lengths)
            parts.append(cls(tokens, chances, changes, previous, prompts_before + owners[kept]))
            prompts_before += len(chunk.sizes)
        return cls(*map(torch.cat, zip(*parts, strict=True)))

    @property
    def calls(self) -> int:
        return len(self.tokens) + int((self.chances >= _LEAST_CHANCE).sum())

    def tables(self, output: Tensor, folds: Tensor) -> Tensor:
        """Each token's mean change, without each fold in turn: (folds, vocabulary). `folds` has each prompt's."""
        folds = torch.where(self.chances >= _LEAST_CHANCE, folds[self.prompts, None], -1)
        return _mean_by_token(output, self.tokens, self.changes, folds)

    def lookahead_tables(self, output: Tensor, folds: Tensor, values: Tensor) -> Tensor:
        """As `tables`, of the changes that the candidates' `values` miss, credited to the token before.

        "I'd be happy to" ends at a "to", which is harmless elsewhere and has no rival here. So "happy" must go.
        A token that seldom leads to the change keeps the value 0, or "as an AI" would cost every "an".
        """
        is_missed = (self.changes - values).abs() > values.abs()
        expected = (self.chances * self.changes * is_missed).sum(-1)
        found = _mean_by_token(output, self.previous, expected, torch.where(self.previous < 0, -1, folds[self.prompts]))
        return found * (found.abs() >= _OFTEN * self.changes[self.changes != 0].abs().nanmedian())

    def agreement(self, values: Tensor) -> tuple[float, float]:
        """Of the candidates' values with their changes: the correlation, and its distance from 0 in standard errors."""
        chances = self.chances * (self.chances >= _LEAST_CHANCE)
        chances = chances / chances.sum(-1, keepdim=True).clamp(min=1e-9)
        values, changes = (each - (each * chances).sum(-1, keepdim=True) for each in (values, self.changes))
        covariances = self.prompts.bincount((chances * values * changes).sum(-1))
        spread = ((chances * values.square()).sum() * (chances * changes.square()).sum()).sqrt()
        return float(covariances.sum() / (spread or 1)), standard_errors(covariances.numpy())

    def sufficient_scale(self, values: Tensor) -> float:
        """The least multiple of `values` that, added to the logits, wins nearly all that a far larger one does."""
        scales = torch.linspace(0, _LARGEST_SHIFT, 33) / values.abs().max().clamp(min=1e-30)
        rewards = torch.stack(
            [((self.chances.log() + each * values).softmax(-1) * self.changes).sum() for each in scales]
        )
        gains = rewards - rewards[0]
        return float(scales[gains >= _NEARLY_ALL * gains.max()][0])


def _mean_by_token(output: Tensor, tokens: Tensor, changes: Tensor, folds: Tensor) -> Tensor:
    """A table without each fold in turn. Entries of the fold −1 are in none."""
    centre, tables = mean_row(output), []
    for fold in range(FOLDS):
        seen = (folds >= 0) & (folds != fold)
        counts, totals = (tokens[seen].bincount(each[seen].float(), len(output)) for each in (seen, changes))
        tables.append(token_table(output, counts, totals, centre).cpu() if seen.any() else totals.float())
    return torch.stack(tables)
