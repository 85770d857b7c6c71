"""A table as Markdown, CSV and LaTeX. In each, text stays text."""

import csv
import io
import re
from dataclasses import replace

from srs_lightning.reporting.render.table import AT_MOST, UNCLEAR, WORSE, Cell, Table, Value
from srs_lightning.results.intervals import Interval, OverSeeds, UpperBound
from srs_lightning.results.text import escape_markdown, one_line

_PAGE_WIDTH, _ROWS_PER_PAGE = 100, 40  # in characters and in lines of small type, with room for a caption
_LATEX = str.maketrans(
    {
        **{character: f"\\{character}" for character in "&%$#_{}"},
        # After the \\ that ends a row, a bare [ or * would be read as its argument.
        **{character: f"{{{character}}}" for character in "[]*`"},
        "\\": r"\textbackslash{}",
        "~": r"\textasciitilde{}",
        "^": r"\textasciicircum{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
        "–": "--",
        "α": r"$\alpha$",
        "±": r"$\pm$",
        AT_MOST: r"$\le$",
        UNCLEAR: r"$^\dagger$",
        WORSE: r"$^\ddagger$",
    }
)


def to_markdown(table: Table) -> str:
    if not table:
        return ""
    rows = [
        [escape_markdown(column.title) for column in table.columns],
        [":--" if table.is_text(column) else "--:" for column in table.columns],
        *([_markdown_cell(cell) for cell in row] for row in table.cells()),
    ]
    lines = [f"| {' | '.join(row)} |" for row in rows]
    return "\n".join([*lines, "", *map(escape_markdown, table.footnotes())]).rstrip() + "\n"


def to_csv(table: Table) -> str:
    """Numbers in full precision, with `_low` and `_high` columns after each mean, and `_std` over seeds."""
    columns: dict[str, list[Value]] = {}
    for column in table.columns:
        values = [row.values.get(column.key) for row in table.rows]
        columns[column.key] = [value.mean if isinstance(value, Interval) else value for value in values]
        if any(isinstance(value, Interval) for value in values):
            bounds = [value.bounds if isinstance(value, Interval) else None for value in values]
            columns[f"{column.key}_low"] = [pair[0] if pair else None for pair in bounds]
            columns[f"{column.key}_high"] = [pair[1] if pair else None for pair in bounds]
        if any(bounded := [isinstance(value, UpperBound) for value in values]):
            columns[f"{column.key}_is_bound"] = [int(flag) for flag in bounded]
        if any(isinstance(value, OverSeeds) for value in values):
            columns[f"{column.key}_std"] = [value.std if isinstance(value, OverSeeds) else None for value in values]
    if "diversity" in columns or any(row.faults for row in table.rows):
        columns["answers_worse"] = [int(bool(row.faults)) for row in table.rows]
    buffer = io.StringIO()
    rows = [list(columns), *zip(*columns.values(), strict=True)]
    csv.writer(buffer, lineterminator="\n").writerows([_csv_value(value) for value in row] for row in rows)
    return buffer.getvalue()


def to_latex(table: Table) -> str:
    """A wide table is set as several, one above the other, and what is too long for a page goes on in another float."""
    floats = []
    for start in range(0, len(table.rows), _ROWS_PER_PAGE):
        page = replace(table, rows=table.rows[start : start + _ROWS_PER_PAGE])
        parts = page.split(_PAGE_WIDTH, _latex_width)
        per_float = max(1, _ROWS_PER_PAGE // (len(page.rows) + 2))
        floats += [parts[index : index + per_float] for index in range(0, len(parts), per_float)]
    lines = [r"% Needs \usepackage{booktabs,graphicx}"] if floats else []
    for index, parts in enumerate(floats):
        notes = dict.fromkeys(note for part in parts for note in part.footnotes())
        caption = " ".join([f"{one_line(table.title)}{', continued' if index else ''}.", *notes])
        lines += [r"\begin{table*}", r"\centering", rf"\caption{{{caption.translate(_LATEX)}}}", r"\footnotesize"]
        lines += [r"\setlength{\tabcolsep}{4pt}", *map(_latex_tabular, parts), r"\end{table*}"]
    return "".join(f"{line}\n" for line in lines)


def _latex_tabular(table: Table) -> str:
    body = []
    for index, row in enumerate(table.cells()):
        if table.starts_group(index):
            body.append(r"\addlinespace[2pt]")
        body.append(" & ".join(map(_latex_cell, row)) + r" \\")
    lines = [
        r"\par\medskip\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
        rf"\begin{{tabular}}{{{'l' * len(table.columns)}}}",
        r"\toprule",
        " & ".join(column.title.translate(_LATEX) for column in table.columns) + r" \\",
        r"\midrule",
        *body,
        r"\bottomrule",
        r"\end{tabular}}",
    ]
    return "\n".join(lines)


def _latex_width(cell: Cell) -> float:
    """A cell's width in characters. Its interval is a subscript, in smaller type."""
    return len(cell.text + cell.spread + cell.mark) + 0.7 * len(cell.interval)


def _markdown_cell(cell: Cell) -> str:
    text = escape_markdown(cell.text)
    return str(replace(cell, text=f"**{text}**" if cell.bold else text))


def _csv_value(value: Value) -> Value:
    if not isinstance(value, str):
        return value
    # A spreadsheet runs a cell that starts like a formula, and in many locales it also starts a cell at ";".
    return re.sub(r"""(^|;)(?=[\s"]*[=+\-@])""", r"\1'", one_line(value))


def _latex_cell(cell: Cell) -> str:
    mark = cell.mark.translate(_LATEX)
    if not re.fullmatch(r"[+-]?\d+\.\d+", cell.text):
        return cell.text.translate(_LATEX) + mark
    mean = rf"\mathbf{{{cell.text}}}" if cell.bold else cell.text
    spread = cell.spread.replace("± ", r"{\pm}")
    interval = f"_{{{cell.interval.replace('+', '{+}').replace('-', '{-}')}}}" if cell.interval else ""
    return f"${mean}{spread}{interval}${mark}"
