"""A run's tables and responses as text for a terminal or a pipe."""

import textwrap
from collections.abc import Iterator, Sequence
from os.path import commonprefix
from pathlib import Path

from rich.console import Console
from rich.text import Text

from srs_lightning.reporting.render.table import GAP, Cell, Table
from srs_lightning.reporting.sections import advice, findings, frontier, steer, tables
from srs_lightning.reporting.sections.responses import sample_responses
from srs_lightning.results import schema
from srs_lightning.results.names import BASE
from srs_lightning.results.run_folder import has_file, read_file
from srs_lightning.results.text import one_line

_BEST_POINTS = 5


def print_results(run: Path) -> None:
    results = read_file(run, schema.Results)
    parts, featured = tables.parts(results), advice.featured_methods(results)
    print_table(*(parts[title] for title in ("Results", "Paired differences", "Cost", "Against Best-of-N")))
    if featured and (changed := tables.changes_tables(featured[0], results.all_changes[featured[0]])):
        print_table(*changed)
    for method in featured:
        _print_remarks(one_line(method), [results.all_changes[method].summary()])
    _print_remarks("In short", advice.headline(results))
    _print_remarks("Warning", findings.results_warnings(results))
    _print_remarks("Note", results.notes)
    if has_file(run, schema.Verdicts):
        print_judge(run)


def print_judge(run: Path) -> None:
    judge = read_file(run, schema.Verdicts)
    print_table(tables.judge_table(judge))
    _print_remarks("Warning", findings.judge_warnings(judge))


def print_sweep(folder: Path) -> None:
    sweep = read_file(folder, schema.Sweep)
    best = [point for method in sweep.methods for point in sweep.ranked(method)[:_BEST_POINTS]]
    print_table(tables.sweep_table(sweep.model_copy(update={"points": best})))
    if len(best) < len(sweep.points):
        _print_remarks(
            "Note", [f"Each method's best {_BEST_POINTS} are shown. sweep.json has all {len(sweep.points)}."]
        )
    _print_remarks("Warning", findings.sweep_warnings(sweep))


def print_frontier(folder: Path) -> None:
    found = read_file(folder, schema.Frontier)
    print_table(frontier.highest_points_table(found.cases), frontier.matched_table(found.cases))
    _print_remarks("Note", [*found.notes, *(f"{case.name}: {note}" for case in found.cases for note in case.notes)])
    for case in found.cases:
        _print_remarks(one_line(case.name), advice.what_to_pick(case))


def print_training(folder: Path) -> None:
    """The Q heads and the Steer heads, whichever the folder has."""
    has_steer = has_file(folder, schema.SteerFits)
    if not has_steer or has_file(folder, schema.Training):
        training = read_file(folder, schema.Training).curves
        print_table(tables.training_table(training))
        _print_remarks("Warning", findings.training_warnings(training))
    if has_steer:
        fits = read_file(folder, schema.SteerFits)
        print_table(*steer.training_tables(fits), steer.heads_table(fits))
        for name, fit in fits.heads.items():
            if changes := fit.validation.changes:
                print_table(*tables.changes_tables(name, changes))
                _print_remarks(one_line(name), [changes.summary()])
        _print_remarks("Warning", steer.warnings(fits))


