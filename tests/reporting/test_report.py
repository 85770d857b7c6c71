"""The page, the exported tables and the terminal output, on small made-up runs."""

import csv
import json
import re
import subprocess
import sys
from contextlib import nullcontext
from html.parser import HTMLParser
from pathlib import Path
from unittest.mock import patch

import matplotlib
import pytest
from markdown_it import MarkdownIt

from srs_lightning.errors import SRSError
from srs_lightning.files import write_json_lines
from srs_lightning.reporting.render import exports, terminal
from srs_lightning.reporting.render.page import write_report
from srs_lightning.reporting.render.table import Column, Row, Table
from srs_lightning.reporting.sections import plots, tables, warnings
from srs_lightning.reporting.sections.main_table import main_table
from srs_lightning.results.changes import compare
from srs_lightning.results.intervals import Interval
from srs_lightning.results.names import order_methods, unshaped
from srs_lightning.results.run_folder import read_file, read_runs, sample_responses
from srs_lightning.results.schema import Results, Sweep, Training, Verdicts

AWKWARD = r"=<script>x</script> & $\nosuch$ [red]a|b_c* 50% {#}"


def interval(mean, half=0.25):
    return {"mean": mean, "low": None if half is None else mean - half, "high": None if half is None else mean + half}


def measured(reward, diversity=0.8, half=0.25):
    means = {"reward": reward, "diversity": diversity, "coherence": 0.6, "nll": 1.5, "deviation": 0.3, "length": 30}
    return {metric: interval(mean, half) for metric, mean in means.items()}


def point(strength, bound, reward, method="srs-args", **flags):
    metrics = {**measured(reward), "win_tie": interval(0.6, 0.1)}
    return {"method": method, "settings": {"strength": strength, "bound": bound}, "metrics": metrics, **flags}


def comparison(**changes):
    counts = {"n": 20, "wins": 9, "ties": 5, "losses": 6, "identical": 2, "failures": 0, "failure_causes": {}}
    rates = {"win_tie": interval(0.7, 0.2), "position_bias": None, "tokens": {"prompt": 12345, "completion": 678}}
    return {"method": "srs-args", "opponent": "base", **counts, **rates, **changes}


CONTENTS = {
    "results": {
        "provenance": {"policy": "some/policy", "embedder": None, "libraries": {"torch": "2.13"}},
        "notes": ["2 test prompts were trained on."],
        "methods": {
            "srs-args": {"n": 4, **measured(0.1)},
            "base": {"n": 4, **measured(-1.5)},
            "args": {"n": 4, **measured(0.0, diversity=0.3)},
        },
        "differences": {
            "args": {"base": {"reward": interval(1.5)}},
            "srs-args": {"base": {"reward": interval(1.6)}, "args": {"reward": interval(0.1)}},
        },
        "settings": {"srs-args": {"strength": 0.5, "shaper": {"class": "SRS", "bound": 10.0}}},
        "shaping_example": {
            "prompt": "Why?",
            "strength": 1.5,
            "rewards": [0, 1],
            "shapers": {"srs": {"shaped": [0, 2], "threshold": 0.7, "curve": {"x": [0, 1], "y": [0, 2]}}},
        },
    },
    "judge": {"model": "some-judge", "comparisons": [comparison()]},
    "sweep": {"n": 8, "base": measured(-1), "points": [point(0.5, 5, 1), point(1, 5, 2, chosen=True)]},
    "preview": {
        "n": 8,
        "base_utility": interval(-1),
        "points": [{"shaper": "srs", "settings": {"samples": 4}, "gain": interval(0.1), "kl": interval(0.5)}],
    },
    "training": {"epochs": [{"epoch": 0, "train/loss/srs": 2.5, "val/explained_variance/srs": -0.2}]},
    "agreement": {"pairs": [{"first": "a" * 40, "second": "b" * 40, "n": 8, "disagreement": interval(0.3)}]},
}


def write(folder, name, content=None, **changes):
    folder.mkdir(parents=True, exist_ok=True)
    content = {"format_version": 1, **(CONTENTS[name] if content is None else content), **changes}
    (folder / f"{name}.json").write_text(json.dumps(content))
    return folder


