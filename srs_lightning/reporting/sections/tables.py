"""The tables that the page, the terminal and the exported files share."""

from collections.abc import Sequence
from dataclasses import replace

from srs_lightning.reporting.render.table import COSTS, METHOD, Column, Row, Table, Value, metric_columns, stack
from srs_lightning.reporting.sections import frontier
from srs_lightning.reporting.sections.findings import clear_winner, collapsed
from srs_lightning.results import names
from srs_lightning.results.names import BASE
from srs_lightning.results.run_folder import Run
from srs_lightning.results.schema import Grid, Interval, Judge, Pair, Point, Results, SteerFit, Training
from srs_lightning.results.text import describe, matching_n

_COUNT = Column("n", "n")
_VERSUS_BASE = Column("reward_vs_base", "Reward vs base", difference=True)
_VERSUS_UNSHAPED = Column("reward_vs_unshaped", "Reward vs unshaped", difference=True)
_INTERVALS = "Means with 95% intervals."


def results_table(results: Results) -> Table:
    metrics = metric_columns(results.methods.values())
    winners = {column.key: clear_winner(results.methods, column.key, results.bases) for column in metrics}
    rows = [
        replace(
            _method_row(results, method, {"n": results.counts[method], **values}),
            bold=frozenset(metric for metric, winner in winners.items() if winner == method),
        )
        for method, values in results.methods.items()
    ]
    return Table("Results", [METHOD, _COUNT, *metrics], rows, [_INTERVALS])


def differences_table(results: Results, *, from_unshaped: bool) -> Table:
    """Every metric's paired difference from base, or from the same decoder without a shaper."""
    found = {
        method: {metric: value for metric, value in metrics.items() if from_unshaped or metric != "kl"}
        for method in results.methods
        if (metrics := results.difference(method, names.unshaped(method) if from_unshaped else results.base_of(method)))
    }
    columns = [replace(column, difference=True) for column in metric_columns(found.values())]
    rows = [_method_row(results, method, {**metrics}) for method, metrics in found.items()]
    if from_unshaped:
        return Table("Difference from the unshaped method", [METHOD, *columns], rows)
    return Table("Difference from base", [METHOD, *columns], rows, _base_notes(results))


def reward_differences_table(results: Results) -> Table:
    found = {method: _reward_differences(results, method) for method in results.methods}
    rows = [_method_row(results, method, values) for method, values in found.items() if any(values.values())]
    return Table("Paired differences", [METHOD, _VERSUS_BASE, _VERSUS_UNSHAPED], rows, _base_notes(results))


def cost_table(results: Results) -> Table:
    rows = [
        _method_row(results, method, {key: Interval(value) for key, value in results.costs[method].items()})
        for method in results.methods
        if method in results.costs
    ]
    note = "Tokens are multiples of base's policy tokens, and time of base's time, with any measuring of KL."
    return Table("Cost", [METHOD, *COSTS, Column("seconds", "Seconds a prompt", decimals=3)], rows, [note])


def openings_table(results: Results) -> Table:
    rows = []
    for method in results.methods:
        if (found := results.openings.get(method)) and found.alike is not None:
            values: dict[str, Value] = {"alike": Interval(found.alike), "share": Interval(found.share)}
            rows.append(_method_row(results, method, values | {"commonest": found.commonest or "(empty)"}))
    columns = [
        Column("alike", "Alike", decimals=3),
        Column("commonest", "Commonest"),
        Column("share", "Its share", decimals=3),
    ]
    note = "Alike is the chance that the responses to two prompts share their first three words."
    return Table("Openings", [METHOD, *columns], rows, [note])


def best_of_table(results: Results) -> Table:
    rows = [Row({"samples": count, **metrics}) for count, metrics in results.best_of.items()]
    columns = [Column("samples", "N", label=True), *metric_columns(results.best_of.values())]
    note = "The expected best of N, over every subset of N of each prompt's samples."
    return Table("Plain Best-of-N", columns, rows, [note])


def matches_table(results: Results) -> Table:
    rows = [
        _method_row(results, method, {"match": matching_n(results.matches[method], max(results.best_of))})
        for method in results.methods
        if method in results.matches and method not in ("best-of-n", names.SAMPLED_BASE) and results.best_of
    ]
    note = "The range runs from where Best-of-N stops being clearly worse to where it is clearly better."
    return Table("The N that plain Best-of-N needs to match", [METHOD, Column("match", "N")], rows, [note])


