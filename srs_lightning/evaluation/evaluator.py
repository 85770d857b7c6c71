"""Decodes one rank's prompts with each method and scores the responses, through a disk cache."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import numpy as np
import torch

from srs_lightning.decoding.args import ARGS
from srs_lightning.decoding.calibration import UnknownKLError, find_strength
from srs_lightning.decoding.guide import Guide, held_by
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.evaluation.cache import DiskCache
from srs_lightning.evaluation.cost import Cost, mean_cost, metered
from srs_lightning.evaluation.methods import Method, Proposal
from srs_lightning.evaluation.metrics import diversity
from srs_lightning.evaluation.pools import RECORDED_METRICS, Outcome, Pool, sample_pool
from srs_lightning.evaluation.replay import Replays
from srs_lightning.files import digest
from srs_lightning.models.embedder import Embedder
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.identity import identity_of, is_users, key_of
from srs_lightning.rewards.noise import NoisyReward
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.shaping import Shaper

Value = TypeVar("Value")
Exchange = tuple[Prompt, str]  # a prompt and a response to it
LocalPrompts = Mapping[int, Prompt]  # this rank's prompts, each under its index among those of all ranks

_TEXT_METRICS: dict[str, Callable[[str], float]] = {"diversity": diversity}
_CACHE_VERSION = 3
_SCORING_BATCH_FACTOR = 8  # a scoring batch is this many times as large as a decoding batch


def gather_in_order(ranks: Ranks, local: Mapping[int, Value]) -> dict[int, Value]:
    """The values of all ranks, sorted by their prompt's index."""
    values = {index: value for share in ranks.gather(local) for index, value in share.items()}
    return {index: values[index] for index in sorted(values)}