def print_responses(run: Path, methods: Sequence[str], count: int) -> None:
    """`count` prompts, each with two lines of every method's response."""
    console = Console()
    room = max(2 * console.width - 30, 40)  # two lines, after the label
    for rows in sample_responses(Path(run), methods, count):
        console.print()
        _print_wrapped(console, f"Prompt: {_shortened(one_line(rows[methods[0]]['prompt']), room // 2)}", "bold")
        texts = [one_line(row["response"]) for row in rows.values()]
        # Steering often leaves the beginning as it was, so the texts are shown from a little before they differ.
        shared = commonprefix(texts) if len(set(texts)) > 1 else ""  # noqa: RUF071 (these are no paths)
        start = shared.rfind(" ", 0, len(shared) - room // 4) + 1 if len(shared) > room // 2 else 0
        for method, text in zip(methods, texts, strict=True):
            is_repeat = method != methods[0] and text == texts[0]
            shown = "(the same)" if is_repeat else _shortened("... " * bool(start) + text[start:], room)
            _print_wrapped(console, f"{one_line(method)}: {shown or '(empty)'}")


def print_before_and_after(run: Path, method: str) -> None:
    """Three prompts with the responses of base and of one method, what changed, and the warnings, in a few lines."""
    print_responses(run, [BASE, method], 3)
    changes = read_file(run, schema.Results).all_changes[method]
    _print_remarks("In short", [changes.summary()])
    fits = read_file(run, schema.SteerFits) if has_file(run, schema.SteerFits) else schema.SteerFits()
    _print_remarks("Warning", [*changes.warnings(), *steer.warnings(fits, is_tested=True)])


def _shortened(text: str, limit: int) -> str:
    return text if len(text) <= limit else f"{text[:limit]} ..."


def print_preview(folder: Path) -> None:
    print_table(tables.preview_table(read_file(folder, schema.Preview)))


def print_agreement(folder: Path) -> None:
    print_table(tables.agreement_table(read_file(folder, schema.Agreement)))


def print_table(*shown: Table) -> None:
    console = Console()
    shown = tuple(filter(None, shown))
    if not shown:
        _print_wrapped(console, "Nothing was measured.")
    said: set[str] = set()
    for table in shown:
        console.print()
        _print_wrapped(console, one_line(table.title), "bold")
        blocks = [list(_lines(console, part)) for part in table.split(console.width)]
        if any(line.cell_len > console.width for block in blocks for line in block):
            blocks = [_row_as_lines(console, table, row) for row in table.cells()]  # so that no cell is cut
        console.print(Text("\n\n").join(map(Text("\n").join, blocks)), soft_wrap=True)
        for note in table.footnotes():
            if note not in said and (console.is_terminal or not note.startswith("Bold")):  # a pipe shows no bold
                _print_wrapped(console, note, "dim")
            said.add(note)


def _lines(console: Console, table: Table) -> Iterator[Text]:
    """The titles, a rule and the rows. Means are aligned on their right, whatever follows them."""
    columns = []
    for column, cells in zip(table.columns, zip(*table.cells(), strict=True), strict=True):
        mean_width = 0 if table.is_text(column) else max(len(cell.text) for cell in cells)
        lines = [_text(console, column.title, "bold")]
        for cell in cells:
            lines.append(_text(console, " " * (mean_width - len(cell.text)) + str(cell), "bold" if cell.bold else ""))
        width = max(line.cell_len for line in lines)
        lines.insert(1, Text("-" * width, "dim"))
        for line in lines:
            line.pad_right(width - line.cell_len)
        columns.append(lines)
    for parts in zip(*columns, strict=True):
        line = Text(" " * GAP).join(parts)
        line.rstrip()
        yield line


def _row_as_lines(console: Console, table: Table, row: list[Cell]) -> list[Text]:
    pairs = zip(table.columns, row, strict=True)
    return [_text(console, f"{column.title}: {cell}", "bold" if cell.bold else "") for column, cell in pairs]


def _print_remarks(kind: str, remarks: list[str]) -> None:
    console = Console()
    if remarks:
        console.print()
    for remark in remarks:
        _print_wrapped(console, f"{kind}: {one_line(remark)}", "yellow" if kind == "Warning" else "")


def _print_wrapped(console: Console, text: str, style: str = "") -> None:
    lines = textwrap.wrap(text, console.width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False)
    console.print(_text(console, "\n".join(lines), style), soft_wrap=True)


def _text(console: Console, text: str, style: str = "") -> Text:
    """Text that rich reads no markup in, and that the output's encoding can hold."""
    if not console.encoding.startswith("utf"):
        text = text.translate(
            str.maketrans({"†": "~", "‡": "!", "–": "-", "α": "alpha", "ρ": "rho", "≤": "<=", "×": "x", "±": "+-"})
        )
    return Text(text.encode(console.encoding, "replace").decode(console.encoding), style)
