"""The table that `srs report` exports, of one run or several."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from srs_lightning.errors import SRSError
from srs_lightning.reporting.render.table import Table, stack
from srs_lightning.reporting.sections import frontier, seeds, steer, tables
from srs_lightning.results.run_folder import Run

# The first of these that any run has.
_KINDS: list[Callable[[Run], Table | None]] = [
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
    kind = next((kind for kind in _KINDS if any(map(kind, runs))), lambda run: None)
    own = {run.name: table for run in runs if (table := kind(run))}
    by_name = {}
    for first, *others in seeds.group_by_seed([run for run in runs if run.name in own]):
        name = f"{first.name} and {len(others)} more" if others else first.name
        by_name[name] = seeds.pooled([own[run.name] for run in (first, *others)])
    if len(by_name) > 1:
        table = stack(by_name)
        table.notes += seeds.why_apart(runs)
    else:
        table = next(iter(by_name.values()), Table("Results", [], []))

    keys = [column.key for column in table.columns]
    _require_known("column", columns, keys)
    if kind is _KINDS[0]:
        keys = [key for key in keys if key not in tables.ON_REQUEST]
    chosen = (_only_methods(table, methods) if methods else table).only(columns or keys)
    if table and not chosen:
        raise SRSError(f"nothing was measured for {', '.join(methods)} in the columns {', '.join(columns)}")
    return chosen


def _only_methods(table: Table, methods: Sequence[str]) -> Table:
    key = next((column.key for column in table.columns if column.key in ("method", "head", "shaper")), "")
    _require_known("method", methods, [str(row.values[key]) for row in table.rows if key])
    rows = [
        row
        for run in dict.fromkeys(row.values.get("run") for row in table.rows)
        for method in dict.fromkeys(methods)
        for row in table.rows
        if (row.values.get("run"), row.values[key]) == (run, method)
    ]
    return replace(table, rows=rows)


def _require_known(kind: str, wanted: Sequence[str], known: Sequence[str]) -> None:
    if unknown := [name for name in wanted if name not in known]:
        raise SRSError(f"the table has no {kind} {unknown[0]!r}. It has: {', '.join(dict.fromkeys(known)) or 'none'}")
