import logging
import os
import re
import sys
import warnings

import pytest
from runs import small_run, srs
from tqdm.auto import tqdm

from srs_lightning.cli.config_files import find_config, shipped_configs
from srs_lightning.cli.messages import lift_library_logs, showing_messages


def as_a_terminal_shows(text):
    lines = []
    for line in text.split("\n"):
        shown = ""
        for part in line.split("\r"):
            shown = part + shown[len(part) :]
        lines.append(shown.rstrip())
    return lines


def test_no_message_is_written_across_a_bar(capsys, monkeypatch):
    monkeypatch.setattr(warnings, "showwarning", lambda message, *rest: print(message, file=sys.stderr))
    library, bare = logging.getLogger("a_library"), logging.Logger("another")
    monkeypatch.setattr(library, "handlers", [logging.StreamHandler()])
    with showing_messages(), tqdm(total=2, desc="Working"):
        lift_library_logs()
        logging.getLogger("srs_lightning.part").info("ours")
        library.warning("with a handler")
        bare.warning("without one")
        warnings.warn("a warning", stacklevel=1)
    *messages, bar, _ = as_a_terminal_shows(capsys.readouterr().err)
    assert messages == ["ours", "with a handler", "without one", "a warning"] and bar.startswith("Working")
    assert not logging.getLogger("srs_lightning").isEnabledFor(logging.INFO)


def test_news_is_said_once_and_a_warning_each_time(capsys):
    log = logging.getLogger("srs_lightning.part")
    for _ in range(2):
        with showing_messages():
            for role in ("policy", "reward", "policy"):
                log.info("Loading the %s", role)
                log.warning("Retrying")
        expected = ["Loading the policy", "Retrying", "Loading the reward", "Retrying", "Retrying"]
        assert capsys.readouterr().err.splitlines() == expected


def test_each_stage_of_a_fit_leaves_one_full_bar(tiny, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    run = small_run(tiny, tmp_path) | {"max_new_tokens": 2}
    bars = []
    capsys.readouterr()
    for epochs in (2, 3):
        srs("fit", run | {"trainer.max_epochs": epochs})
        bars += [line for line in as_a_terminal_shows("".join(capsys.readouterr())) if "%|" in line]
    expected = ["Sampling.* 8/8 .*prompt", "Training.* 10/10 .*batch.*epoch=2", "Training.* 15/15 .*batch.*epoch=3"]
    assert all(re.match(pattern, bar) for pattern, bar in zip(expected, bars, strict=True)), bars


@pytest.mark.parametrize("name", ["demo", "starter.yaml", "configs/starter"])
def test_only_a_file_or_a_pipe_shadows_a_shipped_config(tmp_path, monkeypatch, name):
    monkeypatch.chdir(tmp_path)
    (path := tmp_path / name).mkdir(parents=True)
    assert find_config(name) == str(shipped_configs() / f"{path.stem}.yaml")
    path.rmdir()
    for make in (path.touch, lambda: os.mkfifo(path)):
        make()
        assert find_config(name) == name
        path.unlink()
