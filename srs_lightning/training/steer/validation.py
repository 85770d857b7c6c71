"""Decoding validation prompts with a Steer head, and measuring its reward and what else it changed."""

import copy
from collections.abc import Sequence
from dataclasses import replace
from functools import cache, cached_property, partial
from statistics import fmean
from typing import Any

from srs_lightning.decoding.calibration import find_strength, nats_a_token
from srs_lightning.decoding.generation import respond
from srs_lightning.decoding.repetition import loops
from srs_lightning.decoding.sequences import Generation
from srs_lightning.decoding.steer import Steer
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.heads.steer import SteerHead
from srs_lightning.models.embedder import Embedder
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.changes import Changes, compare
from srs_lightning.results.intervals import Interval, mean_interval
from srs_lightning.results.words import topic_words, words
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.experiment import Experiment
from srs_lightning.rollouts.held_out import calibration_prompts

Row = dict[str, Any]


class Validation:
    """Compares steered responses with the base policy's. Every rank makes the same calls, and gets the same answers.

    Args:
        run: Its policy, rewards and decoding are used.
        prompts: Prompts that fit its models, the held-out ones first.
        held_out: How many of them the head was not trained on. `summary` reports on those alone, if there are any.
        embedder: Measures relevance. Without one, that is the share of the question's words that the response uses.
        ranks: They share out the decoding.
    """

    def __init__(
        self,
        run: Experiment,
        prompts: Sequence[Prompt],
        held_out: int,
        embedder: Embedder | None = None,
        ranks: Ranks = Ranks(),  # noqa: B008
    ) -> None:
        self.run, self.prompts, self._held_out, self._embedder, self.ranks = run, prompts, held_out, embedder, ranks
        self.reward_is_about_length = run.reward.is_about_length
        self.reward_calls = 0

    @classmethod
    def of(
        cls, data: RolloutDataModule, count: int, embedder: Embedder | None, ranks: Ranks, top_up: bool = False
    ) -> "Validation":
        """On the `calibration_prompts`, which are always topped up if none is held out."""
        held_out = min(len(data.untested_prompts), count)
        return cls(data.experiment, calibration_prompts(data, count, top_up or not held_out), held_out, embedder, ranks)

    def on_long_responses(self, tokens: int, sample: bool) -> "Validation":
        """A validation on fewer prompts, greedy or sampled, with responses of up to `tokens` if the models allow."""
        run, prompts = copy.copy(self.run), self.prompts[: max(len(self.prompts) // 4, 16)]
        models: list[Any] = [run.policy, run.reward, run.guiding_reward, *run.guarded_rewards.values()]
        while tokens > run.max_new_tokens and not all(each.fits(p, tokens) for each in models for p in prompts):
            tokens //= 2
        run.max_new_tokens, run.decoding = max(tokens, run.max_new_tokens), replace(run.decoding, sample=sample)
        other = Validation(run, prompts, min(self._held_out, len(prompts)), self._embedder, self.ranks)
        other.reward_is_about_length = self.reward_is_about_length
        return other

    @cached_property
    def base(self) -> list[Row]:
        return self.measure(self.decode(None))

    def calibrate(self, head: SteerHead, kl: float, start: float = 1.0) -> tuple[SteerHead, list[Generation]]:
        """The head at the strength that spends `kl` nats a token, and its responses. Raises OutOfReachError."""
        decode = cache(lambda strength: self.decode(Steer(head, strength)))
        strength = find_strength(lambda each: nats_a_token(decode(each)), kl, start)
        return replace(head, config=replace(head.config, strength=strength, kl=kl)), decode(strength)

    def decode(self, guide: Steer | None) -> list[Generation]:
        run, prompts = self.run, self.prompts
        params = replace(run.decoding.plan(run.max_new_tokens), measure_kl=guide is not None)
        size = min(run.decoding.batch_size, -(-len(prompts) // self.ranks.size))
        batches = [prompts[start : start + size] for start in range(0, len(prompts), size)]
        jobs = [partial(respond, run.policy, batch, guide, params, run.batcher, run.seed) for batch in batches]
        results = self.ranks.share(jobs, list(map(len, batches)), "Validating", "prompt")
        return [each for batch in results for each in batch]

    def measure(self, results: Sequence[Generation]) -> list[Row]:
        """A row for each response, as `compare` takes them. `guiding` is the reward that the head was fitted to."""
        self.reward_calls += len(results)
        columns = self.ranks.on_rank_zero(partial(self._scores, [each.text for each in results]))
        return [
            {"response": each.text, "length": len(each.token_ids), "nll": each.nll, "kl": each.kl or 0.0}
            | {"loops": loops(each.token_ids), "finished": each.finished}
            | {name: values[index] for name, values in columns.items()}
            for index, each in enumerate(results)
        ]

    def gain(self, rows: Sequence[Row]) -> Interval:
        """The gain over the base policy in the guiding reward."""
        return mean_interval(
            after["guiding"] - before["guiding"] for before, after in zip(self.base, rows, strict=True)
        )

    def changes(self, rows: Sequence[Row], count: int | None = None) -> Changes:
        """What changed from the base policy's responses, on the first `count` prompts or on all."""
        texts = [prompt.text for prompt in self.prompts[:count]]
        return compare(texts, self.base[:count], rows[:count], self.reward_is_about_length)

    def summary(self, rows: Sequence[Row]) -> dict[str, Any]:
        """What a head stores as its `validation`."""
        rows = rows[: self._held_out or None]
        changes = self.changes(rows, len(rows))
        return {
            "n": len(rows),
            "prompts": "validation" if self._held_out else "training",
            "decoding": "sampled" if self.run.decoding.sample else "greedy",
            "max_new_tokens": self.run.max_new_tokens,
            "reward_gain": changes.figures["reward"].difference.as_dict(),
            "kl": kl_a_token(rows),
            "nll": fmean(row["nll"] for row in rows),
            "loops": changes.figures["loops"].after.mean,
            "base_loops": changes.figures["loops"].before.mean,
            "changes": changes.as_dict(),
        }

    def _scores(self, texts: list[str]) -> dict[str, list[float]]:
        run = self.run
        rewards = {"reward": run.reward, **{f"reward_{name}": each for name, each in run.guarded_rewards.items()}}
        if run.guiding_reward is not run.reward:
            rewards["guiding"] = run.guiding_reward
        columns = {name: reward.score(self.prompts, texts).tolist() for name, reward in rewards.items()}
        return {"guiding": columns["reward"], **columns, "relevance": self._relevance(texts)}

    def _relevance(self, texts: list[str]) -> list[float]:
        if self._embedder is not None:
            return self._embedder.coherence([prompt.text for prompt in self.prompts], texts)
        return list(map(_topic_share, self.prompts, texts))


def kl_a_token(rows: Sequence[Row]) -> float:
    return sum(row["kl"] for row in rows) / sum(row["length"] for row in rows)


def _topic_share(prompt: Prompt, response: str) -> float:
    topic = topic_words(prompt.messages[-1]["content"])
    return len(topic.intersection(words(response))) / max(len(topic), 1)