def write_generations(folder, method, ids, response="{method} answers {id}"):
    lines = [
        {"id": id, "prompt": f"question {id}", "response": response.format(method=method, id=id), "reward": -0.5}
        for id in ids
    ]
    write_json_lines(folder / "generations" / f"{method}.jsonl", lines)


def read_results(folder):
    return read_file(folder, Results)


def csv_rows(text):
    return list(csv.DictReader(text.splitlines()))


def one_cell(text):
    return Table("Title", [Column("method", "Method"), Column("x", "X")], [Row({"method": text, "x": Interval(-1.5)})])


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.attributes, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data

    def values(self, name):
        return [value for key, value in self.attributes if key == name]


def report(*runs, draw=False):
    """The plots are built, but rendered only on request, since that takes most of the time."""
    with nullcontext() if draw else patch("srs_lightning.reporting.render.page.inline_svg", lambda *_: ""):
        return Page(write_report(runs).read_text(encoding="utf-8"))


@pytest.fixture(autouse=True)
def plain_terminal(monkeypatch):
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.delenv("FORCE_COLOR", raising=False)


def test_a_full_run_gets_every_section_on_a_page_that_stands_alone(tmp_path):
    for name in CONTENTS:
        write(tmp_path, name)
    write_generations(tmp_path, "base", "ab")
    write_generations(tmp_path, "stale", "ab")
    page = report(tmp_path, draw=True)
    ids = page.values("id")
    sections = "headline changes results differences divergence judge sweep preview training shaping agreement "
    sections += "responses provenance"
    assert [id.removeprefix("run1-") for id in ids if id.startswith("run1-")] == sections.split()
    assert len(ids) == len(set(ids))
    assert {link.removeprefix("#") for link in page.values("href")} <= set(ids)
    assert not page.values("src")
    for expected in (
        "some/policy",
        "were trained on",
        "args: Diversity fell from 0.80 to 0.30",
        "threshold 0.7",
        "no better than a",
    ):
        assert expected in page.text
    assert "base answers a" in page.text
    assert "stale answers" not in page.text
    assert {path.name for path in tmp_path.glob("table.*")} == {"table.md", "table.csv", "table.tex"}


@pytest.mark.parametrize("name", ["sweep", "preview", "training", "agreement", "judge"])
def test_a_folder_without_results_gets_what_there_is(tmp_path, name):
    assert [id for id in report(write(tmp_path, name)).values("id") if id.startswith("run1-")] == [f"run1-{name}"]
    assert csv_rows((tmp_path / "table.csv").read_text())


def test_files_that_hold_only_their_version(tmp_path, capsys):
    for name in CONTENTS:
        write(tmp_path, name, {})
    assert "Nothing was measured" in report(tmp_path).text
    terminal.print_results(tmp_path)
    assert "Nothing was measured" in capsys.readouterr().out


def test_several_runs_share_one_table_and_keep_apart(tmp_path):
    first = write(tmp_path / "a" / "run", "results", {"methods": {"base": {"n": 1, "reward": interval(1, None)}}})
    second = write(tmp_path / "b" / "run", "results", shaping_example=None)
    assert "2 runs" in report(first, second, first).text
    rows = csv_rows((tmp_path / "a/report/table.csv").read_text())
    assert [(row["run"], row["method"], row["reward_low"]) for row in rows] == [
        ("a/run", "base", ""),
        ("b/run", "base", "-1.75"),
        ("b/run", "args", "-0.25"),
        ("b/run", "srs-args", "-0.15"),
    ]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"format_version": 2}, "format version 2"),
        ({"methods": ["base"]}, "results.json is damaged"),
        ({"methods": {"base": {"reward": {"mean": float("nan")}}}}, "at methods.base.reward.mean: .* finite number"),
        ({"shaping_example": {"prompt": "Why?"}}, "shaping_example.shapers: Field required"),
    ],
)
def test_a_bad_file_is_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(SRSError, match=message):
        write_report([write(tmp_path, "results", **changes)])
    assert [path.name for path in tmp_path.iterdir()] == ["results.json"]


