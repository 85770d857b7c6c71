"""The base Callback of `test`, `sweep`, `frontier` and `agreement`, which run in Lightning's test loop."""

import logging
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, TypeVar

from lightning import Callback, LightningModule, Trainer

from srs_lightning.decoding.calibration import TOLERANCE, OutOfReachError, UnknownKLError
from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.evaluation import results
from srs_lightning.evaluation.calibration import calibrated
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.evaluation.measurements import Measurement, MethodMetrics
from srs_lightning.evaluation.methods import Method
from srs_lightning.evaluation.pools import Outcome, Row
from srs_lightning.files import digest
from srs_lightning.models.embedder import Embedder
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.splits import content_key
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.held_out import calibration_prompts
from srs_lightning.rollouts.prompt_batches import PromptBatch

log = logging.getLogger(__name__)

Key = TypeVar("Key")


def data_of(trainer: Trainer) -> RolloutDataModule:
    if not isinstance(data := getattr(trainer, "datamodule", None), RolloutDataModule):
        raise SRSError("give the Trainer a RolloutDataModule as `datamodule`, since that holds the policy")
    return data


class Study(Callback):
    """Collects the prompts that the test loop serves, and at its end calls `_conclude` with those of all ranks.

    A subclass lists its methods, calibrates them, decodes with `_evaluator`, measures the outcomes, and writes one
    file of the schema.

    Args:
        embedder: Measures coherence. None leaves that out.
        measure_kl: Whether to measure KL.
        validation_prompts: How many prompts the strength for a KL budget is found on.
    """

    def __init__(self, embedder: Embedder | None = None, measure_kl: bool = True, validation_prompts: int = 64) -> None:
        self.embedder, self._measure_kl, self._validation_prompts = embedder, measure_kl, validation_prompts
        self._served: dict[int, Prompt] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        data_of(trainer)
        if stage == "test" and trainer.limit_test_batches == 0:
            raise SRSError("trainer.limit_test_batches is 0, so there is nothing to measure")

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._prepare(trainer)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: PromptBatch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._served |= zip(batch.indices, batch.prompts, strict=True)

    def test_batch(self, batch: PromptBatch) -> dict[str, list[Row]]:
        """Each method's rows for one batch, for `test_step`. A study that goes method by method has none yet."""
        return {}

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        served = {index: prompt for share in self._ranks.gather(self._served) for index, prompt in share.items()}
        self._served = {index: served[index] for index in sorted(served)}
        self._conclude(trainer, pl_module, list(self._served.values()))

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        """Measure what is not measured yet, and write the study's file. Every rank calls it with the same prompts."""
        raise NotImplementedError

    def _prepare(self, trainer: Trainer) -> None:
        self._data, self._run, self._ranks = data_of(trainer), data_of(trainer).experiment, Ranks.of(trainer)
        if self.embedder is not None:
            self.embedder.place(trainer.strategy.root_device)
        self._evaluator = Evaluator(self._run, self.embedder, self._ranks, self._measure_kl)
        self._evaluator_with_kl = self._evaluator if self._measure_kl else Evaluator(self._run, None, self._ranks)
        self._served = {}

    def _calibrated(self, method: Method, prompts: Sequence[Prompt] = (), tolerance: float = TOLERANCE) -> Method:
        """The method at its budget's strength, by default on held-out prompts. It may raise OutOfReachError."""
        if not method.needs_calibration:
            return method
        prompts = prompts or calibration_prompts(self._data, self._validation_prompts)
        return calibrated(self._evaluator_with_kl, method, prompts, tolerance)

    def _at_its_budget(self, method: Method) -> Method:
        """The same, where a budget that cannot be met is the user's error."""
        try:
            found = self._calibrated(method)
        except (OutOfReachError, UnknownKLError) as error:
            raise SRSError(f"{method.name}: {error}") from None
        if method.needs_calibration:
            log.info("%s spends %g nats a token at the strength %.3g", method.name, method.budget, found.strength)
        return found

    def _measured(self, outcomes: Mapping[Key, Outcome]) -> dict[Key, Measurement]:
        """Measure outcomes of which every rank holds all prompts. They are scored together, so no model loads twice."""
        self._evaluator.measure(list(outcomes.values()))
        measurements = {}
        for key, outcome in outcomes.items():
            metrics = MethodMetrics(self._evaluator, self.embedder, self._run.seed)
            metrics.add(outcome, range(len(outcome.weights)))
            measurements[key] = metrics.compute()
        return measurements

    def _provenance(self, **inputs: Any) -> dict[str, Any]:
        prompts = [[prompt.record(), prompt.columns] for prompt in self._served.values()]
        embedder = self.embedder and self.embedder.label
        return results.provenance(self._run, prompts=prompts, **inputs) | {"embedder": embedder}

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
                [(row["id"], row["response"]) for row in each.rows],
                {name: f"{round(interval.mean, 6):.3g}" for name, interval in each.intervals.items()},
            )
            for each in measurements
        ]
        source = data.sources["test"] or f"held out from {data.sources['train']}"
        return {
            "key": digest(settings, responses_and_means),
            "provenance": self._provenance(training_prompts=sorted(trained_on), **inputs) | {"data": source},
            "notes": self._notes(trained_on),
        }

    def _notes(self, trained_on: Sequence[str]) -> list[str]:
        data, notes, total = self._data, [], len(self._served)
        as_read = [data.test_prompts[index] for index in self._served]
        if total < len(data.test_prompts):
            notes.append(f"limit_test_batches kept the first {total} of the {len(data.test_prompts)} test prompts.")
        if overlap := len(set(trained_on) & set(map(content_key, as_read))):
            notes.append(f"{overlap} of the {total} test prompts are training prompts too.")
            log.warning(notes[-1])
        if shortened := sum(whole != cut for whole, cut in zip(as_read, self._served.values(), strict=True)):
            notes.append(f"{shortened} of the {total} test prompts were too long and lost their beginning.")
        return notes
