"""The three sources of the values of tokens: the reward itself, a classifier's gradient, and a critic."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from srs_lightning.decoding.settings import Variant
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.heads.steer import output_weight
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


class ValueSource(Protocol):
    """Gives values for the shards of all rounds so far. All ranks call it, and get the same.

    Attributes:
        is_noisy: Whether the values themselves get better with more samples.
        calls: How many texts it has given the reward, besides the whole responses.
    """

    is_noisy: bool
    calls: int

    def __call__(self, shards: Sequence[Shard]) -> Values: ...


class RewardValues:
    """As in ARGS, the reward scores the text so far with each likely candidate, and the shaper shapes those scores."""

    is_noisy = False

    def __init__(self, run: Experiment, variant: Variant, ranks: Ranks, is_about_length: bool) -> None:
        self._run, self._variant, self._ranks, self._is_about_length = run, variant, ranks, is_about_length
        self._scored: list[Tensor] = []
        self.calls = 0

    def __call__(self, shards: Sequence[Shard]) -> Values:
        fresh = shards[len(self._scored) :]
        jobs, sizes = [partial(self._score, shard) for shard in fresh], [len(shard.prompts) for shard in fresh]
        self._scored += self._ranks.share(jobs, sizes, "Scoring candidates", "prompt")
        self.calls += sum(map(calls_for, fresh))
        return Values(mean_values(shards, self._scored, vocabulary_size(self._run)), self._scored)

    def _score(self, shard: Shard) -> Tensor:
        tokens, probs = (each[:, :MOST_CANDIDATES] for each in shard.candidates())
        is_scored = _is_worth_scoring(probs)
        scores, so_far = self._prefix_scores(shard, tokens, is_scored)
        scores = torch.where(is_scored, scores, so_far[:, None])  # any other token is taken to change nothing
        if self._is_about_length:  # ending forgoes all that the rest of the response went on to win or lose
            finals = rewards_of([shard]).repeat_interleave(shard.lengths)
            scores[:, END] = torch.where(self._would_stall(shard), so_far, so_far + scores[:, SAMPLED] - finals)
            is_scored[:, END] = probs[:, END] > 0
        rewards = torch.cat([scores, so_far[:, None]], 1)  # the last column stands for all other tokens
        weights = torch.cat([probs, (1 - probs.sum(1, keepdim=True)).clamp(min=0)], 1)
        shaped = self._variant.shaper(rewards, self._variant.strength, weights).float()
        return (shaped[:, :-1] - shaped[:, -1:]).masked_fill(~is_scored, torch.nan)

    def _would_stall(self, shard: Shard) -> Tensor:
        """For each row, whether ending there would stop at a colon, which the guard on empty responses forbids."""
        text = self._run.policy.detokenizer.text
        ends = (tokens[max(end - 4, 0) : end] for tokens in shard.responses for end in range(len(tokens)))
        return torch.tensor([announces(text(tokens)) for tokens in ends])

    def _prefix_scores(self, shard: Shard, tokens: Tensor, is_scored: Tensor) -> tuple[Tensor, Tensor]:
        """The reward with each candidate (rows, candidates), and that of the text before it (rows,)."""
        reward, responses, starts = self._run.guiding_reward, shard.responses, shard.starts
        prompts, longest = [shard.prompts[owner] for owner in shard.owners], int(shard.lengths.max())
        scorer = reward.candidate_scorer(ScoringBatch(self._run.policy.detokenizer, prompts, longest))
        scores = torch.zeros(tokens.shape)
        for position in range(longest):
            active = (shard.lengths > position).nonzero()[:, 0]
            rows = starts[active] + position
            asked = tokens[rows][is_scored[rows]].split(is_scored[rows].sum(1).tolist())
            step = {i: (responses[i][:position], own.tolist()) for i, own in zip(active.tolist(), asked, strict=True)}
            scorer.keep(step.keys())
            found = reward.checked(scorer(step), [prompts[i] for i, (_, own) in step.items() for _ in own])
            scores[rows] = scores[rows].masked_scatter(is_scored[rows], found)
        empty = reward.score(shard.prompts, [""] * len(shard.prompts))[shard.owners]
        return scores, scores[:, SAMPLED].roll(1).index_put((starts,), empty)


def mean_values(shards: Sequence[Shard], scored: Sequence[Tensor], vocabulary: int) -> Tensor:
    """Each token's mean over the steps at which it was scored, shrunk toward 0. It stands in at all other steps."""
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
    """The sampled token always is, since it gives the score of the text so far."""
    return (probs[:, :MOST_CANDIDATES] >= _MIN_PROB).index_fill(1, torch.tensor(SAMPLED), True)


