"""Writing the HTML report, the exported tables and the figures."""

import itertools
import re
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import jinja2
from markupsafe import Markup
from matplotlib.axes import Axes

from srs_lightning.errors import SRSError
from srs_lightning.reporting.render import exports
from srs_lightning.reporting.render.drawing import Style, figure_files, inline_svg, plot_style, styles_for
from srs_lightning.reporting.render.table import Table
from srs_lightning.reporting.sections import advice, frontier, frontier_plots, plots, steer, tables, warnings
from srs_lightning.reporting.sections.main_table import main_table
from srs_lightning.results import names, text, wording
from srs_lightning.results.own_files import own_files, write_own_file
from srs_lightning.results.run_folder import Row, Run, generated_methods, read_runs, sample_responses

_EXAMPLES_ON_A_PAGE = 12
_FEWEST_EXAMPLES_OF_A_RUN = 3
_LONGEST_FILE_NAME = 50  # characters, each of which may take four bytes


def write_report(
    runs: Sequence[Path],
    out: Path | None = None,
    methods: Sequence[str] = (),
    columns: Sequence[str] = (),
    figures: bool = False,
) -> Path:
    """Write report.html, table.md, table.csv and table.tex, and return the page's path.

    One run with a frontier also gets frontier.png.

    Args:
        runs: The folders of one or more runs.
        out: The folder to write to. By default a single run's own, or else `report` beside the first run.
        methods: The rows of the exported table. By default all.
        columns: Its columns.
        figures: Also write each figure as PDF and SVG. Figures that are there already are always brought up to date.
    """
    loaded = read_runs(runs)
    if not loaded:
        raise SRSError("give at least one run to report on")
    first = loaded[0]
    folder = Path(out or (first.folder if len(loaded) == 1 else first.folder.resolve().parent / "report"))
    table = main_table(loaded, methods, columns)
    contents: dict[str, str | bytes] = {
        "table.md": exports.to_markdown(table),
        "table.csv": exports.to_csv(table),
        "table.tex": exports.to_latex(table),
    }
    earlier_figures = own_files(folder, "figures/*.*")
    with plot_style():
        contents["report.html"], panels = _render(loaded, table)
        for name, panel in panels.items() if figures or earlier_figures else ():
            contents |= {f"figures/{name}.{kind}": content for kind, content in figure_files(*panel).items()}
        if len(loaded) == 1 and first.frontier and first.frontier.cases:
            frontier_plots.save_main_plot(first.frontier, folder / "frontier.png")
    written = {name: write_own_file(folder, name, content) for name, content in contents.items()}
    for stale in set(earlier_figures) - set(written.values()):
        stale.unlink()
    return written["report.html"]


def _render(runs: list[Run], table: Table) -> tuple[str, dict[str, tuple[Axes, dict[str, Style]]]]:
    """The page, and each of its panels with its legend, under a name that is fit for a file."""
    panels: dict[str, tuple[Axes, dict[str, Style]]] = {}

    def svg(run: Run, axes: Axes, legend: dict[str, Style]) -> Markup:
        label = f"{run.name[-_LONGEST_FILE_NAME // 2 :] if len(runs) > 1 else ''} {axes.get_label()}"
        stem = "-".join(re.findall(r"[^\W_]+", label.lower()))[:_LONGEST_FILE_NAME]
        candidates = itertools.chain([stem], (f"{stem}-{number}" for number in itertools.count(2)))
        name = next(name for name in candidates if name not in panels)
        panels[name] = axes, legend
        return Markup(inline_svg(axes, name))

    def examples(run: Run) -> list[dict[str, Row]]:
        methods = generated_methods(run.folder)
        if run.results:  # an earlier test in the same folder may have left generations of other methods
            methods = [method for method in run.results.metrics if method in methods]
        return sample_responses(run.folder, methods, max(_EXAMPLES_ON_A_PAGE // len(runs), _FEWEST_EXAMPLES_OF_A_RUN))

    return text.printable(_template().render(runs=runs, main_table=table, svg=svg, examples=examples)), panels


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("srs_lightning.reporting.render"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        describe=text.describe, keep_start=text.keep_start, keep_end=text.keep_end, heading=names.title
    )
    environment.globals.update(
        tables=tables,
        plots=plots,
        steer=steer,
        warnings=warnings,
        advice=advice,
        frontier=frontier,
        frontier_plots=frontier_plots,
        styles_for=styles_for,
        change_summary=wording.change_summary,
    )
    return environment.get_template("report.html")