def test_what_is_missing_is_named(tmp_path):
    for runs, message in [([], "at least one"), ([tmp_path], "nothing to report"), ([tmp_path / "x"], "not a folder")]:
        with pytest.raises(SRSError, match=message):
            write_report(runs)
    with pytest.raises(SRSError, match=r"has no sweep\.json"):
        terminal.print_sweep(tmp_path)
    write_generations(tmp_path, "base", "a")
    with pytest.raises(SRSError, match=r"no generations of 'cd'\. It has: base"):
        terminal.print_responses(tmp_path, ["cd"], 1)


def test_methods_are_ordered_and_matched_to_their_unshaped_method():
    order = ["base", "best-of-n", "args", "srs-args", "srs-hard-args", "own-args", "cd", "srs-cd", "mean-cd"]
    assert order_methods(sorted(order)) == order
    assert [unshaped(method) for method in ("srs-hard-cd", "cd", "best-of-n")] == ["cd", None, None]


@pytest.mark.parametrize(
    ("difference", "text"),
    [
        (interval(0.5), "+0.50 [+0.25, +0.75]"),
        (interval(-0.5), "-0.50 [-0.75, -0.25]"),
        (interval(0.25), "+0.25 [+0.00, +0.50]†"),
        (interval(0, 0), "+0.00 [+0.00, +0.00]†"),
        (interval(9, None), "+9.00†"),
        (interval(0.003, 0.001), "+0.0030 [+0.0020, +0.0040]"),
    ],
)
def test_differences_are_marked_unless_their_interval_excludes_zero(tmp_path, difference, text):
    results = read_results(write(tmp_path, "results", differences={"args": {"base": {"reward": difference}}}))
    assert str(tables.summary_by_topic(results)["Paired differences"].cells()[0][1]) == text


@pytest.mark.parametrize(
    ("args", "bold", "warned"),
    [
        (measured(1), True, False),
        (measured(0.5), False, False),
        (measured(9, half=None), False, False),
        (measured(1, diversity=0.65, half=0.01), True, False),
        (measured(1, diversity=0.63, half=0.01), False, True),
    ],
)
def test_bold_type_and_the_warning_of_lost_diversity(tmp_path, args, bold, warned):
    base = measured(0) | {"diversity": interval(0.8, 0.01)}
    results = read_results(write(tmp_path, "results", {"methods": {"base": base, "args": args}}))
    markdown = exports.to_markdown(tables.summary_table(results).only(["reward"]))
    assert ("**" in markdown) == bold
    assert ("args‡" in markdown) == ("check failed" in markdown) == bool(warnings.results_warnings(results)) == warned


def changes(text, coherence):
    prompts = ["Which number?"] * 20
    before = [{"response": f"{i} is it", "reward": i % 2, "coherence": 0.67} for i in range(20)]
    after = [{"response": text.format(i=i), "reward": 3, "coherence": coherence} for i in range(20)]
    return compare(prompts, before, after).as_dict()


@pytest.mark.parametrize("is_stored", [True, False])
def test_the_page_opens_with_the_price_and_a_worse_answer_is_never_bold(tmp_path, capsys, is_stored):
    methods = {"base": measured(0), "steer": measured(3) | {"coherence": interval(0.47)}}
    stored = {"steer": changes("{i} is great", 0.47)} if is_stored else {}
    page = report(write(tmp_path, "results", {"methods": methods, "changes": stored}))
    terminal.print_results(tmp_path)
    for text in (page.text, " ".join(capsys.readouterr().out.split())):
        assert "steer: Relevance to the prompt fell from 0.6" in text and "steer‡" in text
        assert ('More responses say "is great" (0% to 100%)' in text) == is_stored
    assert re.search("Metric Before After Difference", text)  # on one line of 80 columns
    assert page.text.index("got worse: relevance") < page.text.index("Means with 95%") and "strong" not in page.tags
    assert [row["answers_worse"] for row in csv_rows((tmp_path / "table.csv").read_text())] == ["0", "1"]