class GradientValues:
    """A text classifier's gradient in its input embeddings says, to first order, what every word is worth."""

    is_noisy = False

    def __init__(self, run: Experiment, variant: Variant, ranks: Ranks, is_about_length: bool) -> None:
        self._run, self._variant, self._ranks, self.calls = run, variant, ranks, 0
        self._table: Tensor | None = None

    def __call__(self, shards: Sequence[Shard]) -> Values:
        if self._table is None:  # the base's samples say enough
            self._table = self._ranks.on_rank_zero(partial(self._differentiate, shards))
            self.calls = sum(len(shard.prompts) for shard in shards)
        return _without_context(self._table, shards)

    def _differentiate(self, shards: Sequence[Shard]) -> Tensor:
        text, mass, exchanges = self._run.policy.detokenizer.text, _frequencies(self._run, shards), []
        for shard in shards:
            one_each = dict(zip(shard.owners.tolist(), shard.responses, strict=True))
            exchanges += [(shard.prompts[owner], text(response)) for owner, response in one_each.items()]
        # A token begins a word if it gives two words when it is said twice.
        twice = {token: text([token, token]).split() for token in mass.nonzero()[:, 0].tolist()}
        if not (words := [token for token, parts in twice.items() if len(parts) == 2 and parts[0].isalpha()]):
            raise SRSError("the samples hold no words with spaces between them: give steer.values critic")
        reward: Any = self._run.guiding_reward
        found = reward.word_values(exchanges, [text([word]) for word in words]).mean(0)
        weights = mass[words] / mass[words].sum()
        # The gradient has no set scale, so it is given that of the rewards, for the shaper's sake.
        found -= weights @ found
        found *= rewards_of(shards).std(correction=0) / (weights @ found.square()).sqrt().clamp(min=1e-20)
        shaped = self._variant.shaper(found, self._variant.strength, weights).float()
        return torch.zeros(len(mass)).index_put((torch.tensor(words),), shaped - weights @ shaped)


class CriticValues:
    """As in CD, the shaper shapes each prompt's whole responses, and a critic learns those rewards.

    The critic is a ridge regression on the sum of a response's token embeddings, so it values every token.
    """

    is_noisy, calls = True, 0

    def __init__(self, run: Experiment, variant: Variant, ranks: Ranks, is_about_length: bool) -> None:
        self._run, self._variant, self._ranks = run, variant, ranks

    def __call__(self, shards: Sequence[Shard]) -> Values:
        table, evidence = self._ranks.on_rank_zero(partial(self._regress, shards))
        return _without_context(table, shards)._replace(may_be_noise=not evidence > _EVIDENCE)

    @torch.no_grad()
    def _regress(self, shards: Sequence[Shard]) -> tuple[Tensor, float]:
        """The table, and its correlation with unseen prompts' rewards in standard errors."""
        embeddings = output_weight(self._run.policy)  # (vocabulary, width)
        features, rewards = [], []  # for each prompt, less their means
        for shard in shards:
            sums = torch.stack([embeddings[response].double().sum(0).cpu() for response in shard.responses])
            for index, group in enumerate(shard.groups):
                own, shaped = sums[shard.owners == index], self._variant.shaper(group.rewards, self._variant.strength)
                features.append(own - own.mean(0))
                rewards.append(shaped.double() - shaped.double().mean())
        folds = (torch.arange(len(features)) % _FOLDS).repeat_interleave(torch.tensor(list(map(len, features))))
        x, y = torch.cat(features), torch.cat(rewards)
        predicted = torch.zeros(len(y), len(_RIDGES), dtype=y.dtype)
        for fold in range(_FOLDS):
            predicted[folds == fold] = x[folds == fold] @ _ridge_solutions(x[folds != fold], y[folds != fold])
        correlations = torch.cosine_similarity(predicted, y[:, None], dim=0)
        direction = _ridge_solutions(x, y)[:, correlations.argmax()].to(embeddings.device, torch.float32)
        table = torch.cat([block.float() @ direction for block in embeddings.split(8192)]).cpu()
        table -= _frequencies(self._run, shards) @ table  # centred, since the shifts of the logits are bounded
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


SOURCES: dict[str, Callable[[Experiment, Variant, Ranks, bool], ValueSource]] = {
    "reward": RewardValues,
    "gradient": GradientValues,
    "critic": CriticValues,
}
