"""Feeds a method's outcomes to torchmetrics Metrics, whose states give every mean and interval of the results."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.cost import Cost, mean_cost
from srs_lightning.evaluation.evaluator import Evaluator, gather_in_order
from srs_lightning.evaluation.metrics import Coherence, Diversity, MeanReward, PromptMean, PromptShare
from srs_lightning.evaluation.pools import Outcome, Row, Table
from srs_lightning.results.changes import SHARES, Changes, compare
from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.schema import Metrics, Openings


@dataclass(frozen=True, eq=False)
class Measurement:
    """One method on the prompts of all ranks.

    Attributes:
        intervals: What each Metric computed.
        table: The Metrics' states. Their order is the same for every method, but is not that of `rows`.
        rows: Each prompt's response, in the prompts' order.
        cost: What the method costs for one prompt.
    """

    intervals: Metrics
    table: Table
    rows: list[Row]
    openings: Openings
    cost: Cost
    kl_is_bound: bool

    def changes_from(self, base: "Measurement", about_length: bool, find_phrases: bool = True) -> Changes:
        return compare([row["prompt"] for row in base.rows], base.rows, self.rows, about_length, find_phrases)


class MethodMetrics(dict[str, PromptMean]):
    """One method's Metrics by name. Each rank adds its own outcomes, and all ranks then call `compute`."""

    def __init__(self, evaluator: Evaluator) -> None:
        self._evaluator, ranks = evaluator, evaluator.ranks
        self.outcomes: list[Outcome] = []
        # The Metrics stay on the CPU and sync over our gloo group, whose timeout outlasts any decoding.
        sync: dict[str, Any] = {"sync_on_compute": ranks.size > 1, "dist_sync_fn": lambda x, group: ranks.gather(x)}
        for name in [*evaluator.metric_names, "correct"]:
            if name in evaluator.rewards:
                self[name] = MeanReward(evaluator.rewards[name], **sync)
            elif name == "diversity":
                self[name] = Diversity(**sync)
            elif name == "coherence" and evaluator.embedder is not None:
                self[name] = Coherence(evaluator.embedder, **sync)
            else:
                self[name] = PromptShare(**sync) if name in SHARES else PromptMean(**sync)

    def add(self, outcome: Outcome) -> None:
        """Take one batch, which the Evaluator has measured. Its scorers need not be applied until `compute`."""
        self.outcomes.append(outcome)
        self._update(outcome, self.keys() - self._evaluator.scorers)

    def compute(self) -> Measurement:
        if not self.outcomes:
            raise SRSError("no batch was decoded: a test_step of your own must call that of QModule or SteerModule")
        local = {}
        for outcome in self.outcomes:
            own_rows = outcome.rows(self._evaluator.run.seed)
            self._update(outcome, self._evaluator.scorers)
            self["correct"].update(known=[row["correct"] for row in own_rows if "correct" in row])
            for index, *parts in zip(outcome.indices, own_rows, outcome.pool.openings, outcome.probs, strict=True):
                local[index] = (*parts, outcome.cost, outcome.kl_is_bound)
        rows, openings, probs, costs, bounds = zip(*gather_in_order(self._evaluator.ranks, local).values(), strict=True)

        table = {name: metric.all_values() for name, metric in self.items()}
        is_graded = len(table.pop("correct")) > 0  # it cannot be paired, since some prompts may have no reference
        if len(table.get("kl", ())) < len(rows):  # a mean over only the responses that have a KL would mislead
            table.pop("kl", None)
            rows = tuple({name: value for name, value in row.items() if name != "kl"} for row in rows)
        return Measurement(
            intervals={name: self[name].interval() for name in [*table, *(["correct"] if is_graded else [])]},
            table=table,
            rows=list(rows),
            openings=compare_openings(openings, np.array(probs)),
            cost=mean_cost(costs),
            kl_is_bound=any(bounds) and "kl" in table,
        )

    def _update(self, outcome: Outcome, names: Iterable[str]) -> None:
        table = outcome.table()
        for name in names:
            self[name].update(known=table.get(name, []))


def differences(table: Table, baseline: Table) -> Metrics:
    """The paired difference in each metric that both tables have."""
    return {name: mean_interval(values - baseline[name]) for name, values in table.items() if name in baseline}


def compare_openings(openings: Iterable[list[str]], probs: np.ndarray) -> Openings:
    """How alike the responses to different prompts begin. A stock greeting earns reward, and is no better answer.

    `openings` has each response's first words, and `probs` its probability. Both have the shape (prompts, responses).
    """
    vocabulary: dict[str, int] = {}
    ids = np.array([[vocabulary.setdefault(words, len(vocabulary)) for words in group] for group in openings])
    count, totals = len(probs), np.bincount(ids.ravel(), probs.ravel())  # totals: (distinct openings,)
    # `totals @ totals` counts all pairs of equal openings, so the pairs within one prompt's responses are taken out.
    within_prompts = np.einsum("pi,pij,pj->", probs, ids[:, :, None] == ids[:, None, :], probs)
    alike = max(float(totals @ totals - within_prompts), 0.0) / (count * (count - 1)) if count > 1 else None
    return Openings(alike=alike, commonest=list(vocabulary)[totals.argmax()], share=totals.max() / count)