def summary_table(results: Results, judge: Judge | None) -> Table:
    """The results, the reward differences and the win-tie against base, in one table."""
    table = results_table(results)
    comparisons = judge.comparisons if judge else []
    win_tie = {
        one.method: one.rates.get("win_tie") for one in comparisons if one.opponent == results.base_of(one.method)
    }
    rows = [
        replace(row, values={**row.values, **_reward_differences(results, method), "win_tie": win_tie.get(method)})
        for method, row in zip(results.methods, table.rows, strict=True)
    ]
    columns = [*table.columns, _VERSUS_BASE, _VERSUS_UNSHAPED, Column("win_tie", "Win-tie vs base", decimals=3)]
    return Table(table.title, columns, rows, [_INTERVALS, "Differences are paired by prompt.", *_base_notes(results)])


def across_runs_table(runs: Sequence[Run]) -> Table:
    """Methods down and runs across. Differences compare better than rewards, whose offsets are arbitrary."""
    results = {f"run {run.name}": run.results for run in runs if run.results}
    rows = []
    for method in names.order_methods(method for one in results.values() for method in one.methods):
        values: dict[str, Value] = {key: one.from_base(method).get("reward") for key, one in results.items()}
        if any(values.values()):
            rows.append(Row({"method": method, **values}, group=names.split_method(method)[1]))
    columns = [Column(key, key.removeprefix("run "), difference=True) for key in results]
    note = "Runs with different reward models are on different scales."
    return Table("Reward difference from base, by run", [METHOD, *columns], rows, [_INTERVALS, note])


def settings_table(results: Results) -> Table:
    rows = [
        _method_row(results, method, {"settings": describe(results.settings[method])})
        for method in results.methods
        if results.settings.get(method)
    ]
    return Table("Settings", [METHOD, Column("settings", "Settings")], [replace(row, collapsed=False) for row in rows])


def judge_table(judge: Judge) -> Table:
    columns = [
        METHOD,
        Column("opponent", "Against", label=True),
        _COUNT,
        *(Column(key, names.title(key)) for key in ("wins", "ties", "losses", "identical", "failures")),
        *(Column(key, names.title(key), decimals=3) for key in ("win_tie", "position_bias")),
        Column("prompt_tokens", "Tokens in"),
        Column("completion_tokens", "Tokens out"),
    ]
    rows = []
    for one in judge.comparisons:
        tokens = {f"{kind}_tokens": count for kind, count in one.tokens.items()}
        rows.append(Row({"method": one.method, "opponent": one.opponent, **one.counts, **one.rates, **tokens}))
    notes = [
        "Identical responses count among the ties. Failed verdicts are left out of win-tie.",
        "Position bias is the share of decided verdicts that favour the response shown first: 0.5 is none.",
    ]
    return Table(f"Judged by {judge.model}", columns, rows, notes)


def sweep_table(sweep: Grid, *, chosen_only: bool = False) -> Table:
    points = [point for point in sweep.points if point.chosen or not chosen_only]
    rows = [Row({"method": BASE, **sweep.base})] if sweep.base and points else []
    for point in points:
        status = None if chosen_only else "chosen" if point.chosen else "" if point.eligible else "ruled out"
        values: dict[str, Value] = {"method": point.name, **point.settings, **point.metrics, "status": status}
        rows.append(Row(values, collapsed=collapsed(point.metrics, sweep.base), group=point.name))
    metrics = metric_columns([sweep.base, *(point.metrics for point in points)])
    notes = [_INTERVALS, "A chosen point's reward is optimistic, since it was chosen on these same prompts."]
    if sweep.constraints:
        notes.append(f"Constraints: {describe(sweep.constraints)}.")
    title = "Chosen settings" if chosen_only else "Sweep"
    columns = [METHOD, *_setting_columns(points), Column("status", "Status"), *metrics]
    return Table(title + _on_prompts(sweep), columns, rows, notes)


def preview_table(preview: Grid) -> Table:
    rows = [Row({"shaper": BASE, **preview.base})] if preview.base else []
    rows += [Row({"shaper": one.name, **one.settings, **one.metrics}, group=one.name) for one in preview.points]
    columns = [
        Column("shaper", "Shaper", label=True),
        *_setting_columns(preview.points),
        Column("utility", "Utility"),
        Column("gain", "Gain", difference=True),
        Column("kl", "KL", decimals=3),
    ]
    note = "Predicted by reweighting stored rollouts, with no decoding. Compare shapers at equal KL."
    return Table("Preview" + _on_prompts(preview), columns, rows, [_INTERVALS, note])