class Evaluator:
    """Each rank works on its own prompts, of which it may have none. Only calibration waits for the other ranks.

    Responses and scores are kept on disk if `key_of` gives them a key. Otherwise they last as long as this Evaluator.

    Attributes:
        rewards: The true reward and the run's scorers, under the names of their metrics.
        scorers: The names of those rewards that guide no method. They may not fit in memory beside the policy, so
            they are applied after all decoding.
        metric_names: Everything that is measured for each response.
        show_progress: Whether each piece of work gets a progress bar.
    """

    def __init__(self, run: Experiment, embedder: Embedder | None, ranks: Ranks, measure_kl: bool = True) -> None:
        self.run, self.embedder, self.ranks, self._measure_kl = run, embedder, ranks, measure_kl
        self.rewards = {"reward": run.reward} | {f"reward_{name}": scorer for name, scorer in run.scorers.items()}
        self.scorers = [name for name in self.rewards if name != "reward" or run.proxy is not None]
        optional = [name for name, is_on in (("coherence", embedder), ("kl", measure_kl)) if is_on]
        self.metric_names = [*self.rewards, *_TEXT_METRICS, *optional, *RECORDED_METRICS]
        self.show_progress = True
        self._folder = (run.cache or run.out / "cache") / f"v{_CACHE_VERSION}"
        self._pools: dict[tuple[DiskCache, str], Pool] = {}
        # These two also hold the objects whose `id` is in their keys, so that no other object can get that id.
        self._caches: dict[tuple[str, int | None], tuple[DiskCache, object]] = {}
        self._identities: dict[int, tuple[Any, object]] = {}

    def decode(self, method: Method, prompts: LocalPrompts, label: str = "") -> Outcome:
        """The outcome has only the metrics that decoding records, until it is given to `measure`."""
        run, selection = self.run, method.selection
        params = run.decoding.plan(run.max_new_tokens, sample=method.needs_sampling)
        params = replace(params, measure_kl=self._measure_kl)
        label = label or f"Decoding {method.name}"
        pool = self._sample(method.proposal, list(prompts.values()), selection.pool_size, params, label)
        scores, cost_per_score = np.zeros(pool.shape), Cost()
        if selection.reward and prompts:
            scores, cost_per_score = self._pool_scores(pool, selection.reward)
        return Outcome.of(list(prompts), pool, selection, scores, cost_per_score)

    def measure(self, outcomes: Iterable[Outcome]) -> None:
        """Add every metric but the scorers, for each response that one of the outcomes may choose."""
        names = [name for name in self.metric_names if name not in (*self.scorers, "kl", *RECORDED_METRICS)]
        self._add_metrics(outcomes, names)

    def apply_scorers(self, outcomes: Iterable[Outcome]) -> None:
        self._add_metrics(outcomes, self.scorers)

    def values(self, metric: str, exchanges: Sequence[Exchange]) -> list[float]:
        """One metric of each exchange. A reward is given without its noise."""
        if metric in _TEXT_METRICS:
            return [_TEXT_METRICS[metric](response) for _, response in exchanges]
        if metric == "coherence" and self.embedder is not None:
            return self._coherence(self.embedder, exchanges)
        reward = self.rewards[metric]
        needs_room = metric in self.scorers and self.run.needs_room(reward)
        if needs_room:
            self.run.release()
        scores, _ = self._score(reward, exchanges, f"Scoring {metric}")
        if needs_room:
            reward.release()
        return scores

    def base_samples(self, prompts: Sequence[Prompt], count: int, params: SamplingParams) -> list[Exchange]:
        """`count` responses of the base policy to each prompt, one prompt after another."""
        return self._sample(Proposal(), prompts, count, params, "Sampling").exchanges

    def kl_per_token(self, method: Method, prompts: LocalPrompts) -> float:
        """The nats that the method spends on each token, over the prompts of all ranks."""
        outcome = self.decode(method, prompts, f"Calibrating {method.name} (strength {method.strength or 0:.3g})")
        table = outcome.table()
        unknown = np.full(len(prompts), np.nan)
        local = dict(zip(prompts, zip(table.get("kl", unknown), table["length"], strict=True), strict=True))
        kls, lengths = zip(*gather_in_order(self.ranks, local).values(), strict=True)
        if np.isnan(kls).any():
            raise UnknownKLError
        return float(np.sum(kls) / np.sum(lengths))

    def calibrated(self, method: Method, prompts: LocalPrompts, tolerance: float) -> Method:
        """The method at the strength that spends its budget. It raises OutOfReachError if none does."""
        strength = find_strength(
            lambda trial: self.kl_per_token(method.budgeted_part().at(trial), prompts),
            method.budget or 0.0,
            method.strength or 1.0,
            tolerance,
        )
        return replace(method.at(strength), is_calibrated=True)

    def _sample(
        self, proposal: Proposal, prompts: Sequence[Prompt], count: int, params: SamplingParams, label: str
    ) -> Pool:
        """Methods with the same proposal and count get the same Pool, so that its responses are measured once."""
        run, guide = self.run, proposal.guide
        rewards = held_by(guide, Reward)
        decoding = [self._identity(run.policy), params.identity(), params.measure_kl, run.seed, count]
        guidance = [*map(self._identity, rewards), *held_by(guide, Shaper)]
        identity = identity_of([decoding, proposal.settings, proposal.identity, guidance])
        prompt_identities = [
            [run.policy.record(prompt), [reward.also_reads(prompt) for reward in rewards]]
            + ([identity_of(prompt.columns)] if is_users(guide) else [])  # a user's guide may read any column
            for prompt in prompts
        ]
        keys = [digest(*parts) for parts in prompt_identities]
        cache = self._cache(guide, identity, prompt_identities, run.decoding.batch_size)

        def decode(batch: list[Prompt], guide: Guide = guide) -> list:
            return sample_pool(run, guide, batch, count, params)

        compute: Callable[[list[Prompt]], list] = decode
        if cache.folder is None and type(guide) is ARGS and count == 1:
            compute = Replays(self._folder / digest(identity), run.policy, guide, params.max_new_tokens, decode)
        if (pool_key := (cache, digest(keys))) not in self._pools:
            longest_first = dict(sorted(zip(keys, prompts, strict=True), key=lambda item: -len(item[1].text)))
            decoded = cache.get(longest_first, compute, self._shown(label), "prompt")
            responses, costs = [decoded[key][0] for key in keys], [decoded[key][1] for key in keys]
            self._pools[pool_key] = Pool(prompts, count, responses, mean_cost(costs))
        return self._pools[pool_key]

    def _pool_scores(self, pool: Pool, reward: Reward) -> tuple[np.ndarray, Cost]:
        """The rewards by which a method selects, of shape (prompts, responses), and the mean cost of one."""
        if id(reward) not in pool.scores:
            if isinstance(reward, NoisyReward):  # its clean scores are shared with every other noise
                clean, cost = self._pool_scores(pool, reward.clean)
                prompts, responses = [prompt for prompt, _ in pool.exchanges], [text for _, text in pool.exchanges]
                scores = reward.added_to(torch.tensor(clean).flatten(), prompts, responses).tolist()
            else:
                scores, cost = self._score(reward, pool.exchanges, "Scoring samples")
            pool.scores[id(reward)] = np.reshape(scores, pool.shape), cost, reward
        return pool.scores[id(reward)][:2]

    def _add_metrics(self, outcomes: Iterable[Outcome], names: Sequence[str]) -> None:
        needed: dict[Pool, np.ndarray] = {}  # a mask of shape (prompts, responses)
        for outcome in outcomes:
            needed[outcome.pool] = needed.get(outcome.pool, False) | (outcome.probs > 0)
        cells = [(pool, row, column) for pool, mask in needed.items() for row, column in np.argwhere(mask)]
        exchanges = [(pool.prompts[row], pool.responses[row][column]["response"]) for pool, row, column in cells]
        for name in names:
            for pool in needed:
                pool.metrics.setdefault(name, np.full(pool.shape, np.nan))
            for (pool, row, column), value in zip(cells, self.values(name, exchanges), strict=True):
                pool.metrics[name][row, column] = value

    def _score(self, reward: Reward, exchanges: Sequence[Exchange], label: str) -> tuple[list[float], Cost]:
        """The scores, and the mean cost of one."""

        def score(prompts: list[Prompt], responses: list[str]) -> list[tuple[float, Cost]]:
            return metered(lambda: reward.score(prompts, responses).tolist(), None, reward)

        scored = self._cached_values(reward, score, exchanges, label)
        return [value for value, _ in scored], mean_cost([cost for _, cost in scored])

    def _coherence(self, embedder: Embedder, exchanges: Sequence[Exchange]) -> list[float]:
        def coherence(prompts: list[Prompt], responses: list[str]) -> list[float]:
            return embedder.coherence([prompt.text for prompt in prompts], responses)

        return self._cached_values(embedder, coherence, exchanges, "Measuring coherence")

    def _cached_values(
        self, model: Reward | Embedder, measure: Callable, exchanges: Sequence[Exchange], label: str
    ) -> list:
        """Equal exchanges are measured once, so their paired difference is exactly 0 whatever their batches."""
        extra_inputs = [model.also_reads(prompt) if isinstance(model, Reward) else None for prompt, _ in exchanges]
        keys = [
            digest(prompt.record(), response, extra)
            for (prompt, response), extra in zip(exchanges, extra_inputs, strict=True)
        ]
        # Responses to one prompt stay together, since a reward model reads their common prefix once.
        by_prompt = sorted(zip(keys, exchanges, strict=True), key=lambda item: (-len(item[1][0].text), item[1][0].id))

        def compute(batch: list[Exchange]) -> list:
            return measure([prompt for prompt, _ in batch], [response for _, response in batch])

        batch_size = self.run.decoding.batch_size * _SCORING_BATCH_FACTOR
        cache = self._cache(model, self._identity(model), extra_inputs, batch_size)
        values = cache.get(dict(by_prompt), compute, self._shown(label), "response")
        return [values[key] for key in keys]

    def _cache(self, source: object, identity: Any, item_identities: list, batch_size: int) -> DiskCache:
        """The cache of what `source` gives. It is on disk only if the source and its items all have an identity."""
        is_reusable = key_of(identity, item_identities) is not None
        # Two objects that state no identity may look alike and yet differ, so each gets a cache of its own.
        key = digest(identity), None if is_reusable else id(source)
        if key not in self._caches:
            self._caches[key] = DiskCache(self._folder / key[0] if is_reusable else None, batch_size), source
        return self._caches[key][0]

    def _identity(self, model: Policy | Reward | Embedder) -> Any:
        """It is taken once, since for a model that the user has loaded it reads all the weights."""
        if id(model) not in self._identities:
            self._identities[id(model)] = model.identity() if isinstance(model, Policy) else identity_of(model), model
        return self._identities[id(model)][0]

    def _shown(self, label: str) -> str | None:
        return label if self.show_progress and self.ranks.rank == 0 else None
