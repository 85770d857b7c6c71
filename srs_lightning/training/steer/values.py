"""The three sources of the values of tokens: the reward itself, a classifier's gradient, and a critic."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from srs_lightning.decoding.settings import Variant
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.heads.steer import float_blocks, output_weight
from srs_lightning.results.words import announces
from srs_lightning.rewards.reward import ScoringBatch
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.training.steer.sampling import END, SAMPLED, Shard, rewards_of

_MIN_PROB, MOST_CANDIDATES = 0.01, 12  # which candidates the reward scores
_RIDGES = (0.03, 0.1, 0.3, 1, 3, 10, 30)  # as multiples of a feature's mean variance
_FOLDS, _EVIDENCE = 4, 2.0  # a critic must predict unseen prompts' rewards by so many standard errors


class Values(NamedTuple):
    """Shaped values, of which only the differences among one step's tokens matter.

    Attributes:
        table: What each token is worth anywhere: (vocabulary,).
        scored: For each shard, what its first candidates are worth in their context, or NaN: (rows, candidates).
        may_be_noise: Whether they were learned, and predict the rewards of unseen prompts no better than chance.
    """

    table: Tensor
    scored: list[Tensor]
    may_be_noise: bool = False


@dataclass
class ValueSource(ABC):
    """Gives values for the shards of all rounds so far. All ranks call it, and get the same.

    Attributes:
        variant: The shaper, and the strength from which SRS takes its threshold.
        is_about_length: Whether the reward depends mostly on the length of a response.
        calls: How many texts it has given the reward, besides the whole responses.
        fewest_rounds: How many rounds it needs, unless the user sets their number.
    """

    run: Experiment
    variant: Variant
    ranks: Ranks
    is_about_length: bool
    calls: int = 0
    fewest_rounds: ClassVar[int] = 1

    @abstractmethod
    def __call__(self, shards: Sequence[Shard]) -> Values: ...


@dataclass
class RewardValues(ValueSource):
    """As in ARGS, the reward scores the text so far with each likely candidate, and the shaper shapes those scores."""

    _scored: list[Tensor] = field(default_factory=list)
    fewest_rounds = 2  # a student reaches steps that the base never does, and only its own samples get those scored

    def __call__(self, shards: Sequence[Shard]) -> Values:
        fresh = shards[len(self._scored) :]
        jobs, sizes = [partial(self._score, shard) for shard in fresh], [len(shard.prompts) for shard in fresh]
        self._scored += self.ranks.share(jobs, sizes, "Scoring candidates", "prompt")
        self.calls += sum(map(calls_for, fresh))
        return Values(mean_values(shards, self._scored, vocabulary_size(self.run)), self._scored)

    def _score(self, shard: Shard) -> Tensor:
        """The shaped values of a shard's candidates, or NaN for those too unlikely to score: (rows, candidates)."""
        tokens, probs = (each[:, :MOST_CANDIDATES] for each in shard.candidates())
        is_scored = _is_worth_scoring(probs)
        scores, so_far = self._prefix_scores(shard, tokens, is_scored)
        scores = torch.where(is_scored, scores, so_far[:, None])  # any other token is taken to change nothing
        if self.is_about_length:  # to end here is to forgo whatever the rest of the response went on to win or lose
            finals = rewards_of([shard]).repeat_interleave(shard.lengths)
            scores[:, END] = torch.where(self._would_stall(shard), so_far, so_far + scores[:, SAMPLED] - finals)
            is_scored[:, END] = probs[:, END] > 0
            # Where a response did end, nothing shows what it forwent. There the end token has its mean value.
            last = shard.starts + shard.lengths - 1
            is_scored[last, SAMPLED] = tokens[last, SAMPLED] != tokens[last, END]
        rewards = torch.cat([scores, so_far[:, None]], 1)  # the last column stands for all other tokens
        weights = torch.cat([probs, (1 - probs.sum(1, keepdim=True)).clamp(min=0)], 1)
        shaped = self.variant.shaper(rewards, self.variant.strength, weights).float()
        return (shaped[:, :-1] - shaped[:, -1:]).masked_fill(~is_scored, torch.nan)

    def _would_stall(self, shard: Shard) -> Tensor:
        """For each row, whether ending there would stop at a colon, which the guard on empty responses forbids."""
        text = self.run.policy.detokenizer.text
        ends = (tokens[max(end - 4, 0) : end] for tokens in shard.responses for end in range(len(tokens)))
        return torch.tensor([announces(text(tokens)) for tokens in ends])

    def _prefix_scores(self, shard: Shard, tokens: Tensor, is_scored: Tensor) -> tuple[Tensor, Tensor]:
        """The reward with each candidate (rows, candidates), and that of the text before it (rows,)."""
        reward, responses, starts = self.run.guiding_reward, shard.responses, shard.starts
        prompts, longest = [shard.prompts[owner] for owner in shard.owners], int(shard.lengths.max())
        scorer = reward.candidate_scorer(ScoringBatch(self.run.policy.detokenizer, prompts, longest))
        scores = torch.zeros(tokens.shape)
        for position in range(longest):
            active = (shard.lengths > position).nonzero()[:, 0]  # the responses that have a token here
            rows = starts[active] + position
            counts = is_scored[rows].sum(1)
            asked = tokens[rows][is_scored[rows]].split(counts.tolist())
            step = {i: (responses[i][:position], ids.tolist()) for i, ids in zip(active.tolist(), asked, strict=True)}
            scorer.keep(step.keys())
            step_scores = reward.checked(scorer(step), [prompts[i] for i in active.repeat_interleave(counts)])
            scores[rows] = scores[rows].masked_scatter(is_scored[rows], step_scores)
        # The text before a token is the one that was scored with the sampled token of the row above.
        empty = reward.score(shard.prompts, [""] * len(shard.prompts))[shard.owners]
        return scores, scores[:, SAMPLED].roll(1).index_put((starts,), empty)


