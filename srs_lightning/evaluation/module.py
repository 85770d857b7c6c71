"""The base class of our LightningModules, which lets `Trainer.test` and `Trainer.predict` decode with their heads."""

from collections.abc import Sequence

from lightning import Callback, LightningModule

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.callbacks import Evaluation
from srs_lightning.evaluation.pools import Row
from srs_lightning.evaluation.study import Study
from srs_lightning.precision import full_precision
from srs_lightning.rollouts.prompt_batches import PromptBatch


class DecodingModule(LightningModule):
    """Decodes batches of prompts with the run's methods, among them those of its own `heads` and `steer_heads`.

    The Trainer's `Evaluation` says which methods those are, and one with default settings is added if it has none. The
    Trainer's precision is for training: the policy always decodes in the dtype that it was loaded in.
    """

    def configure_callbacks(self) -> Sequence[Callback] | Callback:
        callbacks, stage = self.trainer.callbacks, self.trainer.state.fn  # type: ignore[attr-defined]
        needed = Study if stage == "test" else Evaluation
        if stage in ("test", "predict") and not any(isinstance(callback, needed) for callback in callbacks):
            callbacks.insert(0, Evaluation())  # Lightning would add it last, after a judge that needs its results
        return []

    def test_step(self, batch: PromptBatch, batch_idx: int) -> dict[str, list[Row]]:
        """For each method, a row for each prompt with its response and metrics. Other studies decode at the end."""
        with full_precision(self.device):
            for evaluation in self._callbacks(Study):
                if isinstance(evaluation, Evaluation):
                    batch.generations |= evaluation.test_batch(batch)
        return batch.generations

    def predict_step(self, batch: PromptBatch, batch_idx: int, dataloader_idx: int = 0) -> dict[str, list[Row]]:
        """For each method, a row for each prompt with its `id`, `prompt`, `response`, `token_ids` and `finished`."""
        with full_precision(self.device):
            return self._callbacks(Evaluation)[0].predict_batch(batch)

    def _callbacks(self, kind: type) -> list:
        callbacks = [callback for callback in self.trainer.callbacks if isinstance(callback, kind)]  # type: ignore[attr-defined]
        if not callbacks:
            raise SRSError("give the Trainer an Evaluation among its callbacks, which says what to decode")
        return callbacks
