"""The Callback that runs the judge at the end of a test, and logs the win-tie rates."""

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
        if self.settings.model is None:
            return
        verdicts = Ranks.of(trainer).on_rank_zero(lambda: judge_run(self.out, self.settings))
        for pair in (pair for pair in verdicts["comparisons"] if pair["win_tie"] is not None):
            name, rate = f"judge/{pair['method']}_vs_{pair['opponent']}/win_tie", pair["win_tie"]
            pl_module.log_dict({name: rate["mean"], f"{name}_low": rate["low"], f"{name}_high": rate["high"]})
