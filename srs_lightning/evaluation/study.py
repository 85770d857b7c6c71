"""The base Callback of `test`, `sweep`, `frontier` and `agreement`, which run in Lightning's test loop."""

import logging
from collections.abc import Sequence
from typing import Any

from lightning import Callback, LightningModule, Trainer

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.errors import SRSError
from srs_lightning.evaluation import results
from srs_lightning.evaluation.calibration import Calibration
from srs_lightning.evaluation.evaluator import Evaluator
from srs_lightning.files import digest
from srs_lightning.models.embedder import Embedder
from srs_lightning.prompts.prompt import Prompt
from srs_lightning.prompts.splits import content_key
from srs_lightning.rollouts.datamodule import RolloutDataModule
from srs_lightning.rollouts.prompt_batches import PromptBatch

log = logging.getLogger(__name__)


def data_of(trainer: Trainer) -> RolloutDataModule:
    return trainer.datamodule  # type: ignore[attr-defined]


class Study(Callback):
    """Collects the prompts that the test loop serves, and at its end calls `_conclude` with those of all ranks.

    A subclass lists its methods, calibrates them with `_calibrate`, decodes and scores them with `_evaluator`, and
    writes one file of the schema.

    Args:
        embedder: Measures coherence. None leaves that out.
        measure_kl: Whether to measure KL.
        validation_prompts: How many prompts the strength for a KL budget is found on.
    """

    def __init__(self, embedder: Embedder | None = None, measure_kl: bool = True, validation_prompts: int = 64) -> None:
        self.embedder, self._measure_kl, self._validation_prompts = embedder, measure_kl, validation_prompts
        self._served: dict[int, Prompt] = {}

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        if stage == "test" and trainer.limit_test_batches == 0:
            raise SRSError("trainer.limit_test_batches is 0, so there is nothing to measure")

    def on_test_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        self._prepare(trainer)

    def on_test_batch_start(
        self, trainer: Trainer, pl_module: LightningModule, batch: PromptBatch, batch_idx: int, dataloader_idx: int = 0
    ) -> None:
        self._served |= zip(batch.indices, batch.prompts, strict=True)

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        served = {index: prompt for share in self._ranks.gather(self._served) for index, prompt in share.items()}
        self._served = {index: served[index] for index in sorted(served)}
        self._conclude(trainer, pl_module, list(self._served.values()))

    def _conclude(self, trainer: Trainer, pl_module: LightningModule, prompts: list[Prompt]) -> None:
        """Measure what is not measured yet, and write the study's file. Every rank calls it with the same prompts."""
        raise NotImplementedError

    def _prepare(self, trainer: Trainer) -> None:
        self._data, self._run, self._ranks = data_of(trainer), data_of(trainer).experiment, Ranks.of(trainer)
        if self.embedder is not None and self.embedder.device is None:
            self.embedder.device = trainer.strategy.root_device
        self._evaluator = Evaluator(self._run, self.embedder, self._ranks, self._measure_kl)
        with_kl = self._evaluator if self._measure_kl else Evaluator(self._run, None, self._ranks)
        self._calibrate = Calibration(with_kl, self._data, self._validation_prompts)
        self._served = {}

    def _header(self, method_keys: Sequence[str], trained_on: Sequence[str]) -> dict[str, Any]:
        """The `key`, `provenance` and `notes` of a file about the test prompts."""
        data, prompts = self._data, list(self._served.values())
        source = data.sources["test"] or f"held out from {data.sources['train']}"
        sources = {"embedder": self.embedder and self.embedder.label, "data": source}
        return {
            "key": digest(method_keys, self._evaluator.measures_key(prompts), list(map(Prompt.record, prompts))),
            "provenance": results.provenance(self._run) | sources,
            "notes": self._notes(trained_on),
        }

    def _notes(self, trained_on: Sequence[str]) -> list[str]:
        data, notes, total = self._data, [], len(self._served)
        as_read = [data.test_prompts[index] for index in self._served]
        if total < len(data.test_prompts):
            notes.append(f"limit_test_batches kept the first {total} of the {len(data.test_prompts)} test prompts.")
        if not trained_on and data.has_training_data:
            trained_on = list(map(content_key, data.train_prompts))
        if overlap := len(set(trained_on) & set(map(content_key, as_read))):
            notes.append(f"{overlap} of the {total} test prompts are training prompts too.")
            log.warning(notes[-1])
        if shortened := sum(whole != cut for whole, cut in zip(as_read, self._served.values(), strict=True)):
            notes.append(f"{shortened} of the {total} test prompts were too long and lost their beginning.")
        return notes
