"""The report's plots. Each is a row of small panels, which a page can wrap on a narrow screen."""

import math

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from srs_lightning.reporting.render import drawing
from srs_lightning.reporting.render.drawing import INK, LARGE, Plot, Style, new_panel, short_label, styles_for
from srs_lightning.results import names
from srs_lightning.results.intervals import Interval, UpperBound
from srs_lightning.results.schema import Preview, Results, ShapingExample, Sweep, SweepPoint, TrainingCurves, Verdicts

_DIVERGENCES = {
    "kl": "KL from the base policy, in nats a response",
    "nll": "NLL per token under the base policy",
    "deviation": "Share of steps off the base's first choice",
}
_SETTING_LABELS = {
    "kl": "Budget, in nats a token",
    "strength": "Strength 1/β",
    "bound": "Bound B",
    "sharpness": "Sharpness α",
    "candidates": "Candidates M",
    "samples": "Samples M",
}
_VERDICTS = {
    "win": Style("#0072b2", "s"),
    "tie": Style("#9cc7e0", "s"),
    "identical": Style("#dfe4e9", "s"),
    "loss": Style("#d55e00", "s"),
}
_MOST_TICKS = 7


def reward_against_divergence(results: Results) -> Plot:
    styles, panels = styles_for(results.metrics), []
    rewarded = {method: metrics for method, metrics in results.metrics.items() if "reward" in metrics}
    measured = [name for name in _DIVERGENCES if any(name in metrics for metrics in rewarded.values())]
    for name in measured[:2]:
        panels.append(new_panel(f"reward against {name}", _DIVERGENCES[name], "Reward", size=LARGE))
        for method, metrics in rewarded.items():
            if x := metrics.get(name):
                _draw_point(panels[-1], x, metrics["reward"], styles[method], filled=not isinstance(x, UpperBound))
    return Plot(panels, styles, large=True)


def reward_differences(results: Results) -> Plot:
    styles = styles_for(results.metrics)
    from_base = {method: results.from_base(method) for method in results.metrics}
    from_unshaped = {method: results.difference(method, names.unshaped(method)) for method in results.metrics}
    size = (LARGE[0], 1.0 + 0.19 * len(results.metrics))
    panels = []
    for baseline, differences in {"base": from_base, "the unshaped method": from_unshaped}.items():
        rewards = {method: metrics["reward"] for method, metrics in differences.items() if "reward" in metrics}
        if not rewards:
            continue
        axes = new_panel("difference", "Difference in reward", title=f"From {baseline}", size=size)
        axes.axvline(0, color=INK, linewidth=0.8)
        for row, (method, reward) in enumerate(rewards.items()):
            _draw_point(axes, reward, Interval(row), styles[method], filled=reward.excludes(0))
        _label_rows(axes, [short_label(method) for method in rewards])
        panels.append(axes)
    return Plot(panels, large=True)


def verdicts_plot(judge: Verdicts) -> Plot:
    """A bar for each comparison, divided into the shares of its verdicts."""
    judged = [pair for pair in judge.ordered if pair.n]
    if not judged:
        return Plot([])
    axes = new_panel("judge", "Share of verdicts", size=(LARGE[0], 0.7 + 0.22 * len(judged)))
    counts = np.array([[pair.wins, pair.ties - pair.identical, pair.identical, pair.losses] for pair in judged])
    shares = counts / counts.sum(1, keepdims=True)  # (comparisons, verdicts)
    for style, widths, ends in zip(_VERDICTS.values(), shares.T, shares.cumsum(1).T, strict=True):
        axes.barh(range(len(judged)), widths, left=ends - widths, color=style.colour)
    _label_rows(axes, [f"{short_label(pair.method)} vs {short_label(pair.opponent)}" for pair in judged])
    axes.set_xlim(0, 1)
    return Plot([axes], _VERDICTS, large=True)


def sweep_curves(sweep: Sweep) -> dict[str, dict[str, list[SweepPoint]]]:
    """For each setting that varies, each method's points along it, with the other settings held at its best point."""
    curves: dict[str, dict[str, list[SweepPoint]]] = {}
    for method in sweep.methods:
        points = sweep.ranked(method)
        best = points[0].settings
        for setting in best:
            along = [point for point in points if point.settings | {setting: best[setting]} == best]
            if len(along) > 1:
                curves.setdefault(setting, {})[method] = sorted(along, key=lambda point: point.settings[setting])
    return {setting: curves[setting] for setting in names.order_settings(curves)}


