"""One table for runs that differ only in their seed."""

import csv
import statistics
import sys

import numpy as np
import pytest
import yaml
from runs import small_run, srs, write_prompts

from srs_lightning.reporting.render import exports
from srs_lightning.reporting.sections.main_table import main_table
from srs_lightning.results.intervals import Interval, mean_interval, over_seeds
from srs_lightning.results.run_folder import read_runs, write_results, write_verdicts
from srs_lightning.results.schema import Results, Verdicts


def around(mean):
    return Interval(mean, mean - 0.25, mean + 0.25)


def make_run(parent, seed, gain, name=None, learning_rate=0.1, policy="p", nll=1):
    folder = parent / (name or f"seed-{seed}")
    results = Results(
        provenance={"policy": policy, "seed": seed, "created": str(folder), "checkpoint": f"{folder}/last.ckpt"},
        methods={
            "base": {"n": 9, "reward": around(0), "nll": around(1)},
            "cd": {"n": 9, "reward": around(gain), "nll": around(nll), "kl": around(gain)},
        },
        differences={"cd": {"base": {"reward": around(gain)}}},
        settings={"cd": {"kl": 0.1, "strength": gain}},  # calibrated, so it differs by seed
        kl_is_bound=["cd"],
    )
    config = {"seed_everything": seed, "out": str(folder), "model": {"learning_rate": learning_rate}}
    write_results(folder, results, {}, yaml.safe_dump(config))
    return folder


def test_seeds_share_a_row_with_their_mean_and_their_spread(tmp_path):
    gains = [2.0, 2.1, 2.5]
    table = main_table(read_runs([make_run(tmp_path, *each) for each in enumerate(gains)]))
    base, cd = csv.DictReader(exports.to_csv(table).splitlines())
    assert (base["method"], base["reward_std"], base["reward_low"]) == ("base", "0.0", "-0.25")
    assert (cd["method"], cd["seeds"], cd["n"], cd["kl_is_bound"]) == ("cd", "3", "9", "1")
    for column in ("reward", "reward_vs_base"):
        assert (float(cd[column]), float(cd[f"{column}_std"])) == pytest.approx((2.2, statistics.stdev(gains)))
    assert "**2.20** ± 0.26 [1.50, 2.90]" in exports.to_markdown(table)


def test_a_check_that_one_seed_fails_marks_the_row(tmp_path):
    table = main_table(read_runs([make_run(tmp_path, 0, 2), make_run(tmp_path, 1, 2, nll=3)]))
    assert "cd‡" in exports.to_markdown(table) and "**" not in exports.to_markdown(table)


@pytest.mark.parametrize(
    ("other", "note"),
    [
        ({"seed": 1, "learning_rate": 0.2}, ["model.learning_rate."]),
        ({"seed": 1, "policy": "q"}, ["policy."]),
        ({"seed": 0, "name": "again"}, []),
    ],
)
def test_runs_that_differ_in_more_or_not_in_their_seed_keep_their_own_rows(tmp_path, other, note):
    table = main_table(read_runs([make_run(tmp_path, 0, 2), make_run(tmp_path, gain=2, **other)]))
    assert len(table.rows) == 4 and [each.split()[-1] for each in table.notes] == note


def test_each_setting_is_averaged_over_its_own_seeds(tmp_path):
    runs = [make_run(tmp_path, seed, rate + seed, f"{rate}-{seed}", rate) for seed in (0, 1) for rate in (1, 5)]
    table = main_table(read_runs(runs), methods=["cd"])
    assert [(row.values["run"], row.values["reward"].mean) for row in table.rows] == [
        ("1-0 and 1 more", 1.5),
        ("5-0 and 1 more", 5.5),
    ]


@pytest.mark.parametrize(("by_prompt", "by_seed"), [(1, 0), (0, 1), (1, 0.2)])
def test_the_interval_covers_the_truth_whether_prompts_or_seeds_vary(by_prompt, by_seed):
    random = np.random.default_rng(0)

    def misses():
        values = random.normal(0, by_prompt, 20) + random.normal(0, by_seed, (3, 1))  # (seeds, prompts)
        return over_seeds(list(map(mean_interval, values))).excludes(0)

    assert 0 < np.mean([misses() for _ in range(400)]) < 0.08


def test_runs_with_other_judges_keep_their_own_rows(tmp_path):
    runs = [make_run(tmp_path, seed, 2) for seed in (0, 1, 2)]
    for seed, model in enumerate("aab"):
        write_verdicts(runs[seed], Verdicts(settings={"model": model, "seed": seed}))
    assert [row.values["run"] for row in main_table(read_runs(runs), ["cd"]).rows] == ["seed-0 and 1 more", "seed-2"]


@pytest.mark.slow
def test_a_reward_or_a_file_that_was_edited_between_seeds_keeps_the_runs_apart(tiny, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)
    run = small_run(tiny, tmp_path) | {"reward": "edited:score", "args.shapers": [], "decoding.best_of": None}

    def test(seed, scale=1, term="len(r)"):
        source = f"SCALE = {scale}\n\ndef score(prompts, responses):\n    return [SCALE * {term} for r in responses]\n"
        (tmp_path / "edited.py").write_text(source)
        sys.modules.pop("edited", None)
        srs("test", run | {"seed_everything": seed, "out": tmp_path / str(seed)})
        return main_table(read_runs([tmp_path / "0", tmp_path / str(seed)]))

    test(0)
    assert {row.values["seeds"] for row in test(1).rows} == {2}
    assert test(2, term="len(r.strip() or r)").notes[-1].endswith("differ in digests.reward.")
    assert test(3, scale=20).notes[-1].endswith("differ in the reward of the same responses.")
    write_prompts(run["data.test"], 5, "another topic")
    assert test(4).notes[-1].endswith("differ in digests.prompts.")
