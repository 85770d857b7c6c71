"""A frontier's plots: reward against KL and against cost, and shapers at matched KL."""

import math
from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from srs_lightning.reporting.render import drawing
from srs_lightning.reporting.render.drawing import INK, LARGE, Plot, Style, draw_band, new_panel, root_scale
from srs_lightning.results.schema import ConditionCurves, CurvePoint, Frontier, relative_total

_KL = "KL from the base policy, in nats a response"
_TOKENS = "Tokens, as a multiple of base's"
_PANELS_A_ROW = 3


def case_plot(frontier: Frontier, case: ConditionCurves) -> Plot:
    by_kl = new_panel(f"frontier {case.name} kl", _KL, _reward_label(frontier), size=LARGE)
    by_cost = new_panel(f"frontier {case.name} cost", _TOKENS, _reward_label(frontier), size=LARGE)
    _draw_case(by_kl, frontier, case, _kl)
    root_scale(by_kl)
    _draw_case(by_cost, frontier, case, lambda point: relative_total(point.cost))
    by_cost.set_xscale("log")
    by_cost.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    by_cost.xaxis.set(major_formatter=FuncFormatter(lambda x, _: f"{x:g}"), minor_formatter=NullFormatter())
    return Plot([by_kl, by_cost], _legend(frontier, [case]), large=True)


def matched_plot(frontier: Frontier) -> Plot:
    styles, panels = _styles(frontier), []
    legend: dict[str, Style] = {}
    for case in frontier.cases:
        if not (compared := [matched for matched in case.matched if matched.points]):
            continue
        axes = new_panel("matched", _KL, "True reward over unshaped", title=case.name, size=LARGE)
        axes.axhline(0, color=INK, linewidth=0.8)
        legend |= {matched.method: styles[matched.method] for matched in compared}
        for matched in reversed(compared):
            points = [(point.kl, point.difference["reward"]) for point in matched.points]
            draw_band(axes, points, styles[matched.method], len(compared))
        root_scale(axes)
        panels.append(axes)
    return Plot(panels, legend, large=True)


def save_main_plot(frontier: Frontier, path: Path) -> None:
    """True reward against KL, with a panel for each guiding reward, as a PNG file."""
    count = len(frontier.cases)
    columns = 2 if count == 4 else min(count, _PANELS_A_ROW)
    rows = math.ceil(count / columns)
    figure = Figure(figsize=((3.4 if count > 1 else 6) * columns + 0.4, 2.7 * rows + 0.8))
    for index, case in enumerate(frontier.cases):
        axes = figure.add_subplot(rows, columns, index + 1, sharey=figure.axes[0] if figure.axes else None)
        axes.set_title(drawing.short_label(case.name, 32), loc="left")
        axes.set(xlabel=_KL, ylabel="" if index % columns else _reward_label(frontier))
        _draw_case(axes, frontier, case, _kl)
        root_scale(axes)
    drawing.save_figure(figure, _legend(frontier, frontier.cases), path)


def _styles(frontier: Frontier) -> dict[str, Style]:
    return drawing.styles_for(curve.method for case in frontier.cases for curve in case.ordered)


def _legend(frontier: Frontier, cases: list[ConditionCurves]) -> dict[str, Style]:
    styles, curves = _styles(frontier), [curve for case in cases for curve in case.ordered]
    return {curve.method + " (KL bound)" * curve.kl_is_bound: styles[curve.method] for curve in curves}


def _shows_gains(frontier: Frontier) -> bool:
    """Paired gains have narrower bands. But a gain over a greedy base does not compare with one over a sampled base."""
    bases = {curve.base for case in frontier.cases for curve in case.ordered}
    return len(bases) == 1 or frontier.provenance.get("decoding") == "sampled"


def _reward_label(frontier: Frontier) -> str:
    return "True reward over its base" if _shows_gains(frontier) else "True reward"


def _kl(point: CurvePoint) -> float | None:
    """It is None for a user's guide that states no KL."""
    return point.metrics["kl"].mean if "kl" in point.metrics else None


def _draw_case(axes: Axes, frontier: Frontier, case: ConditionCurves, x_of: Callable) -> None:
    styles, as_gain = _styles(frontier), _shows_gains(frontier)
    for level in [0.0] if as_gain else [base["reward"].mean for base in frontier.bases.values()]:
        axes.axhline(level, color=INK, linewidth=0.8)
    # The first curves are drawn last, so that the unshaped method and SRS lie on top.
    for curve in reversed(case.ordered):
        placed = [(x, point) for point in curve.points if (x := x_of(point)) is not None]
        if points := [(x, (point.gain if as_gain else point.metrics)["reward"]) for x, point in placed]:
            draw_band(axes, points, styles[curve.method], len(case.curves), [not point.faults for _, point in placed])
