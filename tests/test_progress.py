import sys
from types import SimpleNamespace

import pytest
import tqdm

from srs_lightning.progress import progress_bar


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=1000.0)
    monkeypatch.setattr(tqdm.std, "time", lambda: clock.now)
    return clock


def test_a_log_gets_a_line_every_half_minute_with_the_time_left(clock, capsys):
    with progress_bar("Sampling", 100, "prompt", initial=10) as bar:
        for _ in range(90):
            clock.now += 1
            bar.update()
    assert capsys.readouterr().err == (
        "Sampling: 10/100\n"
        "Sampling: 40/100 in 00:30, about 01:00 left\n"
        "Sampling: 70/100 in 01:00, about 00:30 left\n"
        "Sampling: 100/100 in 01:30\n"
    )


def test_nested_bars_without_a_total_add_no_control_characters(clock, capsys):
    with progress_bar("Fitting", None, "round") as outer, progress_bar("Scoring", 2, "prompt") as inner:
        clock.now += 5
        inner.update(2)
        outer.update()
        outer.set_postfix(loss=0.5)
        tqdm.tqdm.write("a message", sys.stderr)
    assert capsys.readouterr().err == (
        "Fitting: 0\nScoring: 0/2\na message\nScoring: 2/2 in 00:05\nFitting: 1 in 00:05 (loss=0.5)\n"
    )


@pytest.mark.parametrize("is_terminal", [False, True])
def test_only_a_terminal_gets_a_bar_and_a_disabled_one_is_silent(is_terminal, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: is_terminal)
    for disable in (False, True):
        with progress_bar("Sampling", 1, "prompt", disable=disable) as bar:
            bar.update()
        shown = capsys.readouterr().err
        assert (bool(shown), "100%|" in shown) == (not disable, is_terminal and not disable)
