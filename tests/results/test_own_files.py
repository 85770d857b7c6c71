"""A file that a user wrote or edited is never replaced, moved or deleted."""

import shutil
from pathlib import Path

import pytest

from srs_lightning.errors import SRSError
from srs_lightning.results.own_files import write_own_file
from srs_lightning.results.run_folder import write_fit, write_results
from srs_lightning.results.schema import Results, Training


def texts(folder):
    return {path.relative_to(folder).as_posix(): path.read_text() for path in folder.rglob("*.yaml")}


def test_our_file_is_replaced_until_the_user_edits_it(tmp_path):
    for text in ("a: 1", "a: 2"):
        assert write_own_file(tmp_path, "config.yaml", text).read_text() == text
    (tmp_path / "config.yaml").write_text("a: 2  # mine")
    for text in ("a: 3", "a: 4"):
        assert write_own_file(tmp_path, "config.yaml", text).name == "config.srs.yaml"
    assert texts(tmp_path) == {"config.yaml": "a: 2  # mine", "config.srs.yaml": "a: 4"}


def test_a_users_config_stays_in_place_through_a_fit_and_tests_with_other_settings(tmp_path):
    (tmp_path / "config.yaml").write_text(mine := "seed_everything: 1")
    write_fit(tmp_path, Training, epochs=[])
    for key in "ab":
        write_results(tmp_path, Results(key=key), {}, f"key: {key}")
    assert texts(tmp_path) == {"config.yaml": mine, "config.srs.yaml": "key: b", "earlier/1/config.srs.yaml": "key: a"}


def test_a_users_json_file_with_one_of_our_names_is_refused(tmp_path):
    (tmp_path / "training.json").write_text("[1]")
    with pytest.raises(SRSError, match="was not written by srs-lightning"):
        write_fit(tmp_path, Training, epochs=[])
    assert (tmp_path / "training.json").read_text() == "[1]"


@pytest.mark.parametrize(("comment", "copy"), [("", "before-upgrade/config.yaml"), ("# mine\n", "config.yaml")])
def test_an_earlier_releases_config_is_replaced_and_nothing_is_lost(tmp_path, comment, copy):
    run = shutil.copytree(Path(__file__).parents[1] / "fixtures/v1/run", tmp_path / "run")
    (run / "config.yaml").write_text(before := comment + (run / "config.yaml").read_text())
    assert write_own_file(run, "config.yaml", "a: 1").name == ("config.srs.yaml" if comment else "config.yaml")
    assert (run / copy).read_text() == before
