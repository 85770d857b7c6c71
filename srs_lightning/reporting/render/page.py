"""Writing the HTML report and the exported tables."""

import itertools
from collections.abc import Sequence
from functools import cache
from pathlib import Path

import jinja2
from markupsafe import Markup
from matplotlib.axes import Axes

from srs_lightning.errors import SRSError
from srs_lightning.reporting.render import exports
from srs_lightning.reporting.render.drawing import inline_svg, plot_style, styles_for
from srs_lightning.reporting.sections import advice, findings, frontier, frontier_plots, plots, tables
from srs_lightning.reporting.sections.responses import MAX_CHARACTERS, Example, generated_methods, sample_responses
from srs_lightning.results import names, text
from srs_lightning.results.own_files import write_own_file
from srs_lightning.results.run_folder import Run, read_runs

_EXAMPLES_ON_A_PAGE = 12
_FEWEST_EXAMPLES_OF_A_RUN = 3


def write_report(runs: Sequence[Path], out: Path | None = None) -> Path:
    """Write report.html, table.md, table.csv and table.tex, and return the page's path.

    One run with a frontier also gets frontier.png.

    Args:
        runs: The folders of one or more runs.
        out: The folder to write to. A single run's own folder by default.
    """
    loaded = read_runs(runs)
    if not loaded:
        raise SRSError("give at least one run to report on")
    if out is None and len(loaded) > 1:
        raise SRSError("a report on several runs needs a folder of its own: give --out")
    folder = loaded[0].folder if out is None else Path(out)
    table = tables.main_table(loaded)
    contents = {
        "table.md": exports.to_markdown(table),
        "table.csv": exports.to_csv(table),
        "table.tex": exports.to_latex(table),
        "report.html": _render(loaded),
    }
    written = {name: write_own_file(folder, name, content) for name, content in contents.items()}
    if len(loaded) == 1 and (traced := loaded[0].frontier) and traced.cases:
        frontier_plots.save_main_plot(traced, folder / "frontier.png")
    return written["report.html"]


def _render(runs: list[Run]) -> str:
    panel_numbers = itertools.count()

    def svg(axes: Axes) -> Markup:
        return Markup(inline_svg(axes, f"panel {next(panel_numbers)}"))

    def examples(run: Run) -> list[Example]:
        methods = generated_methods(run.folder)
        if run.results:  # an earlier test in the same folder may have left generations of other methods
            methods = [method for method in run.results.metrics if method in methods]
        return sample_responses(run.folder, methods, max(_EXAMPLES_ON_A_PAGE // len(runs), _FEWEST_EXAMPLES_OF_A_RUN))

    with plot_style():
        return text.printable(_template().render(runs=runs, svg=svg, examples=examples))


@cache
def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("srs_lightning.reporting.render"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(describe=text.describe, keep_end=text.keep_end, heading=names.title)
    environment.globals.update(
        tables=tables,
        plots=plots,
        findings=findings,
        advice=advice,
        frontier=frontier,
        frontier_plots=frontier_plots,
        styles_for=styles_for,
        max_characters=MAX_CHARACTERS,
    )
    return environment.get_template("report.html")
