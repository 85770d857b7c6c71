import json
import math

import numpy as np
import pytest
import torch
from lightning import LightningModule, Trainer
from plugins import length
from runs import processes
from scipy import stats

from srs_lightning.errors import SRSError
from srs_lightning.evaluation.metrics import (
    Coherence,
    Diversity,
    MeanReward,
    PromptMean,
    PromptShare,
    WinTie,
    diversity,
)
from srs_lightning.models.embedder import Embedder
from srs_lightning.results.intervals import Interval, mean_interval, proportion_interval

VALUES = [0.3, -1.2, 4.0, 2.5, 0.1]
BASELINE = [0.0, -2.0, 3.5, 2.75, -1.0]


def floats(result):
    return {name: float(value) for name, value in result.items()}


def test_the_mean_interval_is_students():
    low, high = stats.ttest_1samp(VALUES, 0).confidence_interval()
    assert mean_interval(VALUES).as_dict() == pytest.approx({"mean": 1.14, "low": low, "high": high})


def test_one_value_claims_no_interval():
    assert mean_interval([2.0]) == Interval(2.0, None, None)
    result = floats(PromptMean()([2.0]))
    assert result["mean"] == 2 and math.isnan(result["low"]) and math.isnan(result["high"])


@pytest.mark.parametrize(("successes", "n"), [(0, 10), (7, 10), (10, 10), (1, 1)])
def test_the_proportion_interval_is_wilsons(successes, n):
    z, p = 1.959964, successes / n
    centre, margin = p + z**2 / (2 * n), z * math.sqrt(p * (1 - p) / n + z**2 / (4 * n**2))
    expected = {"mean": p, "low": (centre - margin) / (1 + z**2 / n), "high": (centre + margin) / (1 + z**2 / n)}
    assert proportion_interval(successes, n).as_dict() == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mean_interval([]), "no values"),
        (lambda: mean_interval([1, math.inf]), "inf"),
        (lambda: proportion_interval(0, 0), "not a proportion"),
        (lambda: proportion_interval(3, 2), "not a proportion"),
        (lambda: PromptMean()([1, math.nan]), "nan"),
        (lambda: WinTie().update([1, 2], [1]), "cannot pair"),
        (lambda: WinTie().update([math.nan]), "no tie"),
    ],
)
def test_bad_values_are_refused(call, message):
    with pytest.raises(SRSError, match=message):
        call()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("", 0),
        ("too few words", 0),
        ("a b c d e", 4 / 5 * 3 / 4 * 2 / 3),
        ("go go go go go go", 1 / 6 * 1 / 5 * 1 / 4),
        ("It isn't. It isn't.", 4 / 8 * 4 / 7 * 4 / 6),  # It, is, n't and the full stop, twice
    ],
)
def test_diversity(text, expected):
    assert diversity(text) == pytest.approx(expected)


def test_batching_changes_nothing_even_far_from_zero():
    values = (1e8 + np.random.default_rng(0).normal(size=50)).tolist()
    metric = PromptMean().to("cpu")
    for batch in (values[0], [], values[1:20], torch.tensor(values[20:], dtype=torch.float64)):
        metric.update(batch)
    assert {value.dtype for value in metric.compute().values()} == {torch.float64}
    assert floats(metric.compute()) == pytest.approx(mean_interval(values).as_dict(), rel=0, abs=1e-6)


def test_no_loop_seen_is_no_certainty():
    expected = {"mean": 0, "low": 0, "high": 1.96**2 / (24 + 1.96**2)}
    assert floats(PromptShare()(np.zeros(24))) == pytest.approx(expected, abs=1e-4)


OURS, THEIRS = [9.0, 5.0, 2.0, 7.5, 3.0], [1.0, 5.0, 8.0, 7.0, 4.0]
BOUNDS = stats.binomtest(3, 5).proportion_ci(method="wilson")
EXPECTED = pytest.approx({"mean": 0.6, "low": BOUNDS.low, "high": BOUNDS.high})


def test_win_tie_takes_scores_or_their_differences_in_any_batches():
    metric = WinTie()
    assert metric(OURS[:2], THEIRS[:2])["mean"] == 1
    metric.update([])
    metric.update(torch.tensor(OURS[2:]) - torch.tensor(THEIRS[2:]))
    assert floats(metric.compute()) == EXPECTED and metric.outcomes() == {"wins": 2, "ties": 1, "losses": 2}


def test_win_tie_in_a_lightning_module():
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


QUESTIONS = ["Why?", "What is an egg?", "Why?"]
ANSWERS = ["So it is, so it is.", "A shell with a yolk in it.", "No."]


def of_texts(embedder, part=slice(None)):
    varied, coherent, rewarded = Diversity(), Coherence(embedder), MeanReward(length)
    varied.update(ANSWERS[part])
    coherent.update(QUESTIONS[part], ANSWERS[part])
    rewarded.update(QUESTIONS[part], ANSWERS[part])
    return [floats(metric.compute()) for metric in (varied, coherent, rewarded)]


def test_the_metrics_of_text_are_the_means_of_their_functions(tiny):
    one_by_one = [Embedder(tiny.embedder()).coherence([q], [a])[0] for q, a in zip(QUESTIONS, ANSWERS, strict=True)]
    columns = [map(diversity, ANSWERS), one_by_one, length(QUESTIONS, ANSWERS)]
    assert of_texts(tiny.embedder()) == [pytest.approx(mean_interval(each).as_dict(), abs=1e-5) for each in columns]
    assert Diversity()(ANSWERS[1])["mean"] == diversity(ANSWERS[1])
    assert not MeanReward(str(tiny.reward())).state_dict()


def measure_on_rank(rank, folder, embedder):
    torch.distributed.init_process_group("gloo", init_method=f"file://{folder}/group", rank=rank, world_size=2)
    uneven, one_sided, local = PromptMean(), WinTie(), PromptMean(sync_on_compute=False)
    uneven.update(VALUES[rank::2])
    local.update(VALUES[rank::2])
    if rank == 0:
        one_sided.update(VALUES, BASELINE)
    results = [floats(metric.compute()) for metric in (uneven, one_sided, local)]
    results += of_texts(embedder, slice(rank, None, 2))
    (folder / f"{rank}.json").write_text(json.dumps(results))
    torch.distributed.destroy_process_group()


@pytest.mark.slow
def test_two_processes_agree_with_one_also_where_a_rank_has_no_data(tiny, tmp_path):
    processes()
    torch.multiprocessing.start_processes(measure_on_rank, (tmp_path, tiny.embedder()), 2, start_method="forkserver")
    for rank in range(2):
        uneven, one_sided, local, *texts = json.loads((tmp_path / f"{rank}.json").read_text())
        assert texts == [pytest.approx(alone, abs=1e-5) for alone in of_texts(tiny.embedder())]
        assert uneven == mean_interval(VALUES).as_dict()
        assert one_sided == pytest.approx(proportion_interval(4, 5).as_dict())
        assert local == pytest.approx(mean_interval(VALUES[rank::2]).as_dict())
