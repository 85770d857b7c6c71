"""A pool of sampled responses with their metrics, and a method's outcome: its probability of choosing each."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import torch

from srs_lightning.decoding.calibration import UnknownKLError
from srs_lightning.decoding.generation import SAMPLES_PER_ROW, sample_groups
from srs_lightning.decoding.guide import Guide, selected
from srs_lightning.decoding.repetition import loops
from srs_lightning.decoding.sequences import Generation, SamplingParams
from srs_lightning.evaluation.metrics.cost import Cost, metered
from srs_lightning.evaluation.selection import Selection
from srs_lightning.files import seed_from
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.answers import is_right, references
from srs_lightning.results.words import opening
from srs_lightning.rollouts.experiment import Experiment

Row = dict[str, Any]
Table = dict[str, np.ndarray]
"""Each metric's value for each prompt."""

_KL_FIELDS = ("kl", "log_ratio", "kl_is_bound")


def sample_pool(
    run: Experiment, guide: Guide, prompts: Sequence[Prompt], count: int, plan: SamplingParams
) -> list[tuple[list[Row], Cost]]:
    """`count` of the guide's responses to each prompt, and what they cost together."""

    def decode() -> list[list[Row]]:
        repeated, size = [prompt for prompt in prompts for _ in range(count)], guide.samples
        groups = sample_groups(run.policy, prompts, count * size, plan, run.batcher, run.seed, guide)
        choices = [group[start : start + size] for group in groups for start in range(0, len(group), size)]
        rows = list(map(_row, selected(guide, repeated, choices, run.seed)))
        return [rows[start : start + count] for start in range(0, len(rows), count)]

    return metered(decode, run.policy, guide)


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


@dataclass(eq=False)
class Pool:
    """The same number of responses to each prompt.

    Attributes:
        cost: Of one prompt's responses together.
        columns: Each metric, of shape (prompts, responses). NaN where no method has needed it.
        scores: For the identity of each reward that chose among them, its scores and what one cost.
    """

    prompts: Sequence[Prompt]
    responses: list[list[Row]]
    cost: Cost
    columns: dict[str, np.ndarray] = field(init=False)
    scores: dict[str, tuple[np.ndarray, Cost]] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.columns = {name: self.recorded(name) for name in ("nll", "deviation", "loops", "length")}

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.responses), len(self.responses[0])

    @cached_property
    def openings(self) -> list[list[str]]:
        return [[opening(response["response"]) for response in group] for group in self.responses]

    def recorded(self, name: str) -> np.ndarray:
        """A number that decoding recorded for each response, or NaN where it recorded None."""
        return np.array([[response[name] for response in group] for group in self.responses], dtype=float)

    def cost_of(self, samples: int) -> Cost:
        """The cost of fewer samples than the pool has, as an estimate.

        The decoding steps scale with the number of samples. The prompt is read once for each SAMPLES_PER_ROW of them.
        """
        if samples == (size := self.shape[1]):
            return self.cost
        decoding = min((self.columns["length"] - 1).sum(-1).mean() / self.cost.policy_tokens, 1)
        prefills = math.ceil(samples / SAMPLES_PER_ROW) / math.ceil(size / SAMPLES_PER_ROW)
        share = decoding * samples / size + (1 - decoding) * prefills
        return Cost(*(float(share * part) for part in self.cost))


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method on some prompts.

    Attributes:
        weights: The probability that it chooses each response of the pool: (prompts, responses).
        kl: The nats that it spent on each prompt. None if they were not measured, or are not known.
        is_bound: Whether those are an upper bound.
        cost: For one prompt.
    """

    pool: Pool
    weights: np.ndarray
    kl: np.ndarray | None
    is_bound: bool
    cost: Cost

    @classmethod
    def of(cls, pool: Pool, choice: Selection, rewards: np.ndarray, scoring: Cost) -> "Outcome":
        """The choice among the pool, by `rewards` of shape (prompts, responses). `scoring` is what one reward cost."""
        weights = choice.weights(torch.tensor(rewards))
        # A step's KL is an expectation under the proposal. A choice changes that distribution, so log-ratios are used.
        steering = pool.recorded("kl" if choice.samples == 1 else "log_ratio")
        kl = choice.kl(weights).numpy() + (weights.numpy() * steering).sum(-1)
        is_bound = choice.is_bound or bool(pool.recorded("kl_is_bound").any())
        cost = np.add(pool.cost_of(choice.samples), np.multiply(scoring, choice.samples))
        return cls(pool, weights.numpy(), None if np.isnan(kl).any() else kl, is_bound, Cost(*cost.tolist()))

    def table(self) -> Table:
        """The expected value for each prompt of every metric that has been measured."""
        table = {} if self.kl is None else {"kl": self.kl}
        for name, column in self.pool.columns.items():
            # Summing offsets from the likeliest response's value keeps the mean of equal values exact.
            anchor = np.take_along_axis(column, self.weights.argmax(-1)[:, None], -1)
            table[name] = anchor[:, 0] + np.where(self.weights > 0, self.weights * (column - anchor), 0).sum(-1)
        return table

    @property
    def kl_a_token(self) -> float:
        if self.kl is None:
            raise UnknownKLError
        return float(self.kl.sum() / self.table()["length"].sum())

    def rows(self, seed: int) -> list[Row]:
        """The response that `generate` gives to each prompt. If it was drawn by chance, `expected` has the means."""
        table, rows = self.table(), []
        for index, (prompt, weights) in enumerate(zip(self.pool.prompts, self.weights, strict=True)):
            drawn = np.random.default_rng(seed_from("choice", seed, prompt.id, 0)).choice(len(weights), p=weights)
            response = self.pool.responses[index][drawn]
            row = {"id": prompt.id, "prompt": prompt.text, **response}
            row |= {name: float(column[index, drawn]) for name, column in self.pool.columns.items() if name not in row}
            row = {name: value for name, value in row.items() if name not in _KL_FIELDS}  # they omit the choice's KL
            if self.kl is not None:
                row["kl"] = float(self.kl[index])
            if answers := references(prompt.columns):
                row["correct"] = is_right(prompt.text, row["response"], answers)
            if np.count_nonzero(weights) > 1:
                row["expected"] = {name: float(values[index]) for name, values in table.items()}
            rows.append(row)
        return rows