def sweep_plots(sweep: Sweep) -> dict[str, Plot]:
    """A plot for each setting that varies, under the setting's label."""
    styles = styles_for(sweep.methods)
    plots = {}
    for setting, curves in sweep_curves(sweep).items():
        measured = {metric for points in curves.values() for point in points for metric in point.metrics}
        metrics = ["reward", *(["win_tie"] if setting in ("strength", "kl") else []), "diversity", "coherence"]
        metrics = [metric for metric in metrics if metric in measured]
        large = len(metrics) % 2 == 0
        label = _SETTING_LABELS.get(setting, names.title(setting))
        panels = []
        for metric in metrics:
            axes = new_panel(
                f"sweep {setting}", label, title=names.title(metric), size=LARGE if large else drawing.SMALL
            )
            if metric in sweep.base:
                axes.axhline(sweep.base[metric].mean, color=INK, linestyle=":", linewidth=1)
            for method, points in curves.items():
                if points := [point for point in points if metric in point.metrics]:
                    curve = [(point.settings[setting], point.metrics[metric]) for point in points]
                    filled, ringed = [point.eligible for point in points], [point.chosen for point in points]
                    drawing.draw_band(axes, curve, styles[method], len(curves), filled, ringed)
            _tick_settings(axes, sorted({point.settings[setting] for points in curves.values() for point in points}))
            panels.append(axes)
        plots[label] = Plot(panels, {method: styles[method] for method in curves}, large)
    return plots


def preview_plot(preview: Preview) -> Plot:
    styles = styles_for(point.shaper for point in preview.points)
    axes = new_panel("preview", "Predicted KL from the base policy", "Predicted gain in utility", size=LARGE)
    axes.axhline(0, color=INK, linestyle=":", linewidth=1)
    for name, style in styles.items():
        points = [point for point in preview.points if point.shaper == name]
        xs, ys = [point.kl.mean for point in points], [point.gain.mean for point in points]
        axes.plot(xs, ys, color=style.colour, marker=style.marker, linestyle="", alpha=0.8)
    return Plot([axes], styles, large=True)


def training_plot(training: TrainingCurves) -> Plot:
    styles = styles_for(head for curves in training.values() for head in curves)
    panels = []
    for quantity, title in names.TRAINING_CURVES.items():
        if not (curves := training.get(quantity)):
            continue
        axes = new_panel("q", "Epoch", title=title)
        axes.xaxis.set_major_locator(MaxNLocator(nbins=6, integer=True, min_n_ticks=1))
        if quantity == "val/explained_variance" or quantity.startswith("val/order"):
            axes.axhline(0.5 if "order" in quantity else 0, color=INK, linestyle=":", linewidth=1)
        for head, curve in curves.items():
            marker = styles[head].marker if len(curve) <= 12 else ""
            axes.plot(*zip(*curve, strict=True), color=styles[head].colour, marker=marker, markersize=3)
        panels.append(axes)
    return Plot(panels, styles)


def shaping_plot(example: ShapingExample) -> Plot:
    """A panel for each shaper, since their scales differ."""
    panels = []
    for name, style in styles_for(example.shapers).items():
        shaping = example.shapers[name]
        axes = new_panel("shaping", "Raw reward", "Shaped reward", title=name)
        if shaping.curve:
            axes.plot(shaping.curve.x, shaping.curve.y, color=style.colour, alpha=0.55)
        axes.plot(example.rewards, shaping.shaped, color=style.colour, marker="o", linestyle="")
        if shaping.threshold is not None:
            axes.axvline(shaping.threshold, color=INK, linestyle=":", linewidth=1)
            axes.set_title(f"threshold {shaping.threshold:.3g}", loc="right", color=drawing.MUTED, weight="normal")
        panels.append(axes)
    return Plot(panels)


def _draw_point(axes: Axes, x: Interval, y: Interval, style: Style, filled: bool = True) -> None:
    if x.bounds:
        axes.plot(x.bounds, [y.mean] * 2, color=style.colour, linewidth=1.2, alpha=0.6)
    if y.bounds:
        axes.plot([x.mean] * 2, y.bounds, color=style.colour, linewidth=1.2, alpha=0.6)
    face = style.colour if filled else "white"
    axes.plot(x.mean, y.mean, color=style.colour, marker=style.marker, markerfacecolor=face, zorder=3)


def _label_rows(axes: Axes, labels: list[str]) -> None:
    axes.set_yticks(range(len(labels)), labels, color=INK)
    axes.set_ylim(len(labels) - 0.4, -0.6)
    axes.grid(False, axis="y")


def _tick_settings(axes: Axes, values: list[float]) -> None:
    """Tick the values that were tried, on a log scale if they span an order of magnitude or more."""
    logarithmic = values[0] > 0 and values[-1] >= 10 * values[0]
    if logarithmic:
        axes.set_xscale("log")
        axes.minorticks_off()
    if logarithmic or (len(values) <= _MOST_TICKS and values[0] > 0):
        ticks = values[:: math.ceil(len(values) / _MOST_TICKS)]
        axes.set_xticks(ticks, [f"{value:g}" for value in ticks])
