"""The tables that the page, the terminal and the exported files share."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

from srs_lightning.reporting.render.table import METHOD, Column, Row, Table, Value
from srs_lightning.reporting.sections.columns import COSTS, COUNT, VERSUS_BASE, VERSUS_UNSHAPED, metric_columns
from srs_lightning.results import names
from srs_lightning.results.changes import Changes
from srs_lightning.results.names import BASE
from srs_lightning.results.schema import Agreement, Preview, Results, Sweep, TrainingCurves, Verdicts
from srs_lightning.results.text import describe
from srs_lightning.results.wording import LEGEND, change_tables

_COSTS = [*COSTS, Column("seconds", "Seconds a prompt", decimals=3)]
_ALIKE = "Openings alike is the chance that the responses to two prompts share their first three words."
_OPENINGS = [
    Column("openings_alike", "Openings alike", decimals=3, note=_ALIKE),
    Column("commonest_opening", "Commonest opening"),
    Column("opening_share", "Its share", decimals=3),
]
_RANGE = "The range of N runs from where Best-of-N stops being clearly worse to where it is clearly better."
_MATCH = Column("matching_n", "Matches Best-of-N at", note=_RANGE)
_SETTINGS = Column("settings", "Settings")

ON_REQUEST = [column.key for column in (*_COSTS, *_OPENINGS, _MATCH, _SETTINGS)]
"""The columns of `summary_table` that are exported only if the user names them."""


def summary_table(results: Results, judge: Verdicts | None = None) -> Table:
    """All that is known of each method. The page and the terminal show it by topic."""
    comparisons = judge.comparisons if judge else []
    win_tie = {pair.method: pair.win_tie for pair in comparisons if pair.opponent == results.base_for(pair.method)}
    matches = results.best_of_curve.matches if results.best_of_curve and results.best_of else {}
    rows = []
    for method, metrics in results.metrics.items():
        values: dict[str, Value] = {"n": results.count(method), **results.cost.get(method, {}), **metrics}
        values[VERSUS_BASE.key] = results.from_base(method).get("reward")
        values[VERSUS_UNSHAPED.key] = results.difference(method, names.unshaped(method)).get("reward")
        values["win_tie"] = win_tie.get(method)
        values["settings"] = describe(results.settings.get(method, {})) or None
        if method in matches and method != "best-of-n" and not names.is_base(method):
            values[_MATCH.key] = matches[method].format(max(results.best_of))
        if (openings := results.openings.get(method)) and openings.alike is not None:
            values |= {"openings_alike": openings.alike, "opening_share": openings.share}
            values["commonest_opening"] = openings.commonest or "(empty)"
        rows.append(_method_row(results, method, values))
    columns = [METHOD, COUNT, *metric_columns(results.metrics.values())]
    columns += [
        replace(VERSUS_BASE, note=" ".join([VERSUS_BASE.note, *_base_notes(results)])),
        replace(VERSUS_UNSHAPED, note=""),
    ]
    columns += [Column("win_tie", "Win-tie vs base", decimals=3), *_COSTS, *_OPENINGS, _MATCH, _SETTINGS]
    return Table("Results", columns, rows).with_winners()


def summary_by_topic(results: Results) -> dict[str, Table]:
    """The summary table's columns by topic, under each topic's title."""
    table = summary_table(results)
    topics = {
        "Results": [COUNT, *metric_columns(results.metrics.values())],
        "Paired differences": [VERSUS_BASE, VERSUS_UNSHAPED],
        "Cost": _COSTS,
        "Against Best-of-N": [_MATCH],
        "Openings": _OPENINGS,
        "Settings": [_SETTINGS],
    }
    return {title: table.only([column.key for column in columns], title) for title, columns in topics.items()}


def differences_table(results: Results, *, from_unshaped: bool) -> Table:
    """Every metric's paired difference from base, or from the same decoder without a shaper."""
    baseline = names.unshaped if from_unshaped else results.base_for
    differences = {method: results.difference(method, baseline(method)) for method in results.metrics}
    columns = [replace(column, difference=True) for column in metric_columns(differences.values())]
    rows = [_method_row(results, method, {**metrics}) for method, metrics in differences.items() if metrics]
    if from_unshaped:
        return Table("Difference from the unshaped method", [METHOD, *columns], rows)
    columns = [column for column in columns if column.key != "kl"]  # a KL is a difference from base already
    return Table("Difference from base", [METHOD, *columns], rows, _base_notes(results))


def best_of_table(results: Results) -> Table:
    rows = [Row({"samples": count, **metrics}) for count, metrics in results.best_of.items()]
    columns = [Column("samples", "N", label=True), *metric_columns(results.best_of.values())]
    note = "The expected best of N, over every subset of N of each prompt's samples."
    return Table("Plain Best-of-N", columns, rows, [note])


