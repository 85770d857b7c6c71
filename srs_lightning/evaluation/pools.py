"""A pool of sampled responses with their metrics, and a method's outcome: its probability of choosing each."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from srs_lightning.evaluation.metrics.cost import Cost
from srs_lightning.evaluation.metrics.openings import compare_openings
from srs_lightning.files import seed_from
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.results.answers import is_right, references
from srs_lightning.results.schema import Openings
from srs_lightning.results.words import opening

Row = dict[str, Any]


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
    columns: dict[str, np.ndarray] = field(default_factory=dict)
    scores: dict[str, tuple[np.ndarray, Cost]] = field(default_factory=dict)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.responses), len(self.responses[0])

    @cached_property
    def openings(self) -> list[list[str]]:
        return [[opening(response["response"]) for response in group] for group in self.responses]

    def recorded(self, name: str) -> np.ndarray:
        return np.array([[response[name] for response in group] for group in self.responses], dtype=float)

    def cost_of(self, samples: int, passes: float) -> Cost:
        """The estimated cost of fewer samples. `passes` is their share of the pool's prefill passes."""
        if samples == self.shape[1]:
            return self.cost
        decoding = min((self.columns["length"] - 1).sum(-1).mean() / self.cost.policy_tokens, 1)
        share = decoding * samples / self.shape[1] + (1 - decoding) * passes
        return Cost(*(float(share * part) for part in self.cost))


@dataclass(frozen=True, eq=False)
class Outcome:
    """One method on some prompts.

    Attributes:
        weights: The probability that it chooses each response of the pool.
        kl: The nats that it spent on each prompt, unless they were not measured.
        is_bound: Whether those are an upper bound.
        cost: For one prompt.
    """

    pool: Pool
    weights: np.ndarray
    kl: np.ndarray | None
    is_bound: bool
    cost: Cost

    def values(self, metric: str) -> np.ndarray:
        """The metric's expected value for each prompt."""
        if metric == "kl":
            assert self.kl is not None
            return self.kl
        column = self.pool.columns[metric]
        # Summing offsets from the likeliest response's value keeps the mean of equal values exact.
        anchor = np.take_along_axis(column, self.weights.argmax(-1)[:, None], -1)
        return anchor[:, 0] + np.where(self.weights > 0, self.weights * (column - anchor), 0).sum(-1)

    def table(self, metrics: Sequence[str]) -> dict[str, np.ndarray]:
        return {metric: self.values(metric) for metric in metrics}

    @property
    def openings(self) -> Openings:
        return compare_openings(self.pool.openings, self.weights)

    @property
    def kl_a_token(self) -> float:
        return float(self.values("kl").sum() / self.values("length").sum())

    def rows(self, metrics: Sequence[str], seed: int) -> list[Row]:
        """The response that `generate` gives to each prompt. If it was drawn by chance, `expected` has the means."""
        table, rows = self.table(metrics), []
        for index, (prompt, weights) in enumerate(zip(self.pool.prompts, self.weights, strict=True)):
            drawn = np.random.default_rng(seed_from("choice", seed, prompt.id, 0)).choice(len(weights), p=weights)
            expected = {metric: float(values[index]) for metric, values in table.items()}
            own = {name: float(column[index, drawn]) for name, column in self.pool.columns.items()}
            row = {"id": prompt.id, "prompt": prompt.text, **self.pool.responses[index][drawn]}
            row |= {name: value for name, value in own.items() if name not in row}
            del row["kl"], row["log_ratio"]  # those are the proposal's, without the choice
            row |= {"kl": expected["kl"]} if "kl" in expected else {}
            if answers := references(prompt.columns):
                row["correct"] = is_right(prompt.text, row["response"], answers)
            rows.append(row | ({"expected": expected} if np.count_nonzero(weights) > 1 else {}))
        return rows
