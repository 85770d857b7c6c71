import pytest
import torch
from lightning import LightningModule, Trainer
from scipy import stats

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.metrics.means import WinTie

OURS, THEIRS = [9.0, 5.0, 2.0, 7.5, 3.0], [1.0, 5.0, 8.0, 7.0, 4.0]
BOUNDS = stats.binomtest(3, 5).proportion_ci(method="wilson")
EXPECTED = pytest.approx({"mean": 0.6, "low": BOUNDS.low, "high": BOUNDS.high})


def floats(result):
    return {name: float(value) for name, value in result.items()}


def test_scores_or_their_differences_in_any_batches():
    metric = WinTie()
    assert metric(OURS[:2], THEIRS[:2])["mean"] == 1
    metric.update([])
    metric.update(torch.tensor(OURS[2:]) - torch.tensor(THEIRS[2:]))
    assert floats(metric.compute()) == EXPECTED and metric.outcomes() == {"wins": 2, "ties": 1, "losses": 2}


@pytest.mark.parametrize(("scores", "message"), [(([1, 2], [1]), "cannot pair"), (([float("nan")],), "no tie")])
def test_scores_that_give_no_outcome_are_refused(scores, message):
    with pytest.raises(SRSError, match=message):
        WinTie().update(*scores)


def test_in_a_lightning_module():
    class Mine(LightningModule):
        def __init__(self):
            super().__init__()
            self.win_tie = WinTie()

        def test_step(self, batch):
            self.win_tie.update(*batch)

        def on_test_epoch_end(self):
            self.log_dict(self.win_tie.compute())

    trainer = Trainer(accelerator="cpu", logger=False, enable_progress_bar=False)
    loader = torch.utils.data.DataLoader(list(zip(OURS, THEIRS, strict=True)), batch_size=2)
    assert trainer.test(Mine(), loader, verbose=False) == [EXPECTED]