def judge_table(judge: Verdicts) -> Table:
    columns = [
        METHOD,
        Column("opponent", "Against", label=True),
        COUNT,
        *(Column(key, names.title(key)) for key in ("wins", "ties", "losses", "identical", "failures")),
        *(Column(key, names.title(key), decimals=3) for key in ("win_tie", "position_bias")),
        Column("prompt_tokens", "Tokens in"),
        Column("completion_tokens", "Tokens out"),
    ]
    rows = [Row(dict(pair) | {f"{kind}_tokens": n for kind, n in pair.tokens.items()}) for pair in judge.ordered]
    notes = [
        "Identical responses count among the ties. Failed verdicts are left out of win-tie.",
        "Position bias is the share of decided verdicts that favour the response shown first: 0.5 is none.",
    ]
    return Table(f"Judged by {judge.model}", columns, rows, notes)


def sweep_table(sweep: Sweep, *, chosen_only: bool = False) -> Table:
    points = [point for point in sweep.points if point.chosen or not chosen_only]
    points.sort(key=lambda point: sweep.methods.index(point.method))
    rows = [Row({"method": BASE, **sweep.base})] if sweep.base and points else []
    for point in points:
        values: dict[str, Value] = {"method": point.method, **point.settings, **point.metrics}
        if not chosen_only:
            values["status"] = "chosen" if point.chosen else "" if point.eligible else "ruled out"
        rows.append(Row(values, group=point.method, faults=sweep.faults(point)))
    metrics = metric_columns([sweep.base, *(point.metrics for point in points)])
    notes = ["A chosen point's reward is optimistic, since it was chosen on these same prompts."]
    if bases := sorted({point.base for point in points} - {BASE}):
        notes.append(f"The checks set a method that samples among candidates against {' or '.join(bases)}.")
    if constraints := {name: value for name, value in sweep.constraints.items() if value is not None}:
        notes.append(f"Constraints: {describe(constraints)}.")
    title = "Chosen settings" if chosen_only else "Sweep"
    columns = [METHOD, *_setting_columns(point.settings for point in points), Column("status", "Status"), *metrics]
    return Table(title + _on_prompts(sweep), columns, rows, notes)


def preview_table(preview: Preview) -> Table:
    rows = [Row({"shaper": BASE, "utility": preview.base_utility})] if preview.base_utility else []
    rows += [Row(dict(point) | point.settings, group=point.shaper) for point in preview.points]
    columns = [
        Column("shaper", "Shaper", label=True),
        *_setting_columns(point.settings for point in preview.points),
        Column("utility", "Utility"),
        Column("gain", "Gain", difference=True),
        Column("kl", "KL", decimals=3),
    ]
    note = "Predicted by reweighting stored rollouts, with no decoding. Compare shapers at equal KL."
    return Table("Preview" + _on_prompts(preview), columns, rows, [note])


def agreement_table(agreement: Agreement) -> Table:
    columns = [
        Column("first", "First", label=True),
        Column("second", "Second", label=True),
        COUNT,
        Column("kendall_distance", "Kendall distance"),
        Column("disagreement", "Pairs in disagreement", decimals=3),
        Column("best_agreement", "Same best response", decimals=3),
    ]
    rows = [Row(dict(pair)) for pair in agreement.pairs]
    return Table("Agreement between reward models", columns, rows)


def training_table(training: TrainingCurves) -> Table:
    training = {key: curves for key, curves in training.items() if key in names.TRAINING_CURVES}
    heads = dict.fromkeys(head for curves in training.values() for head in curves)
    rows = [
        Row({"head": head, **{key: curves[head][-1][1] for key, curves in training.items() if head in curves}})
        for head in heads
    ]
    columns = [Column("head", "Q head", label=True), *(Column(key, key, decimals=4) for key in training)]
    return Table("Q at its last epoch", columns, rows)


def before_and_after_tables(subject: str, changes: Changes) -> list[Table]:
    """The metrics before and after, and the phrases that moved."""
    tables, notes_by_title = [], {"before and after": [LEGEND], "words and phrases that moved most": []}
    for (title, notes), (headings, *rows) in zip(notes_by_title.items(), change_tables(changes), strict=False):
        columns = [Column(heading, heading, label=heading == headings[0]) for heading in headings]
        cells = [Row(dict(zip(headings, row, strict=True))) for row in rows]
        tables.append(Table(f"{subject}: {title}", columns, cells, notes))
    return tables


def _method_row(results: Results, method: str, values: dict[str, Value]) -> Row:
    return Row({**values, "method": method}, group=names.split_method(method)[1], faults=results.faults(method))


def _base_notes(results: Results) -> list[str]:
    notes = []
    for base in dict.fromkeys(base for base in results.base_of.values() if base != BASE):
        methods = ", ".join(method for method in results.base_of if results.base_of[method] == base)
        how = ", while base is greedy" if base == names.SAMPLED_BASE else " among the same candidates with no guide"
        notes.append(f"For {methods}, the base is {base}, which samples{how}.")
    return notes


def _setting_columns(points: Iterable[Mapping[str, float]]) -> list[Column]:
    settings = names.order_settings(setting for point in points for setting in point)
    short = {"bound": "B", "sharpness": "α", "candidates": "M", "samples": "M"}
    return [Column(setting, short.get(setting, names.title(setting)), label=True) for setting in settings]


def _on_prompts(grid: Sweep | Preview) -> str:
    return "" if grid.n is None else f" on {grid.n:,} prompt{'' if grid.n == 1 else 's'}"
