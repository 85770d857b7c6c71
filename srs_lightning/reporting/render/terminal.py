"""A run's tables and responses as text for a terminal or a pipe."""

import textwrap
from collections.abc import Sequence
from os.path import commonprefix
from pathlib import Path

import rich.table
from rich.box import Box
from rich.console import Console
from rich.text import Text

from srs_lightning.reporting.render.table import GAP, Table
from srs_lightning.reporting.sections import advice, frontier, steer, tables, warnings
from srs_lightning.results import schema
from srs_lightning.results.names import BASE
from srs_lightning.results.run_folder import has_file, read_file, sample_responses
from srs_lightning.results.text import one_line
from srs_lightning.results.wording import change_summary, change_warnings

_BEST_POINTS = 5
_RULE_UNDER_HEADINGS = Box("    \n    \n -  \n    \n    \n    \n    \n    \n", ascii=True)
_AS_ASCII = str.maketrans({"†": "~", "‡": "!", "–": "-", "α": "alpha", "≤": "<=", "×": "x", "±": "+-"})


def print_results(folder: Path) -> None:
    results = read_file(folder, schema.Results)
    by_topic, featured = tables.summary_by_topic(results), advice.featured_methods(results)
    shown = [by_topic[title] for title in ("Results", "Paired differences", "Cost", "Against Best-of-N")]
    if featured:
        shown += tables.before_and_after_tables(featured[0], results.all_changes[featured[0]])
    print_table(*shown)
    for method in featured:
        _print_remarks(method, [change_summary(results.all_changes[method])])
    _print_remarks("In short", advice.headline(results))
    _print_remarks("Warning", warnings.results_warnings(results))
    _print_remarks("Note", results.notes)
    if has_file(folder, schema.Verdicts):
        print_judge(folder)


def print_judge(folder: Path) -> None:
    judge = read_file(folder, schema.Verdicts)
    print_table(tables.judge_table(judge))
    _print_remarks("Warning", warnings.judge_warnings(judge))


def print_sweep(folder: Path) -> None:
    sweep = read_file(folder, schema.Sweep)
    best = [point for method in sweep.methods for point in sweep.ranked(method)[:_BEST_POINTS]]
    print_table(tables.sweep_table(sweep.model_copy(update={"points": best})))
    if len(best) < (total := len(sweep.points)):
        _print_remarks("Note", [f"Each method's best {_BEST_POINTS} are shown. sweep.json has all {total}."])
    _print_remarks("Warning", warnings.sweep_warnings(sweep))


def print_preview(folder: Path) -> None:
    print_table(tables.preview_table(read_file(folder, schema.Preview)))


def print_agreement(folder: Path) -> None:
    print_table(tables.agreement_table(read_file(folder, schema.Agreement)))


def print_frontier(folder: Path) -> None:
    content = read_file(folder, schema.Frontier)
    print_table(frontier.highest_points_table(content.cases), frontier.matched_table(content.cases))
    _print_remarks("Note", content.notes + [f"{case.name}: {note}" for case in content.cases for note in case.notes])
    for case in content.cases:
        _print_remarks(case.name, advice.what_to_pick(case))


def print_training(folder: Path) -> None:
    """Show the Q heads and the Steer heads, whichever the folder has."""
    has_steer = has_file(folder, schema.SteerFits)
    if not has_steer or has_file(folder, schema.Training):
        curves = read_file(folder, schema.Training).curves
        print_table(tables.training_table(curves))
        _print_remarks("Warning", warnings.training_warnings(curves))
    if has_steer:
        fits = read_file(folder, schema.SteerFits)
        print_table(*steer.training_tables(fits), steer.heads_table(fits))
        for name, fit in fits.heads.items():
            if changes := fit.validation.changes:
                print_table(*tables.before_and_after_tables(name, changes))
                _print_remarks(name, [change_summary(changes)])
        _print_remarks("Warning", warnings.steer_warnings(fits))


