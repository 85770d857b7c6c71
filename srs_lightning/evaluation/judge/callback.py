"""The judge as the last stage of a test run."""

from pathlib import Path

from lightning.pytorch import Callback, LightningModule, Trainer

from srs_lightning.distributed.collectives import Ranks
from srs_lightning.evaluation.judge.comparison import Judge
from srs_lightning.evaluation.judge.run import judge_run
from srs_lightning.evaluation.judge.settings import JudgeSettings


class JudgeCallback(Callback):
    """Judges the generations in `out` and logs each win-tie rate. It must follow the Callback that writes them.

    Args:
        settings: The judge. Without a model the Callback does nothing.
        out: The run's folder.
    """

    def __init__(self, settings: JudgeSettings, out: Path) -> None:
        self.settings = settings
        self.out = Path(out)

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        # On every rank, so that none goes on to decode while another stops.
        if stage == "test" and self.settings.model is not None:
            Judge(self.settings).check()

    def on_test_epoch_end(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if self.settings.model is not None:
            Ranks.of(trainer).on_rank_zero(lambda: self._judge(trainer))

    def _judge(self, trainer: Trainer) -> None:
        rates = {
            f"judge/{comparison['method']}_vs_{comparison['opponent']}/win_tie{suffix}": comparison["win_tie"][part]
            for comparison in judge_run(self.out, self.settings)["comparisons"]
            if comparison["win_tie"] is not None
            for part, suffix in (("mean", ""), ("low", "_low"), ("high", "_high"))
        }
        for logger in trainer.loggers:
            logger.log_metrics(rates, step=trainer.global_step)
