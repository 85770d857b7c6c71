"""The table that `srs report` exports, of one run or several."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from srs_lightning.errors import SRSError
from srs_lightning.reporting.render.table import Table, stack
from srs_lightning.reporting.sections import frontier, seeds, steer, tables
from srs_lightning.results.run_folder import Run

# The main table is the first of these that any run has.
_TABLE_MAKERS: list[Callable[[Run], Table | None]] = [
    lambda run: tables.summary_table(run.results, run.judge) if run.results else None,
    lambda run: frontier.points_table(run.frontier.cases) if run.frontier else None,
    lambda run: tables.sweep_table(run.sweep) if run.sweep else None,
    lambda run: tables.preview_table(run.preview) if run.preview else None,
    lambda run: tables.judge_table(run.judge) if run.judge else None,
    lambda run: tables.agreement_table(run.agreement) if run.agreement else None,
    lambda run: steer.heads_table(run.steer) if run.steer else None,
    lambda run: tables.training_table(run.training.curves) if run.training else None,
]


def main_table(runs: Sequence[Run], methods: Sequence[str] = (), columns: Sequence[str] = ()) -> Table:
    """The results, or the nearest thing to them that the runs have. Runs that differ only in their seed share rows.

    `methods` and `columns` choose what is shown, and in which order.
    """
    make = next((make for make in _TABLE_MAKERS if any(map(make, runs))), lambda run: None)
    by_run = {run.name: table for run in runs if (table := make(run))}
    groups, notes = seeds.group_by_seed([run for run in runs if run.name in by_run])
    by_group = {}
    for first, *others in groups:
        name = f"{first.name} and {len(others)} more" if others else first.name
        by_group[name] = seeds.pooled([by_run[run.name] for run in (first, *others)])
    table = stack(by_group) if len(by_group) > 1 else next(iter(by_group.values()), Table("Results", [], []))
    table.notes += notes

    keys = [column.key for column in table.columns]
    _require_known("column", columns, keys)
    if make is _TABLE_MAKERS[0]:
        keys = [key for key in keys if key not in tables.ON_REQUEST]
    chosen = (_only_methods(table, methods) if methods else table).only(columns or keys)
    if table and not chosen:
        raise SRSError(f"nothing was measured for {', '.join(methods)} in the columns {', '.join(columns)}")
    return chosen


def _only_methods(table: Table, methods: Sequence[str]) -> Table:
    key = next((column.key for column in table.columns if column.key in ("method", "head", "shaper")), "")
    _require_known("method", methods, [str(row.values[key]) for row in table.rows if key])
    runs = [row.values.get("run") for row in table.rows]
    rows = [row for row in table.rows if row.values[key] in methods]
    rows.sort(key=lambda row: (runs.index(row.values.get("run")), methods.index(str(row.values[key]))))
    return replace(table, rows=rows)


def _require_known(kind: str, wanted: Sequence[str], known: Sequence[str]) -> None:
    if unknown := [name for name in wanted if name not in known]:
        raise SRSError(f"the table has no {kind} {unknown[0]!r}. It has: {', '.join(dict.fromkeys(known)) or 'none'}")
