"""The base Callback of `test`, `sweep`, `frontier` and `agreement`, which all run in Lightning's test loop."""

import logging
from collections.abc import Iterable, Sequence
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.decoding.calibration import TOLERANCE, OutOfReachError, UnknownKLError
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.evaluation.evaluator import Evaluator, LocalPrompts, gather_in_order
from srs_lightning.evaluation.measurements import Measurement, MethodMetrics
from srs_lightning.evaluation.methods import Method
from srs_lightning.evaluation.pools import Outcome
from srs_lightning.evaluation.provenance import provenance
from srs_lightning.files import digest
from srs_lightning.models.embedder import Embedder
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.splits import content_key
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.held_out import calibration_prompts
from srs_lightning.rollouts.prompt_batches import PromptBatch

log = logging.getLogger(__name__)

# A scorer's metric is `reward_<name>`, and the logs and tables use these for other numbers.
_RESERVED_SCORER_NAMES = ("tokens", "calls", "low", "high", "std", "vs_base", "vs_unshaped")


def data_of(trainer: Trainer) -> RolloutDataModule:
    if not isinstance(data := getattr(trainer, "datamodule", None), RolloutDataModule):
        raise SRSError("give the Trainer a RolloutDataModule as `datamodule`, since that holds the policy")
    return data


class Study(Callback):
    """Collects the prompts that the test loop serves to this rank, and calls `_conclude` when the loop ends.

    There a subclass decodes `_prompts` with each of its methods, measures the outcomes over all ranks, and writes one
    file of results.

    Args:
        embedder: Measures coherence. None leaves that out.
        measure_kl: Whether to measure KL.
        validation_prompts: How many prompts the strength for a KL budget is found on.
    """

    def __init__(self, embedder: Embedder | None = None, measure_kl: bool = True, validation_prompts: int = 64) -> None:
        self.embedder, self._measure_kl, self._validation_prompts = embedder, measure_kl, validation_prompts

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._data, self._run, self._ranks = data_of(trainer), data_of(trainer).experiment, Ranks.of(trainer)
        if stage == "test" and trainer.limit_test_batches == 0:
            raise SRSError("trainer.limit_test_batches is 0, so there is nothing to measure")
        for name in _RESERVED_SCORER_NAMES:
            if name in self._run.scorers:
                raise SRSError(f"the results use reward_{name} for another number: give the scorer {name} another name")

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._make_evaluators(trainer)
        self._prompts: dict[int, Prompt] = {}

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: PromptBatch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._prompts |= zip(batch.indices, batch.prompts, strict=True)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._prompts = dict(sorted(self._prompts.items()))
        self._all_prompts = gather_in_order(self._ranks, self._prompts)
        self._conclude(trainer, pl_module)

    def _conclude(self, trainer: Trainer, pl_module: LightningModule) -> None:
        raise NotImplementedError

    def _make_evaluators(self, trainer: Trainer) -> None:
        if self.embedder is not None:
            self.embedder.place(trainer.strategy.root_device)
        self._evaluator = Evaluator(self._run, self.embedder, self._ranks, self._measure_kl)
        self._calibrator = self._evaluator if self._measure_kl else Evaluator(self._run, None, self._ranks)

    def _local_share(self, prompts: Sequence[Prompt]) -> LocalPrompts:
        return dict(list(enumerate(prompts))[self._ranks.rank :: self._ranks.size])

    def _calibrated(self, method: Method, tolerance: float = TOLERANCE) -> Method:
        """The method at the strength that spends its budget on held-out prompts. It may raise OutOfReachError."""
        if not method.needs_calibration:
            return method
        prompts = self._local_share(calibration_prompts(self._data, self._validation_prompts))
        return self._calibrator.calibrated(method, prompts, tolerance)

    def _calibrated_or_refused(self, method: Method) -> Method:
        """The same, for a budget that the user has asked this method to meet."""
        try:
            calibrated = self._calibrated(method)
        except (OutOfReachError, UnknownKLError) as error:
            raise SRSError(f"{method.name}: {error}") from None
        if method.needs_calibration:
            log.info("%s spends %g nats a token at the strength %.3g", method.name, method.budget, calibrated.strength)
        return calibrated

    def _measure(self, outcomes: Iterable[Outcome]) -> dict[Outcome, Measurement]:
        """Measure each outcome over all ranks. They are scored together, so that no model has to load twice."""
        metrics = {outcome: MethodMetrics(self._evaluator) for outcome in outcomes}
        self._evaluator.measure(metrics)
        self._evaluator.apply_scorers(metrics)
        for outcome in metrics:
            metrics[outcome].add(outcome)
        return {outcome: metrics[outcome].compute() for outcome in metrics}

    def _provenance(self, **inputs: Any) -> dict[str, Any]:
        prompts = [[prompt.record(), prompt.columns] for prompt in self._all_prompts.values()]
        embedder = self.embedder and self.embedder.label
        return provenance(self._run, prompts=prompts, **inputs) | {"embedder": embedder}

    def _header(
        self, settings: Any, measurements: Iterable[Measurement], trained_on: Sequence[str], **inputs: Any
    ) -> dict[str, Any]:
        """The `key`, `provenance` and `notes` of a file about the test prompts.

        The key digests the responses and the means themselves, since a user's code may change in ways that we cannot
        see. The means are rounded, as another batch size changes their last digits.
        """
        data = self._data
        if not trained_on and data.has_training_data:
            trained_on = list(map(content_key, data.train_prompts))
        responses_and_means = [
            (
                [(row["id"], row["response"]) for row in measurement.rows],
                {name: f"{round(interval.mean, 6):.3g}" for name, interval in measurement.intervals.items()},
            )
            for measurement in measurements
        ]
        source = data.sources["test"] or f"held out from {data.sources['train']}"
        return {
            "key": digest(settings, responses_and_means),
            "provenance": self._provenance(training_prompts=sorted(trained_on), **inputs) | {"data": source},
            "notes": self._notes(trained_on),
        }

    def _notes(self, trained_on: Sequence[str]) -> list[str]:
        as_read, served = self._data.test_prompts, self._all_prompts
        notes, total = [], len(served)
        if total < len(as_read):
            notes.append(f"limit_test_batches kept the first {total} of the {len(as_read)} test prompts.")
        if overlap := len(set(trained_on) & {content_key(as_read[index]) for index in served}):
            notes.append(f"{overlap} of the {total} test prompts are training prompts too.")
            log.warning(notes[-1])
        if truncated := sum(prompt != as_read[index] for index, prompt in served.items()):
            notes.append(f"{truncated} of the {total} test prompts were too long and lost their beginning.")
        return notes