def mean_values(shards: Sequence[Shard], scored: Sequence[Tensor], vocabulary: int) -> Tensor:
    """Each token's mean value where it was scored, shrunk toward 0. That serves as its value at all other steps."""
    sums, counts = torch.zeros(2, vocabulary)
    for shard, values in zip(shards, scored, strict=True):
        is_scored = values.isfinite()
        tokens = shard.candidates()[0][:, : values.shape[1]][is_scored]
        sums += tokens.bincount(values[is_scored], vocabulary)
        counts += tokens.bincount(minlength=vocabulary)
    return sums / (counts + 1)


def calls_for(shard: Shard) -> int:
    """How many texts `RewardValues` gives the reward: the candidates, and each prompt's empty response."""
    return int(_is_worth_scoring(shard.candidates()[1]).sum()) + len(shard.prompts)


def _is_worth_scoring(probs: Tensor) -> Tensor:
    """Which candidates the reward scores. The sampled token is one, since it gives the score of the text so far."""
    return (probs[:, :MOST_CANDIDATES] >= _MIN_PROB).index_fill(1, torch.tensor(SAMPLED), True)


class GradientValues(ValueSource):
    """A text classifier's gradient in its input embeddings says, to first order, what every word is worth."""

    _table: Tensor | None = None

    def __call__(self, shards: Sequence[Shard]) -> Values:
        if self._table is None:  # the base's samples say enough
            self._table = self.ranks.on_rank_zero(partial(self._differentiate, shards))
            self.calls = sum(len(shard.prompts) for shard in shards)
        return _without_context(self._table, shards)

    def _differentiate(self, shards: Sequence[Shard]) -> Tensor:
        """The shaped value of each token that begins a word, and 0 for the others: (vocabulary,)."""
        text, mass, exchanges = self.run.policy.detokenizer.text, _frequencies(self.run, shards), []
        for shard in shards:
            one_each = dict(zip(shard.owners.tolist(), shard.responses, strict=True))
            exchanges += [(shard.prompts[owner], text(response)) for owner, response in one_each.items()]
        # A token begins a word if it gives two words when it is said twice.
        twice = {token: text([token, token]).split() for token in mass.nonzero()[:, 0].tolist()}
        if not (words := [token for token, parts in twice.items() if len(parts) == 2 and parts[0].isalpha()]):
            raise SRSError("the samples hold no words with spaces between them: give steer.values critic")
        reward: Any = self.run.guiding_reward
        values = reward.word_values(exchanges, [text([word]) for word in words]).mean(0)  # (words,)
        weights = mass[words] / mass[words].sum()
        # The gradient has no set scale, but the shaper needs one. So it gets the standard deviation of the rewards.
        values -= weights @ values
        values *= rewards_of(shards).std(correction=0) / (weights @ values.square()).sqrt().clamp(min=1e-20)
        shaped = self.variant.shaper(values, self.variant.strength, weights).float()
        return torch.zeros(len(mass)).index_put((torch.tensor(words),), shaped - weights @ shaped)


