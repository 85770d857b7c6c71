"""`srs report`, which works from a run's files alone."""

from pathlib import Path

from srs_lightning.cli.parsing import command
from srs_lightning.reporting.render import terminal
from srs_lightning.reporting.render.page import write_report
from srs_lightning.reporting.sections.main_table import main_table
from srs_lightning.results.run_folder import read_runs


@command("runs")
def report(
    runs: list[str], out: str | None = None, methods: list[str] | None = None, columns: list[str] | None = None
) -> None:
    """Write the HTML report, the table as Markdown, CSV and LaTeX, and each figure as PDF and SVG.

    Args:
        runs: The runs' folders. Runs that differ only in their seed are averaged.
        out: Where to write. By default a single run's own folder, or else `report` beside the first run.
        methods: The table's rows, such as [base, args, srs-args]. By default all.
        columns: The table's columns, such as [reward, kl, relative_seconds]. By default the metrics and the gains.
    """
    folders, choice = [Path(run) for run in runs], (methods or [], columns or [])
    page = write_report(folders, None if out is None else Path(out), *choice, figures=True)
    if len(runs) > 1:
        terminal.print_table(main_table(read_runs(folders), *choice))
    print(f"Report: {page}")