def test_a_version_1_steer_fit_shows_its_estimates_its_curve_and_its_changes(tmp_path, capsys):
    curve = [
        {"strength": 1, "kl": 0.01, "reward_gain": interval(1), "broken_guards": [], "chosen": True},
        {"strength": 2, "kl": 0.04, "reward_gain": interval(2), "broken_guards": ["length", "loops"], "chosen": False},
        {"strength": 1.5, "kl": 0.02, "reward_gain": interval(0.5), "spares_preambles": True},
    ]
    head = {"strength": 1, "curve": curve, "rounds": [{"round": 1, "responses": 96, "sampled_reward": 0.5}]}
    head["recipe"] = {"chosen": "blend", "shares": {"far": 0.93}, "reward_calls": 4321}
    head["recipe"]["rho"] = {"far": interval(0.3), "blend": interval(0.42, 0.02)}
    head["validation"] = {"n": 20, "reward_gain": interval(1), "changes": changes("<i>Great</i> to say {i}", 0.67)}
    page = report(write(tmp_path, "steer", {"heads": {"vanilla": head}}), draw=True)
    terminal.print_training(tmp_path)
    for text in (page.text, " ".join(capsys.readouterr().out.split())):
        for expected in ("[0.40, 0.44]", "4,321", "length, loops", "the reward rose from 0.50 to 3.00", "<i>great"):
            assert expected in text
        assert "0.93" in text and text.index("length, loops") < text.index("[+0.25, +0.75]")
        assert "Steer head vanilla: 100% of responses open with" in text and "critic" not in text
    assert "vanilla, Reward over base, KL from the base policy, in nats a token" in page.values("aria-label")


def test_a_steer_fit_shows_what_was_learned_and_how_long_responses_fared(tmp_path, capsys):
    long = {"n": 8, "max_new_tokens": 256, "reward_gain": interval(7), "loops": 0.5, "broken_guards": ["loops"]}
    rounds = [{"round": 1, "responses": 128, "sampled_reward": -0.4, "learned": 0.83, "learned_held_out": 0.71}]
    head = {"strength": 1, "values": "gradient", "reward_calls": 4321, "rounds": rounds}
    head["validation"] = {"long": {"sampled": long}}
    page = report(write(tmp_path, "steer", {"heads": {"vanilla": head}}, format_version=2))
    terminal.print_training(tmp_path)
    for text in (page.text, " ".join(capsys.readouterr().out.split())):
        for expected in ("the reward's gradient", "4,321", "0.71", "+7.00", "responses of up to 256 tokens: loops."):
            assert expected in text
        assert "critic" not in text and "Estimate" not in text


def test_before_and_after_is_short_and_shows_where_the_responses_part(tmp_path, capsys):
    for method in ("base", "args"):
        write_generations(tmp_path, method, "abcde", response="same " * 100 + "now {method} " + "more " * 100)
    write(tmp_path, "steer", {"heads": {"vanilla": {"strength": 1, "validation": {"reward_gain": interval(0.1)}}}})
    terminal.print_before_and_after(write(tmp_path, "results"), "args")
    out = capsys.readouterr().out
    assert len(out.splitlines()) <= 25 and out.count("now base") == out.count("now args") == 3
    assert "Warning: Diversity fell" in out and "not clearly" not in out  # the test's gain outweighs validation's


def test_a_steer_fit_that_learned_nothing_says_so(tmp_path, capsys):
    head = {"strength": 0, "validation": {"nothing_learned": "all rewards are equal"}}
    page = report(write(tmp_path, "steer", {"heads": {"vanilla": head}}))
    terminal.print_training(tmp_path)
    for text in (page.text, " ".join(capsys.readouterr().out.split())):
        assert "learned nothing, and changes nothing: all rewards are equal." in text


def test_an_older_sweep_is_warned_of_lost_diversity_unless_its_point_has_another_base(tmp_path):
    lost = point(1, 5, 2, chosen=True) | {"metrics": measured(2, diversity=0.3)}
    sweep = read_file(write(tmp_path, "sweep", points=[lost, lost | {"base": "top-10-base"}]), Sweep)
    assert [sweep.faults(one) for one in sweep.points] == [["diversity"], []]


