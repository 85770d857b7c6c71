"""A pool of sampled responses with their metrics, and a method's outcome, which is its probability of choosing each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from srs_lightning.decoding.generation import SAMPLES_PER_ROW, sample_groups
from srs_lightning.decoding.guide import Guide, selected
from srs_lightning.decoding.repetition import loops
from srs_lightning.decoding.sequences import Generation, SamplingParams
from srs_lightning.evaluation.cost import Cost, metered
from srs_lightning.evaluation.selection import Selection
from srs_lightning.files import seed_from
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.answers import is_right, references
from srs_lightning.results.words import opening
from srs_lightning.rewards.reward import Reward
from srs_lightning.rollouts.experiment import Experiment

Row = dict[str, Any]  # one response, as in a line of `generations/*.jsonl`
Table = dict[str, np.ndarray]  # each metric's values, of shape (prompts,)

RECORDED_METRICS = ("nll", "deviation", "loops", "length")  # decoding itself gives these
_KL_FIELDS = ("kl", "log_ratio", "kl_is_bound")


def sample_pool(
    run: Experiment, guide: Guide, prompts: Sequence[Prompt], count: int, params: SamplingParams
) -> list[tuple[list[Row], Cost]]:
    """For each prompt, `count` of the guide's responses and what they cost together."""

    def decode() -> list[list[Row]]:
        groups = sample_groups(run.policy, prompts, count * guide.samples, params, run.batcher, run.seed, guide)
        # A guide with a `select` of its own turns every `guide.samples` samples into one response.
        choices = [choice for group in groups for choice in _chunks(group, guide.samples)]
        responses = selected(guide, [prompt for prompt in prompts for _ in range(count)], choices, run.seed)
        return _chunks(list(map(_row, responses)), count)

    return metered(decode, run.policy, guide)


def _chunks(items: list, size: int) -> list[list]:
    return [items[start : start + size] for start in range(0, len(items), size)]


def _row(result: Generation) -> Row:
    return {
        "response": result.text,
        "token_ids": result.token_ids,
        "finished": result.finished,
        "length": len(result.token_ids),
        "nll": result.nll,
        "deviation": result.deviation,
        "loops": loops(result.token_ids),
    } | {name: getattr(result, name) for name in _KL_FIELDS}


class Pool:
    """`size` responses to each prompt.

    Attributes:
        cost: What one prompt's responses cost together.
        metrics: Each has the shape (prompts, responses), and is NaN for a response that no method may choose.
        scores: Under the `id` of each reward that has selected among them: its scores, the cost of one, and itself.
    """

    def __init__(self, prompts: Sequence[Prompt], size: int, responses: list[list[Row]], cost: Cost) -> None:
        self.prompts, self.responses, self.cost, self.shape = prompts, responses, cost, (len(prompts), size)
        self.metrics = {name: self.recorded(name) for name in RECORDED_METRICS}
        self.scores: dict[int, tuple[np.ndarray, Cost, Reward]] = {}

    @cached_property
    def exchanges(self) -> list[tuple[Prompt, str]]:
        groups = zip(self.prompts, self.responses, strict=True)
        return [(prompt, row["response"]) for prompt, group in groups for row in group]

    @cached_property
    def openings(self) -> list[list[str]]:
        return [[opening(row["response"]) for row in group] for group in self.responses]

    def recorded(self, name: str) -> np.ndarray:
        """A number that decoding recorded, of shape (prompts, responses). It is NaN where decoding recorded None."""
        return np.array([row[name] for group in self.responses for row in group], dtype=float).reshape(self.shape)

    def cost_of(self, samples: int) -> Cost:
        """What `samples` responses to a prompt would cost, which is an estimate if the pool has more.

        The decoding steps scale with the number of samples. The prompt is read once for each SAMPLES_PER_ROW of them.
        """
        if samples == (size := self.shape[1]) or not self.prompts:
            return self.cost
        decoding_share = min((self.metrics["length"] - 1).sum(-1).mean() / self.cost.policy_tokens, 1)
        prefills = math.ceil(samples / SAMPLES_PER_ROW) / math.ceil(size / SAMPLES_PER_ROW)
        share = decoding_share * samples / size + (1 - decoding_share) * prefills
        return Cost(*(float(share * part) for part in self.cost))


@dataclass(frozen=True, eq=False)
class Outcome:
    """What one method gives on some of this rank's prompts.

    Attributes:
        indices: The prompts' places among those of all ranks.
        probs: The probability that the method chooses each response of the pool, of shape (prompts, responses).
        kl: The nats that it spent on each prompt. It is None if they were not measured, or are not known.
        kl_is_bound: Whether those are an upper bound.
        cost: What it costs for one prompt.
    """

    indices: list[int]
    pool: Pool
    probs: np.ndarray
    kl: np.ndarray | None
    kl_is_bound: bool
    cost: Cost

    @classmethod
    def of(
        cls, indices: list[int], pool: Pool, selection: Selection, rewards: np.ndarray, cost_per_reward: Cost
    ) -> "Outcome":
        """The outcome of selecting by `rewards`, which have the shape (prompts, responses)."""
        probs = selection.probs(torch.tensor(rewards))
        # A response's recorded KL is an expectation under the proposal. Selecting changes that distribution, so the
        # log-ratios of the responses are averaged in its place.
        proposal_kl = pool.recorded("kl" if selection.samples == 1 else "log_ratio")
        kl = selection.kl(probs).numpy() + (probs.numpy() * proposal_kl).sum(-1)
        is_bound = selection.kl_is_bound or bool(pool.recorded("kl_is_bound").any())
        cost = np.add(pool.cost_of(selection.samples), np.multiply(cost_per_reward, selection.samples))
        return cls(indices, pool, probs.numpy(), None if np.isnan(kl).any() else kl, is_bound, Cost(*cost.tolist()))

    def table(self) -> Table:
        """For each prompt, the expected value of every metric that has been measured."""
        table = {} if self.kl is None else {"kl": self.kl}
        for name, values in self.pool.metrics.items():
            # Summing offsets from the likeliest response's value keeps the mean of equal values exact.
            anchor = np.take_along_axis(values, self.probs.argmax(-1)[:, None], -1)  # (prompts, 1)
            table[name] = anchor[:, 0] + np.where(self.probs > 0, self.probs * (values - anchor), 0).sum(-1)
        return table

    def rows(self, seed: int) -> list[Row]:
        """For each prompt, the response that `generate` gives. If it is a random draw, `expected` has the means."""
        table, rows = self.table(), []
        for index, (prompt, probs) in enumerate(zip(self.pool.prompts, self.probs, strict=True)):
            drawn = np.random.default_rng(seed_from("choice", seed, prompt.id, 0)).choice(len(probs), p=probs)
            response = self.pool.responses[index][drawn]
            row: Row = {"id": prompt.id, "prompt": prompt.text}
            row |= {name: value for name, value in response.items() if name not in _KL_FIELDS}
            row |= {name: float(values[index, drawn]) for name, values in self.pool.metrics.items() if name not in row}
            if self.kl is not None:  # unlike the response's own, this includes the KL of selecting
                row["kl"] = float(self.kl[index])
            if answers := references(prompt.columns):
                row["correct"] = is_right(prompt.text, row["response"], answers)
            if np.count_nonzero(probs) > 1:
                row["expected"] = {name: float(values[index]) for name, values in table.items()}
            rows.append(row)
        return rows
