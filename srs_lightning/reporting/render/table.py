"""A table of text, numbers and intervals, and how its cells read in every format."""

import math
import statistics
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace

from srs_lightning.reporting.sections.findings import COLLAPSE_RULE
from srs_lightning.results import names
from srs_lightning.results.intervals import Interval, UpperBound
from srs_lightning.results.schema import Metrics
from srs_lightning.results.text import one_line

UNCLEAR = "†"
WORSE = "‡"
AT_MOST = "≤"

_DECIMALS = {
    "correct": 3,
    "diversity": 3,
    "coherence": 3,
    "kl": 2,
    "nll": 2,
    "deviation": 3,
    "loops": 3,
    "length": 1,
    "win_tie": 3,
}

Value = str | int | float | Interval | None


@dataclass(frozen=True)
class Column:
    key: str
    title: str
    label: bool = False  # names its row, so it is repeated where a table is split
    difference: bool = False
    decimals: int | None = None  # None: as many as the widths of the intervals call for


METHOD = Column("method", "Method", label=True)
COSTS = [
    Column("relative_policy_tokens", "Policy tokens", decimals=2),
    Column("relative_reward_tokens", "Reward model tokens", decimals=2),
    Column("relative_seconds", "Time", decimals=2),
]


@dataclass(frozen=True)
class Row:
    values: dict[str, Value]
    bold: frozenset[str] = frozenset()
    collapsed: bool = False
    group: str = ""
    faults: Sequence[str] = ()

    @property
    def is_worse(self) -> bool:
        return self.collapsed or bool(self.faults)


@dataclass(frozen=True)
class Cell:
    text: str
    bounds: tuple[str, str] | None = None
    mark: str = ""
    bold: bool = False

    @property
    def interval(self) -> str:
        return "[{}, {}]".format(*self.bounds) if self.bounds else ""

    def __str__(self) -> str:
        return f"{self.text} {self.interval}".rstrip() + self.mark


@dataclass
class Table:
    title: str
    columns: list[Column]
    rows: list[Row]
    notes: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.columns = [
            replace(column, title=one_line(column.title))
            for column in self.columns
            if any(row.values.get(column.key) is not None for row in self.rows)
        ]

    def __bool__(self) -> bool:
        return bool(self.rows)

    def is_text(self, column: Column) -> bool:
        return any(isinstance(row.values.get(column.key), str) for row in self.rows)

    def starts_group(self, index: int) -> bool:
        return index > 0 and self.rows[index].group != self.rows[index - 1].group

    def cells(self) -> list[list[Cell]]:
        decimals = [self._decimals(column) for column in self.columns]
        return [[_cell(row, *pair) for pair in zip(self.columns, decimals, strict=True)] for row in self.rows]

    def footnotes(self) -> list[str]:
        """The table's own notes, then one for each mark that it uses."""
        cells = [cell for row in self.cells() for cell in row]
        marks = {cell.mark for cell in cells}
        has_bound = any(cell.text.startswith(AT_MOST) for cell in cells)
        legend = {
            "Bold: the interval lies above that of every other method in the run.": any(cell.bold for cell in cells),
            f"{UNCLEAR} Cannot be told from zero: the interval includes it, or there is none.": UNCLEAR in marks,
            f"{WORSE} The answers are worse than base's: a check failed, or {COLLAPSE_RULE}.": WORSE in marks,
            f"{AT_MOST} An upper bound: choosing the best of N spends at most log N - (N - 1)/N nats.": has_bound,
        }
        return [one_line(note) for note in self.notes] + [note for note, used in legend.items() if used]

    def _decimals(self, column: Column) -> int:
        if column.decimals is not None:
            return column.decimals
        # A reward has no fixed scale, so show two digits of the typical interval's width.
        bounds = [value.bounds for row in self.rows if isinstance(value := row.values.get(column.key), Interval)]
        widths = [high - low for low, high in filter(None, bounds) if high > low]
        return min(max(1 - math.floor(math.log10(statistics.median(widths))), 2), 6) if widths else 2


def metric_columns(entries: Iterable[Metrics]) -> list[Column]:
    metrics = names.order_metrics(metric for entry in entries for metric in entry)
    return [Column(metric, names.title(metric), decimals=_DECIMALS.get(metric)) for metric in metrics]


def stack(tables: dict[str, Table]) -> Table:
    """One table from the same table of several runs, with a first column that names the run."""
    columns = [Column("run", "Run", label=True)]
    for table in tables.values():
        place = 0
        for column in table.columns:
            if column not in columns:
                columns.insert(place + 1, column)
            place = columns.index(column)
    rows = [replace(row, values={**row.values, "run": run}, group=run) for run in tables for row in tables[run].rows]
    notes = dict.fromkeys(note for table in tables.values() for note in table.notes)
    return Table(next(iter(tables.values())).title, columns, rows, list(notes))


def _cell(row: Row, column: Column, decimals: int) -> Cell:
    value = row.values.get(column.key)
    if value is None:
        return Cell("–")
    if isinstance(value, str):
        return Cell(one_line(value), mark=WORSE if row.is_worse and column.key == "method" else "")
    if not isinstance(value, Interval):
        return Cell(f"{value:,}" if isinstance(value, int) else f"{value:g}")
    form = f"{'+' if column.difference else ''}.{decimals}f"
    if isinstance(value, UpperBound):
        return Cell(AT_MOST + format(value.mean, form))
    return Cell(
        format(value.mean, form),
        (format(value.bounds[0], form), format(value.bounds[1], form)) if value.bounds else None,
        mark=UNCLEAR if column.difference and not value.excludes(0) else "",
        bold=column.key in row.bold,
    )