def test_each_method_is_shown_with_its_own_base_its_calls_and_the_kl_that_it_has(tmp_path, capsys):
    kls = {"base": {"kl": interval(0, 0)}, "args": {"kl": interval(4)}, "blocks": {"kl": interval(2.5, 0)}, "own": {}}
    cost = {"relative_policy_tokens": 2, "relative_reward_tokens": 0, "relative_seconds": 3, "reward_calls": 640}
    content = {
        "methods": {name: measured(0 if name == "base" else 2) | kl for name, kl in kls.items()},
        "baselines": {"top-10-base": measured(1)},
        "base_of": {"args": "top-10-base", "blocks": "base", "own": "base"},
        "differences": {"args": {"top-10-base": {"reward": interval(1)}}},
        "kl_is_bound": ["blocks"],
        "cost": {"args": cost},
    }
    page = report(write(tmp_path, "results", content))
    terminal.print_results(tmp_path)
    for text in (page.text, " ".join(capsys.readouterr().out.split())):
        for expected in ("For args, the base is top-10-base", "640.0", "≤2.50", "at most 2.5 nats", "leaves out own"):
            assert expected in text
    assert [
        (row["method"], row["kl"], row["reward_vs_base"]) for row in csv_rows((tmp_path / "table.csv").read_text())
    ] == [("base", "0.0", ""), ("top-10-base", "", ""), ("args", "4.0", "1.0"), ("blocks", "2.5", ""), ("own", "", "")]


def test_a_frontier_shows_a_guide_with_no_kl_and_no_strength(tmp_path):
    frontier = json.loads((Path(__file__).parents[1] / "fixtures/v1-steer/frontier/frontier.json").read_text())
    curves = frontier["cases"][0]["curves"]
    own = curves[-1]["points"][0] | {"place": {}, "metrics": measured(1)}
    curves.append({"method": "own", "base": "base", "kl_is_bound": False, "points": [own]})
    assert "its own settings" in report(write(tmp_path, "frontier", frontier)).text


def test_the_tables_methods_and_columns_can_be_chosen(tmp_path):
    run, out = write(tmp_path, "results", shaping_example=None), tmp_path / "out"
    write_report([run], out, methods=["srs-args", "base"], columns=["settings", "length"])
    rows = csv_rows((out / "table.csv").read_text())
    assert [list(row.values())[:3] for row in rows] == [
        ["srs-args", "strength 0.5, shaper (class SRS, bound 10)", "30.0"],
        ["base", "", "30.0"],
    ]
    assert "Reward" not in (out / "table.tex").read_text() + (out / "table.md").read_text()
    for choice, message in [
        ({"methods": ["cd"]}, "no method 'cd'.* base, args"),
        ({"columns": ["x"]}, "n, reward"),
        ({"methods": ["base"], "columns": ["reward_vs_base"]}, "nothing was measured for base"),
    ]:
        with pytest.raises(SRSError, match=message):
            write_report([run], **choice)


def test_figures_are_files_that_follow_the_results_and_spare_the_users(tmp_path):
    run = write(write(tmp_path, "preview"), "judge")
    (run / "figures").mkdir()
    for name in ("figures/judge.svg", "table.tex"):
        (run / name).write_text("mine")
    write_report([run], figures=True)
    assert (run / "figures/preview.pdf").read_bytes().startswith(b"%PDF")
    assert " srs</text>" in (run / "figures/preview.svg").read_text(encoding="utf-8")  # its own legend
    (run / "preview.json").unlink()
    write_report([run])
    assert {path.name for path in run.glob("figures/*")} == {"judge.pdf", "judge.svg", "judge.srs.svg"}
    assert (run / "figures/judge.svg").read_text() == (run / "table.tex").read_text() == "mine"


def test_a_large_latex_table_is_set_in_parts_that_hold_every_number_once():
    columns = [Column(f"c{index}", "C", decimals=2) for index in range(12)]
    rows = [Row({"method": "m"} | {f"c{c}": Interval(100 * r + c, 0, 1) for c in range(12)}) for r in range(90)]
    latex = exports.to_latex(Table("Title", [Column("method", "Method", label=True), *columns], rows))
    assert sorted(map(int, re.findall(r"\$(\d+)\.00_", latex))) == [100 * r + c for r in range(90) for c in range(12)]
    assert max(part.count(r"\\") for part in latex.split(r"\begin{table*}")) < 45
    assert max(line.count("&") for line in latex.splitlines()) < 7