def agreement_table(pairs: list[Pair]) -> Table:
    columns = [
        Column("first", "First", label=True),
        Column("second", "Second", label=True),
        _COUNT,
        Column("kendall_distance", "Kendall distance"),
        Column("disagreement", "Pairs in disagreement", decimals=3),
        Column("best_agreement", "Same best response", decimals=3),
    ]
    rows = [Row({"first": pair.first, "second": pair.second, "n": pair.n, **pair.metrics}) for pair in pairs]
    return Table("Agreement between reward models", columns, rows, [_INTERVALS])


def training_table(training: Training) -> Table:
    training = {key: curves for key, curves in training.items() if key in names.TRAINING_CURVES}
    heads = dict.fromkeys(head for curves in training.values() for head in curves)
    rows = [
        Row(
            {"head": head, **{key: Interval(curves[head][-1][1]) for key, curves in training.items() if head in curves}}
        )
        for head in heads
    ]
    columns = [Column("head", "Q head", label=True), *(Column(key, key, decimals=4) for key in training)]
    return Table("Q at its last epoch", columns, rows)


def steer_table(fits: dict[str, SteerFit]) -> Table:
    rows = []
    for name, fit in fits.items():
        figures: dict[str, Value] = {key: Interval(value) for key, value in fit.figures.items()}
        count = int(fit.figures["n"]) if "n" in fit.figures else None
        rows.append(Row(figures | {"head": name, "n": count, "reward_vs_base": fit.reward_gain}))
    columns = [
        Column("head", "Head", label=True),
        _COUNT,
        _VERSUS_BASE,
        Column("strength", "Strength", decimals=2),
        Column("kl", "KL a token", decimals=3),
        Column("nll", "NLL", decimals=2),
        Column("loops", "Loops", decimals=3),
        Column("base_loops", "Base's loops", decimals=3),
    ]
    return Table("Steer heads on validation", columns, rows)


def rounds_table(fits: dict[str, SteerFit]) -> Table:
    counts = {"round": "Round", "responses": "Responses"}
    figures = {"sampled_reward": "Their reward", "order_quarter": "Order at 1/4", "order_half": "At 1/2"}
    figures |= {"order_whole": "At the end"}
    rows = [
        Row({"head": name, **{k: int(v) if k in counts else Interval(v) for k, v in one.items()}}, group=name)
        for name, fit in fits.items()
        for one in fit.rounds
    ]
    columns = [
        Column("head", "Head", label=True),
        *(Column(key, title, label=key == "round") for key, title in counts.items()),
        *(Column(key, title, decimals=2) for key, title in figures.items()),
    ]
    note = "Order: the share of pairs of responses that the critic orders as the reward does. Chance is 0.5."
    return Table("Rounds", columns, rows, [note])


def main_table(runs: Sequence[Run]) -> Table:
    """The table to export: the results, or the nearest thing to them that these runs have."""
    for tables in (
        {run.name: summary_table(run.results, run.judge) for run in runs if run.results},
        {run.name: frontier.points_table(run.frontier.cases) for run in runs if run.frontier},
        {run.name: sweep_table(run.sweep) for run in runs if run.sweep},
        {run.name: preview_table(run.preview) for run in runs if run.preview},
        {run.name: judge_table(run.judge) for run in runs if run.judge},
        {run.name: agreement_table(run.agreement) for run in runs if run.agreement},
        {run.name: steer_table(run.steer) for run in runs if run.steer},
        {run.name: training_table(run.training) for run in runs if run.training},
    ):
        if any(tables.values()):
            return stack(tables) if len(runs) > 1 else tables[runs[0].name]
    return Table("Results", [], [])


def _method_row(results: Results, method: str, values: dict[str, Value]) -> Row:
    return Row(
        {**values, "method": method},
        collapsed=collapsed(results.methods[method], results.base_metrics(method)),
        group=names.split_method(method)[1],
    )


def _reward_differences(results: Results, method: str) -> dict[str, Value]:
    return {
        _VERSUS_BASE.key: results.from_base(method).get("reward"),
        _VERSUS_UNSHAPED.key: results.difference(method, names.unshaped(method)).get("reward"),
    }


def _base_notes(results: Results) -> list[str]:
    sampling = [method for method, base in results.bases.items() if base != BASE]
    note = f"Base is greedy, so those that sample are set against {names.SAMPLED_BASE}: {', '.join(sampling)}."
    return [note] if sampling else []


def _setting_columns(points: list[Point]) -> list[Column]:
    settings = names.order_settings(setting for point in points for setting in point.settings)
    short = {"bound": "B", "sharpness": "α", "candidates": "M", "samples": "M"}
    return [Column(setting, short.get(setting, names.title(setting)), label=True) for setting in settings]


def _on_prompts(grid: Grid) -> str:
    return "" if grid.n is None else f" on {grid.n:,} prompt{'' if grid.n == 1 else 's'}"
