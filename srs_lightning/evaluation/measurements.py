"""Feeds a method's responses to torchmetrics Metrics, whose states give every mean and interval of the results."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.metrics.cost import Cost, mean_cost
from srs_lightning.evaluation.metrics.means import Coherence, Diversity, MeanReward, PromptMean, PromptShare
from srs_lightning.evaluation.pools import Outcome, Row, Table
from srs_lightning.models.embedder import Embedder
from srs_lightning.results.changes import Changes, compare
from srs_lightning.results.intervals import mean_interval
from srs_lightning.results.schema import Metrics, Openings

_SHARES = ("loops", "correct")


@dataclass(frozen=True, eq=False)
class Measurement:
    """One method on the prompts of all ranks.

    Attributes:
        intervals: What each Metric computed.
        table: The Metrics' states. Their order is the same for every method, but is not that of `rows`.
        rows: Each prompt's response, as in `generations/*.jsonl`.
        cost: For one prompt.
    """

    intervals: Metrics
    table: Table
    rows: list[Row]
    openings: Openings
    cost: Cost
    kl_is_bound: bool

    def changes_from(self, base: "Measurement", about_length: bool, find_phrases: bool = True) -> Changes:
        return compare([row["prompt"] for row in base.rows], base.rows, self.rows, about_length, find_phrases)


class _Record(NamedTuple):
    """What one prompt gave besides its metrics. `openings` and `weights` are those of each response in its pool."""

    place: int
    row: Row
    openings: list[str]
    weights: np.ndarray
    cost: Cost
    kl_is_bound: bool


class MethodMetrics(dict[str, PromptMean]):
    """One method's Metrics by name. Each rank feeds them its own prompts, and all ranks then call `compute`.

    Args:
        evaluator: Says which metrics there are.
        embedder: The one that measures coherence, if any.
        seed: Fixes the response that is shown for a choice by chance.
        ranks: Those that share the prompts out. By default this rank has them all.
    """

    def __init__(self, evaluator: Evaluator, embedder: Embedder | None, seed: int, ranks: Ranks | None = None) -> None:
        self._seed, self._ranks = seed, ranks or Ranks()
        self._batches: list[tuple[Sequence[int], Outcome, set[str]]] = []
        # They stay on the CPU and sync over our gloo group, whose timeout outlasts any decoding.
        gather = self._ranks.gather
        options: dict[str, Any] = {"sync_on_compute": self._ranks.size > 1, "dist_sync_fn": lambda x, group: gather(x)}
        for name in [*evaluator.metrics, "correct"]:
            if name in evaluator.rewards:
                self[name] = MeanReward(evaluator.rewards[name], **options)
            elif name == "diversity":
                self[name] = Diversity(**options)
            elif name == "coherence" and embedder is not None:
                self[name] = Coherence(embedder, **options)
            else:
                self[name] = _plain_metric(name, **options)
            self[name].update(known=[])  # a rank may get no prompt at all

    @property
    def outcomes(self) -> list[Outcome]:
        return [outcome for _, outcome, _ in self._batches]

    def add(self, outcome: Outcome, indices: Sequence[int]) -> None:
        """Take one batch. `indices` are its prompts' places among all prompts."""
        self._batches.append((indices, outcome, set()))
        self._feed(*self._batches[-1][1:])
        self["correct"].update(known=[row["correct"] for row in outcome.rows(self._seed) if "correct" in row])

    def compute(self) -> Measurement:
        own = []
        for indices, outcome, fed in self._batches:
            self._feed(outcome, fed)  # rewards that guide nothing are measured after the last batch
            each_prompt = zip(indices, outcome.rows(self._seed), outcome.pool.openings, outcome.weights, strict=True)
            own += [_Record(*parts, outcome.cost, outcome.is_bound) for parts in each_prompt]
        if not (records := sorted(chain(*self._ranks.gather(own)), key=lambda record: record.place)):
            raise SRSError("no batch was decoded: a test_step of your own must call that of QModule or SteerModule")
        rows = [record.row for record in records]
        table = {name: metric.all_values() for name, metric in self.items()}
        graded = ["correct"] if len(table.pop("correct")) else []  # only some prompts may have a reference answer
        if len(table.get("kl", ())) < len(rows):  # a mean over the responses that have a KL would mislead
            table.pop("kl", None)
            rows = [{name: value for name, value in row.items() if name != "kl"} for row in rows]
        return Measurement(
            intervals={name: self[name].interval() for name in [*table, *graded]},
            table=table,
            rows=rows,
            openings=compare_openings([one.openings for one in records], np.array([one.weights for one in records])),
            cost=mean_cost([one.cost for one in records]),
            kl_is_bound=any(one.kl_is_bound for one in records) and "kl" in table,
        )

    def _feed(self, outcome: Outcome, fed: set[str]) -> None:
        for name, values in outcome.table().items():
            if name not in fed:
                self[name].update(known=values)
                fed.add(name)


def intervals(table: Mapping[str, np.ndarray]) -> Metrics:
    """Each metric's mean, for a table that was worked out from the Metrics' states, such as a mean over seeds."""
    metrics = {name: _plain_metric(name, sync_on_compute=False) for name in table}
    for name, metric in metrics.items():
        metric.update(table[name])
    return {name: metric.interval() for name, metric in metrics.items()}


def differences(table: Table, baseline: Table) -> Metrics:
    """The paired difference in each metric that both have."""
    return {name: mean_interval(values - baseline[name]) for name, values in table.items() if name in baseline}


def compare_openings(openings: list[list[str]], weights: np.ndarray) -> Openings:
    """How alike the responses to different prompts begin. A stock greeting earns reward, and is no better answer.

    `openings` has each response's first words, and `weights` its probability. Both are (prompts, responses).
    """
    known: dict[str, int] = {}
    ids = np.array([[known.setdefault(words, len(known)) for words in group] for group in openings])
    count, totals = len(weights), np.bincount(ids.ravel(), weights.ravel())
    # `totals @ totals` counts all pairs of equal openings, so the pairs within one prompt's responses are taken out.
    within_prompts = np.einsum("pi,pij,pj->", weights, ids[:, :, None] == ids[:, None, :], weights)
    alike = max(float(totals @ totals - within_prompts), 0.0) / (count * (count - 1)) if count > 1 else None
    return Openings(alike=alike, commonest=list(known)[totals.argmax()], share=totals.max() / count)


def _plain_metric(name: str, **options: Any) -> PromptMean:
    return (PromptShare if name in _SHARES else PromptMean)(**options)