def test_cds_gain_in_training_is_over_the_base_that_is_truncated_alike():
    epoch = {"val/srs-cd_vs_top-10-base/reward": 1, "val/srs-cd_vs_base/reward": 5, "val/cd_vs_base/reward": 2}
    assert Training(epochs=[epoch]).curves == {"val/reward_vs_base": {"srs": [(0, 1)], "vanilla": [(0, 2)]}}


def test_the_judge_is_warned_about_for_failures_and_bias(tmp_path):
    comparisons = [
        comparison(position_bias=interval(0.6)),
        comparison(opponent="args", position_bias=interval(0.2, 0.1), failures=3, failure_causes={"timeout": 3}),
    ]
    assert warnings.judge_warnings(read_file(write(tmp_path, "judge", comparisons=comparisons), Verdicts)) == [
        "srs-args against args: 3 failed verdicts are left out (timeout: 3).",
        "srs-args against args: the judge favours the response shown second.",
    ]


def test_the_exported_win_tie_is_the_one_against_base(tmp_path):
    write(tmp_path, "judge", comparisons=[comparison(), comparison(opponent="args", win_tie=interval(0.5))])
    row = csv_rows(exports.to_csv(main_table(read_runs([write(tmp_path, "results")]))))[-1]
    assert (row["win_tie"], row["reward_vs_base"], row["reward_vs_unshaped"]) == ("0.7", "1.6", "0.1")


@pytest.mark.parametrize(("chosen", "along_strength", "along_bound"), [(True, [1, 2], [1, 3]), (False, [3, 4], [1, 3])])
def test_curves_hold_other_settings_at_the_chosen_or_best_point(tmp_path, chosen, along_strength, along_bound):
    points = [point(2, 10, 4, eligible=False), point(1, 10, 3), point(2, 5, 2), point(1, 5, 1, chosen=chosen)]
    sweep = read_file(write(tmp_path, "sweep", points=[*points, point(1, 5, 0, method="cap-args")]), Sweep)
    rewards = {
        (setting, method): [one.metrics["reward"].mean for one in curve]
        for setting, curves in plots.sweep_curves(sweep).items()
        for method, curve in curves.items()
    }
    assert rewards == {("strength", "srs-args"): along_strength, ("bound", "srs-args"): along_bound}
    assert [[panel.get_title("left") for panel in plot.panels] for plot in plots.sweep_plots(sweep).values()] == [
        ["Reward", "Win-tie", "Diversity", "Coherence"],
        ["Reward", "Diversity", "Coherence"],
    ]


def test_responses_are_matched_by_id_whatever_their_order(tmp_path):
    write_generations(tmp_path, "base", range(50))
    write_generations(tmp_path, "args", range(49, 39, -1))
    sample = sample_responses(tmp_path, ["base", "args"], 5)
    assert len(sample) == 5
    for example in sample:
        id = example["base"]["id"]
        assert [row["response"] for row in example.values()] == [f"base answers {id}", f"args answers {id}"]
    write_generations(tmp_path, "base", range(49, -1, -1))
    assert sample_responses(tmp_path, ["base", "args"], 5) == sample


def test_the_page_stays_light_for_many_long_responses(tmp_path):
    methods = {f"shaper{index}-cd": {"reward": interval(index)} for index in range(10)}
    for method in methods:
        write_generations(tmp_path, method, range(200), response="word " * 1000)
    assert write_report([write(tmp_path, "results", {"methods": methods})]).stat().st_size < 250_000