class CriticValues(ValueSource):
    """As in CD, the shaper shapes each prompt's whole responses, and a critic learns those rewards.

    The critic is a ridge regression on the sum of a response's token embeddings, so it values every token.
    """

    fewest_rounds = 3  # its values improve with every sample

    def __call__(self, shards: Sequence[Shard]) -> Values:
        table, evidence = self.ranks.on_rank_zero(partial(self._regress, shards))
        return _without_context(table, shards)._replace(may_be_noise=not evidence > _EVIDENCE)

    @torch.no_grad()
    def _regress(self, shards: Sequence[Shard]) -> tuple[Tensor, float]:
        """Each token's value, and by how many standard errors the critic beats chance under cross-validation."""
        embeddings = output_weight(self.run.policy)  # (vocabulary, width)
        features, rewards = [], []  # for each prompt, less their means
        for shard in shards:
            sums = torch.stack([embeddings[response].double().sum(0).cpu() for response in shard.responses])
            for index, group in enumerate(shard.groups):
                group_sums = sums[shard.owners == index]  # (responses, width)
                shaped = self.variant.shaper(group.rewards, self.variant.strength).double()
                features.append(group_sums - group_sums.mean(0))
                rewards.append(shaped - shaped.mean())
        folds = (torch.arange(len(features)) % _FOLDS).repeat_interleave(torch.tensor(list(map(len, features))))
        x, y = torch.cat(features), torch.cat(rewards)
        predicted = torch.zeros(len(y), len(_RIDGES), dtype=y.dtype)
        for fold in range(_FOLDS):
            predicted[folds == fold] = x[folds == fold] @ _ridge_solutions(x[folds != fold], y[folds != fold])
        correlations = torch.cosine_similarity(predicted, y[:, None], dim=0)
        direction = _ridge_solutions(x, y)[:, correlations.argmax()].to(embeddings.device, torch.float32)
        table = torch.cat([block @ direction for block in float_blocks(embeddings)]).cpu()
        table -= _frequencies(self.run, shards) @ table  # centred, since the shifts of the logits are bounded
        return table, correlations.max().item() * (len(y) - len(features)) ** 0.5


def _ridge_solutions(x: Tensor, y: Tensor) -> Tensor:
    """The weights for each of `_RIDGES`: (features, ridges)."""
    variances, axes = torch.linalg.eigh(x.T @ x)
    ridges = torch.tensor(_RIDGES) * variances.mean() + 1e-12
    return axes @ ((axes.T @ (x.T @ y))[:, None] / (variances[:, None] + ridges))


def _frequencies(run: Experiment, shards: Sequence[Shard]) -> Tensor:
    """Each token's share of the candidates' probability: (vocabulary,)."""
    mass = torch.zeros(vocabulary_size(run))
    for tokens, probs in map(Shard.candidates, shards):
        mass += tokens.flatten().bincount(probs.flatten(), len(mass))
    return mass / mass.sum()


def _without_context(table: Tensor, shards: Sequence[Shard]) -> Values:
    return Values(table, [torch.zeros(int(shard.lengths.sum()), 0) for shard in shards])


def vocabulary_size(run: Experiment) -> int:
    return len(output_weight(run.policy))


SOURCES = {"reward": RewardValues, "gradient": GradientValues, "critic": CriticValues}