def print_before_and_after(folder: Path, method: str) -> None:
    """Show three prompts with the responses of base and of one method, then what changed and the warnings."""
    print_responses(folder, [BASE, method], 3)
    changes = read_file(folder, schema.Results).all_changes[method]
    _print_remarks("In short", [change_summary(changes)])
    fits = read_file(folder, schema.SteerFits) if has_file(folder, schema.SteerFits) else schema.SteerFits()
    _print_remarks("Warning", change_warnings(changes) + warnings.steer_warnings(fits, is_tested=True))


def print_responses(folder: Path, methods: Sequence[str], count: int) -> None:
    """Show `count` prompts, each with two lines of every method's response."""
    console = Console()
    room = max(2 * console.width - 30, 40)  # the characters in two lines, after the method's name
    for rows in sample_responses(folder, methods, count):
        console.print()
        _print_wrapped(console, f"Prompt: {_shortened(one_line(rows[methods[0]]['prompt']), room // 2)}", "bold")
        texts = [one_line(row["response"]) for row in rows.values()]
        # Steering often leaves the beginning as it was, so the texts are shown from a little before they differ.
        shared = commonprefix(texts) if len(set(texts)) > 1 else ""  # noqa: RUF071 (these are no paths)
        start = shared.rfind(" ", 0, len(shared) - room // 4) + 1 if len(shared) > room // 2 else 0
        for method, text in zip(methods, texts, strict=True):
            is_repeat = method != methods[0] and text == texts[0]
            shown = "(the same)" if is_repeat else _shortened(f"... {text[start:]}" if start else text, room)
            _print_wrapped(console, f"{method}: {shown or '(empty)'}")


def print_table(*shown: Table) -> None:
    """Show each table that has rows, in parts if it is too wide, and each footnote once."""
    console, printed_notes = Console(), set()
    if not any(shown):
        _print_wrapped(console, "Nothing was measured.")
    for table in filter(None, shown):
        console.print()
        _print_wrapped(console, table.title, "bold")
        for index, part in enumerate(table.split(console.width)):
            if index:
                console.print()
            _print_grid(console, part)
        for note in table.footnotes():
            if note not in printed_notes and (console.is_terminal or not note.startswith("Bold")):  # a pipe has no bold
                _print_wrapped(console, note, "dim")
            printed_notes.add(note)


def _print_grid(console: Console, table: Table) -> None:
    """Means are aligned on their right, whatever follows them. A cell that does not fit wraps, and is never cut."""
    grid = rich.table.Table(box=_RULE_UNDER_HEADINGS, show_edge=False, pad_edge=False, padding=(0, GAP - 1, 0, 0))
    columns = []
    for column, cells in zip(table.columns, zip(*table.cells(), strict=True), strict=True):
        grid.add_column(_text(console, column.title), overflow="fold")
        mean_width = 0 if table.is_text(column) else max(len(cell.text) for cell in cells)
        aligned = [(" " * (mean_width - len(cell.text)) + str(cell), "bold" if cell.bold else "") for cell in cells]
        columns.append([_text(console, text, style) for text, style in aligned])
    for row in zip(*columns, strict=True):
        grid.add_row(*row)
    with console.capture() as capture:
        console.print(grid)
    for line in Text.from_ansi(capture.get().rstrip("\n")).split():
        line.rstrip()  # rich pads the last column too
        console.print(line, soft_wrap=True)


def _print_remarks(kind: str, remarks: list[str]) -> None:
    console = Console()
    if remarks:
        console.print()
    for remark in remarks:
        _print_wrapped(console, f"{kind}: {remark}", "yellow" if kind == "Warning" else "")


def _print_wrapped(console: Console, text: str, style: str = "") -> None:
    wrapper = textwrap.TextWrapper(
        console.width, subsequent_indent="  ", break_long_words=False, break_on_hyphens=False
    )
    console.print(_text(console, wrapper.fill(one_line(text)), style), soft_wrap=True)


def _shortened(text: str, limit: int) -> str:
    return text if len(text) <= limit else f"{text[:limit]} ..."


def _text(console: Console, text: str, style: str = "") -> Text:
    """Text that rich reads no markup in, and that the output's encoding can hold."""
    if not console.encoding.startswith("utf"):
        text = text.translate(_AS_ASCII)
    return Text(text.encode(console.encoding, "replace").decode(console.encoding), style)