def test_awkward_text_stays_text_on_the_page_and_in_its_plots(tmp_path):
    method, short = f"{AWKWARD}-args", "<b>$\\x$ 中\x1b-cd"
    run = write(
        tmp_path / "<img>",
        "results",
        provenance={"policy": AWKWARD},
        notes=[AWKWARD],
        methods={name: {**measured(0), f"reward_{AWKWARD}": interval(1)} for name in (method, short)},
        differences={short: {"base": {"reward": interval(1)}}},
    )
    write(run, "judge", model=AWKWARD, comparisons=[comparison(method=method, opponent=method)])
    write_generations(run, short, ["<img>"], response="</div><script>\ud800\x1b\u202e")
    page = report(run, draw=True)
    assert not {"script", "img"} & set(page.tags)
    assert method in page.text
    assert r"</div><script>\ud800\x1b\u202e" in page.text
    assert r"&lt;b&gt;$\x$ 中\x1b-cd</text>" in (run / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize("text", [AWKWARD, "![a](b) `c` **d** ~~e~~ &amp; \\|"])
def test_markdown_renders_text_as_it_was(text):
    page = Page(MarkdownIt().enable(["table", "strikethrough"]).render(exports.to_markdown(one_cell(text))))
    assert page.tags == ["table", "thead", "tr", "th", "th", "tbody", "tr", "td", "td"]
    assert text in page.text


@pytest.mark.parametrize(
    ("text", "written"),
    [("=1+1", "'=1+1"), ("\t@a", "'@a"), ("-a", "'-a"), ("+a", "'+a"), ("a;=1", "a;'=1"), ('a-b,"c"', 'a-b,"c"')],
)
def test_csv_defuses_formulas_and_keeps_negative_numbers(text, written):
    assert csv_rows(exports.to_csv(one_cell(text))) == [{"method": written, "x": "-1.5", "x_low": "", "x_high": ""}]


def test_latex_escapes_text_and_sets_numbers_as_maths():
    escaped = r"{[}a{]} \textbackslash{}input\{b\} \& 5\% \$c\_d\textasciicircum{}\$ \#\textasciitilde{}"
    assert escaped + r" & $-1.50$ \\" in exports.to_latex(one_cell("[a]\n\\input{b} & 5% $c_d^$ #~")).splitlines()


@pytest.mark.parametrize("width", [40, 80])
def test_the_terminal_never_cuts_a_number(tmp_path, capsys, monkeypatch, width):
    monkeypatch.setenv("COLUMNS", str(width))
    for name in CONTENTS:
        write(tmp_path, name)
    for show in (terminal.print_results, terminal.print_sweep, terminal.print_preview, terminal.print_agreement):
        show(tmp_path)
    out = capsys.readouterr().out
    for row in tables.summary_by_topic(read_results(tmp_path))["Results"].cells():
        assert all(str(cell) in out for cell in row)
    for expected in ("+0.10 [-0.15, +0.35]†", "Warning: args", "Note: 2 test", "12,345", "chosen"):
        assert expected in " ".join(out.split()) or width < 80
    assert "…" not in out and " \n" not in out and max(map(len, out.splitlines())) <= width


def test_the_terminal_shows_the_best_points_of_a_large_sweep(tmp_path, capsys):
    points = [point(strength, 5, reward=strength + 10, chosen=strength == 1) for strength in range(1, 9)]
    terminal.print_sweep(write(tmp_path, "sweep", points=points))
    out = capsys.readouterr().out
    assert re.findall(r"(1\d)\.00 \[", out) == ["11", "18", "17", "16", "15"]
    assert "has all 8" in out


def test_the_terminal_shows_markup_and_control_characters_as_text(tmp_path, capsys):
    write_generations(tmp_path, "base", "a", response="[/red] :smile: \x1b[2J\r\x07")
    write_generations(tmp_path, "args", "a")
    terminal.print_responses(tmp_path, ["base", "args"], 3)
    assert "base: [/red] :smile: \\x1b[2J\\r\\x07\nargs: args answers a" in capsys.readouterr().out


def test_plots_are_drawn_whatever_the_users_settings(tmp_path):
    with matplotlib.rc_context({"text.usetex": True}):
        assert "svg" in report(write(tmp_path, "results", {"methods": {"_$\\x$-cd": measured(0)}}), draw=True).tags


def test_reporting_needs_no_model_library_and_prints_to_an_ascii_pipe(tmp_path):
    script = (
        "import sys; from srs_lightning.reporting.render import page, terminal;"
        "from pathlib import Path; from srs_lightning.evaluation.judge import settings;"
        "sys.stdout.reconfigure(encoding='ascii'); terminal.print_results(Path(sys.argv[1]));"
        "assert not {'torch', 'transformers', 'lightning', 'openai'} & set(sys.modules)"
    )
    done = subprocess.run([sys.executable, "-c", script, write(tmp_path, "results")], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "+0.10 [-0.15, +0.35]~" in done.stdout
