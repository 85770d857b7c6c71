"""A table of text, numbers and intervals, and how its cells read in every format."""

import math
import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

from rich.cells import cell_len

from srs_lightning.results.intervals import Interval, OverSeeds, UpperBound
from srs_lightning.results.text import one_line

UNCLEAR = "†"
WORSE = "‡"
AT_MOST = "≤"
GAP = 2  # characters between two columns

Value = str | int | float | Interval | None


@dataclass(frozen=True)
class Column:
    """One column of a table.

    Attributes:
        key: Finds its value in a row, and is its name in the CSV file and for `srs report --columns`.
        label: Whether it names its row, so that it is repeated where a table is split.
        difference: Whether its values get a sign, and a mark where they cannot be told from zero.
        decimals: None gives as many as the widths of the intervals call for.
    """

    key: str
    title: str
    label: bool = False
    difference: bool = False
    decimals: int | None = None
    more_is_better: bool = False
    note: str = ""


METHOD = Column("method", "Method", label=True)


@dataclass(frozen=True)
class Row:
    """`faults` are the checks that it fails. A rule is drawn between rows of different `group`."""

    values: dict[str, Value]
    bold: frozenset[str] = frozenset()
    group: str = ""
    faults: Sequence[str] = ()


@dataclass(frozen=True)
class Cell:
    text: str
    interval: str = ""
    spread: str = ""  # the standard deviation between seeds
    mark: str = ""
    bold: bool = False

    def __str__(self) -> str:
        return " ".join(filter(None, [self.text, self.spread, self.interval])) + self.mark


@dataclass
class Table:
    """A column in which no row has a value is left out."""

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
        """A note for each kind of number and mark that the table shows, with its own notes and those of its columns."""
        cells = [cell for row in self.cells() for cell in row]
        marks = {cell.mark for cell in cells}
        has_bound = any(cell.text.startswith(AT_MOST) for cell in cells)
        notes = {
            "Means with 95% intervals.": any(cell.interval for cell in cells),
            **dict.fromkeys([*self.notes, *(column.note for column in self.columns if column.note)], True),
            "Bold: the interval lies above that of every other method in the run.": any(cell.bold for cell in cells),
            f"{UNCLEAR} Cannot be told from zero: the interval includes it, or there is none.": UNCLEAR in marks,
            f"{WORSE} The answers are worse than base's: a check failed.": WORSE in marks,
            f"{AT_MOST} An upper bound. For the best of N, it is log N - (N - 1)/N nats.": has_bound,
        }
        return [one_line(note) for note, applies in notes.items() if applies]

    def only(self, keys: Sequence[str], title: str | None = None) -> "Table":
        """The labels and these columns, in this order, without the rows that have no value in them."""
        others = {column.key: column for column in self.columns if not column.label}
        columns = [column for column in self.columns if column.label]
        columns += [others[key] for key in dict.fromkeys(keys) if key in others]
        rows = [row for row in self.rows if any(row.values.get(key) is not None for key in keys)]
        return Table(title or self.title, columns, rows, self.notes)

    def split(self, width: float, measure: Callable[[Cell], float] = lambda cell: cell_len(str(cell))) -> list["Table"]:
        """Tables of as many columns as fit `width`, each with the labels and at least one more column."""
        widths = {
            column: GAP + max(cell_len(column.title), *map(measure, cells))
            for column, cells in zip(self.columns, zip(*self.cells(), strict=True), strict=True)
        }
        labels = [column for column in self.columns if column.label]
        parts = [list(labels)]
        for column in (column for column in self.columns if not column.label):
            if parts[-1] != labels and sum(widths[member] for member in [*parts[-1], column]) - GAP > width:
                parts.append(list(labels))
            parts[-1].append(column)
        return [replace(self, columns=columns) for columns in parts]

    def with_winners(self) -> "Table":
        """Make a value bold if its interval lies above all others in its column, and its row fails no check."""
        winners = {column.key: self._winner(column) for column in self.columns if column.more_is_better}
        rows = [replace(row, bold=frozenset(key for key in winners if winners[key] is row)) for row in self.rows]
        return replace(self, rows=rows)

    def _winner(self, column: Column) -> Row | None:
        values = [(value, row) for row in self.rows if isinstance(value := row.values.get(column.key), Interval)]
        bounded = [(value.bounds, row) for value, row in values if value.bounds]
        if len(bounded) < max(2, len(values)):
            return None
        *others, ((low, _), best) = sorted(bounded, key=lambda pair: pair[0])
        return best if not best.faults and all(high < low for (_, high), _ in others) else None

    def _decimals(self, column: Column) -> int:
        if column.decimals is not None:
            return column.decimals
        # A reward has no fixed scale, so show two digits of the typical interval's width.
        bounds = [value.bounds for row in self.rows if isinstance(value := row.values.get(column.key), Interval)]
        widths = [high - low for low, high in filter(None, bounds) if high > low]
        return min(max(1 - math.floor(math.log10(statistics.median(widths))), 2), 6) if widths else 2


def stack(tables: dict[str, Table]) -> Table:
    """One table from the same table of several runs, with a first column that names the run."""
    columns = {column.key: column for table in tables.values() for column in table.columns}
    rows = [replace(row, values={**row.values, "run": run}, group=run) for run in tables for row in tables[run].rows]
    notes = [note for table in tables.values() for note in table.notes]
    return Table(next(iter(tables.values())).title, [Column("run", "Run", label=True), *columns.values()], rows, notes)


def _cell(row: Row, column: Column, decimals: int) -> Cell:
    value = row.values.get(column.key)
    if value is None:
        return Cell("–")
    if isinstance(value, str):
        return Cell(one_line(value), mark=WORSE if row.faults and column == METHOD else "")
    if not isinstance(value, Interval):
        plain = "," if isinstance(value, int) else "g"
        return Cell(format(value, plain if column.decimals is None else f".{decimals}f"))
    spec = f"{'+' if column.difference else ''}.{decimals}f"
    if isinstance(value, UpperBound):
        return Cell(value.format(spec))
    return Cell(
        format(value.mean, spec),
        interval=f"[{value.low:{spec}}, {value.high:{spec}}]" if value.bounds else "",
        spread=f"± {value.std:.{decimals}f}" if isinstance(value, OverSeeds) else "",
        mark=UNCLEAR if column.difference and not value.excludes(0) else "",
        bold=column.key in row.bold,
    )
