"""A frontier's plots: reward against KL and against cost, and shapers at matched KL."""

from collections.abc import Callable
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from srs_lightning.reporting.render.drawing import (
    INK,
    LARGE,
    Plot,
    Style,
    draw_band,
    new_panel,
    plot_style,
    root_scale,
    save_figure,
    short_label,
    styles_for,
)
from srs_lightning.results.schema import ConditionCurves, CurvePoint, Frontier

_KL = "KL from the base policy, in nats a response"
_TOKENS = "Tokens, as a multiple of base's"
_PANELS_A_ROW = 3


def case_plot(frontier: Frontier, case: ConditionCurves) -> Plot:
    styles = _styles(frontier)
    by_kl, by_cost = (new_panel(x, _reward_label(frontier), size=LARGE) for x in (_KL, _TOKENS))
    _draw_case(by_kl, frontier, case, _kl)
    root_scale(by_kl)
    _draw_case(by_cost, frontier, case, _tokens)
    by_cost.set_xscale("log")
    by_cost.xaxis.set_major_locator(LogLocator(subs=(1, 2, 5)))
    by_cost.xaxis.set(major_formatter=FuncFormatter(lambda x, _: f"{x:g}"), minor_formatter=NullFormatter())
    return Plot([by_kl, by_cost], {curve.method: styles[curve.method] for curve in case.ordered}, large=True)


def matched_plot(frontier: Frontier) -> Plot:
    styles, panels = _styles(frontier), []
    legend: dict[str, Style] = {}
    for case in frontier.cases:
        if not (compared := [one for one in case.matched if one.points]):
            continue
        axes = new_panel(_KL, "True reward over unshaped", title=case.name, size=LARGE)
        axes.axhline(0, color=INK, linewidth=0.8)
        legend |= {one.method: styles[one.method] for one in compared}
        for one in reversed(compared):
            points = [(point.kl, point.difference["reward"]) for point in one.points]
            draw_band(axes, points, styles[one.method], len(compared))
        root_scale(axes)
        panels.append(axes)
    return Plot(panels, legend, large=True)


def save_main_plot(frontier: Frontier, path: Path) -> None:
    """True reward against KL, with a panel for each guiding reward, as a PNG file."""
    count = len(frontier.cases)
    across = 2 if count == 4 else min(count, _PANELS_A_ROW)
    down = -(-count // across)
    with plot_style():
        figure = Figure(figsize=((3.2 if count > 1 else 5) * across + 1.9, 2.7 * down + 0.6))
        for place, case in enumerate(frontier.cases, 1):
            axes = figure.add_subplot(down, across, place, sharey=figure.axes[0] if figure.axes else None)
            axes.set_title(short_label(case.name, 32), loc="left")
            _draw_case(axes, frontier, case, _kl)
            root_scale(axes)
        figure.supxlabel(f"{_KL} (for Best-of-N, an upper bound)", size=9)
        figure.supylabel(_reward_label(frontier), size=9)
        save_figure(figure, _styles(frontier), Path(path))


def _styles(frontier: Frontier) -> dict[str, Style]:
    return styles_for(curve.method for case in frontier.cases for curve in case.ordered)


def _shares_a_base(frontier: Frontier) -> bool:
    """If so, plots show paired gains, whose bands are narrower. Gains over different bases do not compare."""
    bases = {curve.base for case in frontier.cases for curve in case.ordered}
    return len(bases) == 1 or frontier.provenance.get("decoding") == "sampled"


def _reward_label(frontier: Frontier) -> str:
    return "True reward over base" if _shares_a_base(frontier) else "True reward"


def _kl(point: CurvePoint) -> float:
    return point.metrics["kl"].mean


def _tokens(point: CurvePoint) -> float:
    return point.cost["relative_policy_tokens"] + point.cost["relative_reward_tokens"]


def _draw_case(axes: Axes, frontier: Frontier, case: ConditionCurves, x: Callable[[CurvePoint], float]) -> None:
    styles, as_gain = _styles(frontier), _shares_a_base(frontier)
    for level in [0.0] if as_gain else [base["reward"].mean for base in frontier.bases.values()]:
        axes.axhline(level, color=INK, linewidth=0.8)
    # The first are drawn last, so that the unshaped method and SRS lie on top.
    for curve in reversed(case.ordered):
        points = [(x(point), (point.gain if as_gain else point.metrics)["reward"]) for point in curve.points]
        draw_band(axes, points, styles[curve.method], len(case.curves), [point.sound for point in curve.points])
