"""Decodes prompts with each method and scores the responses, through a disk cache that all ranks share."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from srs_lightning.decoding.args import ARGS
from srs_lightning.decoding.guide import Guide, held_by
from srs_lightning.decoding.sequences import SamplingParams
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.evaluation.cache import DiskCache
from srs_lightning.evaluation.methods import Method, Proposal
from srs_lightning.evaluation.metrics.cost import Cost, mean_cost, metered
from srs_lightning.evaluation.metrics.means import diversity
from srs_lightning.evaluation.pools import Outcome, Pool, Row, sample_pool
from srs_lightning.evaluation.replay import Replays
from srs_lightning.files import digest
from srs_lightning.models.embedder import Embedder
from srs_lightning.models.policy import Policy
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.rewards.identity import UNSTATED, identity_of, is_users, key_of
from srs_lightning.rewards.noise import NoisyReward
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.shaping import Shaper

Exchange = tuple[Prompt, str]

_TEXT_METRICS: dict[str, Callable[[str], float]] = {"diversity": diversity}
_CACHE_VERSION = 3
_EXCHANGES_A_BATCH = 8  # for each prompt of a decoding batch


class Evaluator:
    """Every rank makes the same calls and gets the same answers, except inside `on_own_prompts`.

    Responses and scores are kept on disk if `key_of` gives them a key. Otherwise they last as long as this Evaluator.
    """

    def __init__(self, run: Experiment, embedder: Embedder | None, ranks: Ranks, measure_kl: bool = True) -> None:
        self._run, self._embedder, self._ranks, self._measure_kl = run, embedder, ranks, measure_kl
        self._pools: dict[str, Pool] = {}
        self._caches: dict[str, DiskCache] = {}
        self._identities: dict[int, tuple[object, Any]] = {}
        self._unstated: dict[int, object] = {}
        self._is_alone, self._with_scorers = False, True
        self._folder = (run.cache or run.out / "cache") / f"v{_CACHE_VERSION}"

    @contextmanager
    def on_own_prompts(self, with_scorers: bool = False) -> Iterator[None]:
        """Work on this rank's own prompts, and wait for no other rank.

        Rewards that guide nothing are left out unless asked for, since they may take the policy's place in memory.
        """
        self._is_alone, self._with_scorers, pools, self._pools = True, with_scorers, self._pools, {}
        try:
            yield
        finally:
            self._is_alone, self._with_scorers, self._pools = False, True, pools

    @property
    def rewards(self) -> dict[str, Reward]:
        run = self._run
        rewards = {"reward": run.reward, **{f"reward_{name}": each for name, each in run.scorers.items()}}
        return {name: each for name, each in rewards.items() if self._with_scorers or not self._only_scores(name)}

    @property
    def metrics(self) -> list[str]:
        coherence, kl = ["coherence"] * bool(self._embedder), ["kl"] * self._measure_kl
        return [*self.rewards, *_TEXT_METRICS, *coherence, *kl, "nll", "deviation", "loops", "length"]

    def outcome(self, method: Method, prompts: Sequence[Prompt]) -> Outcome:
        """Decode with one method. The outcome has only the metrics that decoding records, until `measure` is called."""
        choice = method.choice
        pool = self._pool(method, prompts)
        scores, scoring = self._pool_scores(pool, choice.reward) if choice.reward else (np.zeros(pool.shape), Cost())
        return Outcome.of(pool, choice, scores, scoring)

    def measure(self, outcomes: Sequence[Outcome]) -> None:
        """Add the rewards, text metrics and coherence of each response that one of the outcomes may choose."""
        needed: dict[Pool, np.ndarray] = {}
        for outcome in outcomes:
            needed[outcome.pool] = needed.get(outcome.pool, False) | (outcome.weights > 0)
        cells = [(pool, row, column) for pool, mask in needed.items() for row, column in np.argwhere(mask)]
        exchanges = [(pool.prompts[row], pool.responses[row][column]["response"]) for pool, row, column in cells]
        columns = self.scores(exchanges)
        for name, metric in _TEXT_METRICS.items():
            columns[name] = [metric(response) for _, response in exchanges]
        if self._embedder is not None:
            columns["coherence"] = self._coherence(self._embedder, exchanges)
        for name, values in columns.items():
            for pool in needed:
                pool.columns.setdefault(name, np.full(pool.shape, np.nan))
            for (pool, row, column), value in zip(cells, values, strict=True):
                pool.columns[name][row, column] = value

    def scores(self, exchanges: Sequence[Exchange]) -> dict[str, list[float]]:
        """The noise-free reward and each scorer. Where the models do not fit in memory together, they take turns."""
        columns = {}
        for name, reward in self.rewards.items():
            takes_turns = self._only_scores(name) and self._run.needs_room(reward)
            if takes_turns:
                self._run.release()
            columns[name], _ = self._score(name, reward, exchanges)
            if takes_turns:
                reward.release()
        return columns

    def samples(self, prompts: Sequence[Prompt], count: int, plan: SamplingParams) -> list[list[str]]:
        """`count` responses of the base policy to each prompt."""
        pool = self._sample(Proposal(), prompts, count, plan, "Sampling")
        return [[response["response"] for response in group] for group in pool.responses]

    def _only_scores(self, name: str) -> bool:
        """Whether the reward of this column is a metric alone, and guides no method."""
        return name != "reward" or self._run.proxy is not None

    def _plan(self, method: Method) -> SamplingParams:
        plan = self._run.decoding.plan(self._run.max_new_tokens, sample=method.needs_sampling)
        return replace(plan, measure_kl=self._measure_kl)

    def _pool(self, method: Method, prompts: Sequence[Prompt]) -> Pool:
        label = f"Decoding {method.name}"
        if method.needs_calibration:
            label = f"Calibrating {method.name} (strength {method.strength:.3g})"
        return self._sample(method.proposal, prompts, method.choice.pool, self._plan(method), label)

    def _sample(
        self, proposal: Proposal, prompts: Sequence[Prompt], count: int, plan: SamplingParams, label: str
    ) -> Pool:
        run, guide = self._run, proposal.guide
        decoding = [self._identity(run.policy), plan.identity(), plan.measure_kl, run.seed, count]
        rewards = held_by(guide, Reward)
        called = [*map(self._identity, rewards), *held_by(guide, Shaper)]
        identity = identity_of([decoding, proposal.settings, proposal.identity, called])
        prompt_identities = [
            [run.policy.record(prompt), [reward.also_reads(prompt) for reward in rewards]]
            + ([identity_of(prompt.columns)] if is_users(guide) else [])
            for prompt in prompts
        ]
        keys = [digest(*each) for each in prompt_identities]
        name, cache = self._cache(identity, prompt_identities, guide, run.decoding.batch_size)

        def decode(batch: list[Prompt], guide: Guide = guide) -> list[tuple[list[Row], Cost]]:
            return sample_pool(run, guide, batch, count, plan)

        sample: Callable[[list[Prompt]], list] = decode
        if not cache.is_on_disk and type(guide) is ARGS and count == 1:
            sample = Replays(self._folder / digest(identity), run.policy, guide, plan.max_new_tokens, decode)
        if (whole := digest(name, keys)) not in self._pools:
            longest_first = dict(sorted(zip(keys, prompts, strict=True), key=lambda item: -len(item[1].text)))
            found = self._complete(cache, longest_first, sample, label, "prompt")
            responses, costs = zip(*(found[key] for key in keys), strict=True)
            self._pools[whole] = Pool(prompts, list(responses), mean_cost(costs))
        return self._pools[whole]

    def _pool_scores(self, pool: Pool, reward: Reward) -> tuple[np.ndarray, Cost]:
        if (key := self._name(self._identity(reward), reward)) not in pool.scores:
            prompts = [prompt for prompt in pool.prompts for _ in range(pool.shape[1])]
            texts = [response["response"] for group in pool.responses for response in group]
            if isinstance(reward, NoisyReward):
                clean, cost = self._pool_scores(pool, reward.clean)
                scores = reward.added_to(torch.tensor(clean).flatten(), prompts, texts).tolist()
            else:
                scores, cost = self._score("samples", reward, list(zip(prompts, texts, strict=True)))
            pool.scores[key] = np.reshape(scores, pool.shape), cost
        return pool.scores[key]

    def _score(self, name: str, reward: Reward, exchanges: Sequence[Exchange]) -> tuple[list[float], Cost]:
        """The scores, and the mean cost of one."""

        def score(prompts: list[Prompt], responses: list[str]) -> list[tuple[float, Cost]]:
            return metered(lambda: reward.score(prompts, responses).tolist(), None, reward)

        scored = self._for_each(exchanges, reward, score, f"Scoring {name}")
        return [value for value, _ in scored], mean_cost([cost for _, cost in scored])

    def _coherence(self, embedder: Embedder, exchanges: Sequence[Exchange]) -> list[float]:
        def measure(prompts: list[Prompt], responses: list[str]) -> list[float]:
            return embedder.coherence([prompt.text for prompt in prompts], responses)

        return self._for_each(exchanges, embedder, measure, "Measuring coherence")

    def _for_each(self, exchanges: Sequence[Exchange], model: Reward | Embedder, measure: Callable, label: str) -> list:
        """Equal responses are measured once, so that their paired difference is exactly 0."""
        reads = [model.also_reads(prompt) if isinstance(model, Reward) else None for prompt, _ in exchanges]
        keys = [digest(p.record(), response, read) for (p, response), read in zip(exchanges, reads, strict=True)]
        by_prompt = sorted(zip(keys, exchanges, strict=True), key=lambda item: (-len(item[1][0].text), item[1][0].id))

        def compute(batch: list[Exchange]) -> list:
            return measure([prompt for prompt, _ in batch], [response for _, response in batch])

        _, cache = self._cache(self._identity(model), reads, model, self._run.decoding.batch_size * _EXCHANGES_A_BATCH)
        values = self._complete(cache, dict(by_prompt), compute, label, "response")
        return [values[key] for key in keys]

    def _cache(self, identity: Any, of_items: Any, source: object, batch_size: int) -> tuple[str, DiskCache]:
        """The name and the cache of what `source` gives. It is on disk only if it and its items have an identity."""
        is_reusable = key_of(identity, of_items) is not None
        name = digest(identity) if is_reusable else self._name([identity, UNSTATED], source)
        if name not in self._caches:
            self._caches[name] = DiskCache(self._folder / name if is_reusable else None, self._ranks, batch_size)
        return name, self._caches[name]

    def _name(self, identity: Any, source: object) -> str:
        """A name for `source`. Two objects that state no identity may look alike and differ, so those go by `id`."""
        if (key := key_of(identity)) is not None:
            return key
        self._unstated[id(source)] = source  # kept alive, so that no other object gets that id
        return digest(identity, id(source))

    def _complete(self, cache: DiskCache, items: Mapping[str, Any], compute: Callable, label: str, unit: str) -> dict:
        return (cache.complete_alone if self._is_alone else cache.complete)(items, compute, label, unit)

    def _identity(self, model: Policy | Reward | Embedder) -> Any:
        """Taken once, since that of a model which the user has loaded reads its weights."""
        if id(model) not in self._identities:
            self._identities[id(model)] = model, model.identity() if isinstance(model, Policy) else identity_of(model)
        return self._identities[id(model)][1]
