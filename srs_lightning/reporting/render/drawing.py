"""The look of the plots, and their conversion to files and to SVG that can sit inside a page."""

import io
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, cast
from xml.etree import ElementTree

import matplotlib.style
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from srs_lightning.results.intervals import Interval
from srs_lightning.results.names import BASE, SAMPLED_BASE, is_base, split_method
from srs_lightning.results.own_files import write_own_file
from srs_lightning.results.text import one_line

INK = "#1f2933"
MUTED = "#66727f"
SMALL = (3.5, 2.6)
LARGE = (4.6, 3.0)

# Okabe and Ito's colours, which stay apart under colour blindness.
_COLOURS = {
    BASE: INK,
    SAMPLED_BASE: MUTED,
    "steered-best-of-n": "#5d3a9b",
    "best-of-n": "#8a939d",
    "vanilla": "#0072b2",
    "srs": "#d55e00",
    "srs-hard": "#882255",
    "minmax": "#009e73",
    "meanstd": "#cc79a7",
    "cap": "#e69f00",
    "mean": "#56b4e9",
}
_SPARE_COLOURS = ("#332288", "#999933", "#44aa99", "#aa4499", "#8c564b", "#117733")
_MARKERS = {"best-of-n": "^", "steered-best-of-n": "^", "soft-best-of-n": "v", "cd": "s", "steer": "P"}
_GLYPHS = {"D": "◆", "^": "▲", "v": "▼", "s": "■", "P": "✚", "o": "●"}
_LINES = {"s": "--", "P": "-.", "^": ":"}
_SETTINGS: dict[str, Any] = {
    "text.parse_math": False,  # a $ in a name is a dollar sign
    "svg.fonttype": "none",  # the viewer draws the text, in fonts that cover its script
    "svg.hashsalt": "srs",  # the same ids each time
    "pdf.fonttype": 42,  # publishers refuse the default, Type 3
    "font.size": 9,
    "text.color": INK,
    "axes.labelcolor": INK,
    "axes.edgecolor": "#b8c0c9",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 9.5,
    "axes.titleweight": "bold",
    "axes.formatter.useoffset": False,
    "grid.color": "#edf0f3",
    "xtick.color": MUTED,
    "ytick.color": MUTED,
    "lines.linewidth": 1.5,
    "lines.markersize": 5,
    "figure.constrained_layout.use": True,
}
_SVG_NAMESPACE = "{http://www.w3.org/2000/svg}"
_LINK = "{http://www.w3.org/1999/xlink}href"


@dataclass(frozen=True)
class Style:
    colour: str
    marker: str

    @property
    def glyph(self) -> str:
        return _GLYPHS[self.marker]

    @property
    def line(self) -> str:
        return _LINES.get(self.marker, "-")


@dataclass(frozen=True)
class Plot:
    """Panels that share a legend. Each is a matplotlib figure of its own."""

    panels: list[Axes]
    legend: dict[str, Style] = field(default_factory=dict)
    large: bool = False  # whether a row of the page has two panels, and not three

    def __bool__(self) -> bool:
        return bool(self.panels)


def styles_for(names: Iterable[str]) -> dict[str, Style]:
    """A colour for each shaper and a marker for each decoder. Names are of methods, shapers or Q heads."""
    colours, spare = dict(_COLOURS), itertools.cycle(_SPARE_COLOURS)
    styles = {}
    for name in names:
        shaper, decoder = split_method(name)
        shaper = (shaper or "vanilla") if decoder else name
        if shaper not in colours:
            colours[shaper] = next(spare)
        styles[name] = Style(colours[shaper], "D" if is_base(name) else _MARKERS.get(decoder or name, "o"))
    return styles


@contextmanager
def plot_style() -> Iterator[None]:
    """Draw and save inside this, so that a user's matplotlibrc (with usetex, say) has no say."""
    with matplotlib.style.context(["default", _SETTINGS]):
        yield


def new_panel(name: str, x_label: str, y_label: str = "", title: str = "", size: tuple[float, float] = SMALL) -> Axes:
    """A figure with one panel. Its files are named after `name` and `title`."""
    axes = Figure(figsize=size).add_subplot(label=f"{name} {title}")
    axes.set(xlabel=short_label(x_label, 60), ylabel=short_label(y_label, 60))
    axes.set_title(short_label(title, 40), loc="left")
    return axes


def draw_band(
    axes: Axes,
    points: Sequence[tuple[float, Interval]],
    style: Style,
    curves: int,
    filled: Sequence[bool] = (),
    ringed: Sequence[bool] = (),
) -> None:
    """A curve with its 95% band, which is fainter the more `curves` share the panel.

    `filled` and `ringed` say for each point how its marker is drawn.
    """
    xs, means = [x for x, _ in points], [y.mean for _, y in points]
    lows, highs = zip(*(y.bounds or (y.mean, y.mean) for _, y in points), strict=True)
    if max(xs) > 1.05 * min(xs):
        axes.fill_between(xs, lows, highs, color=style.colour, alpha=min(0.12, 0.35 / curves), linewidth=0)
    else:  # a band with no width would not show
        axes.vlines(xs, lows, highs, color=style.colour, alpha=0.4, linewidth=1)
    axes.plot(xs, means, color=style.colour, linestyle=style.line)
    for index, point in enumerate(zip(xs, means, strict=True)):
        face = "white" if filled and not filled[index] else style.colour
        axes.plot(*point, color=style.colour, marker=style.marker, markerfacecolor=face)
        if ringed and ringed[index]:
            axes.plot(*point, color=style.colour, marker="o", markersize=12, markerfacecolor="none")


def root_scale(axes: Axes) -> None:
    """Reward grows about as the root of KL, so on this scale the curves begin as straight lines."""
    top = max(axes.dataLim.x1, 1e-3) * 1.08
    axes.set_xscale("function", functions=(lambda x: np.sign(x) * np.sqrt(abs(x)), lambda x: x * abs(x)))
    axes.set_xlim(0, top)
    least = top / (40 if top >= 1 else 12)  # small numbers have long labels
    round_numbers = [step * 10.0**power for power in range(-4, 5) for step in (1, 2, 5)]
    ticks = [0, *(number for number in round_numbers if least <= number <= top)]
    axes.set_xticks(ticks, [f"{tick:g}" for tick in ticks])


def short_label(name: str, limit: int = 24) -> str:
    name = one_line(name)
    return name if len(name) <= limit else f"{name[: limit // 2 - 1]}…{name[-(limit // 2) :]}"


def save_figure(figure: Figure, legend: dict[str, Style], path: Path) -> None:
    """Write a PNG file."""
    _add_legend(figure, legend)
    write_own_file(path.parent, path.name, _saved(figure, "png"))


def figure_files(axes: Axes, legend: dict[str, Style]) -> dict[str, bytes]:
    """The panel as PDF and as SVG. The page gives a row of panels one legend, but a file needs its own."""
    figure = cast(Figure, axes.figure)
    _add_legend(figure, legend)
    pdf = _saved(figure, "pdf")
    with matplotlib.rc_context({"figure.constrained_layout.use": False}):
        figure.set_layout_engine(None)  # the SVG reuses the PDF's layout, which takes longer than drawing
    return {"pdf": pdf, "svg": _saved(figure, "svg")}


def _add_legend(figure: Figure, legend: dict[str, Style]) -> None:
    """Put the legend below the panels, and make the figure taller to hold it."""
    if not legend:
        return
    handles = [Line2D([], [], color=style.colour, marker=style.marker, linestyle="") for style in legend.values()]
    # The space keeps a name that starts with an underscore, which matplotlib would hide.
    labels = [f" {short_label(name)}" for name in legend]
    columns = max(1, int(figure.get_figwidth() / (0.4 + 0.07 * max(map(len, labels)))))  # sizes are in inches
    figure.set_figheight(figure.get_figheight() + 0.1 + 0.19 * math.ceil(len(labels) / columns))
    spacing: dict[str, Any] = {"handletextpad": 0, "columnspacing": 1}
    figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False, **spacing)


def _saved(figure: Figure, kind: str) -> bytes:
    """The file's content, with no date in it, so that the same results give the same file."""
    dates = {"pdf": ["CreationDate"], "svg": ["Creator", "Date", "Format", "Type"], "png": []}
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(buffer, format=kind, dpi=160, metadata=dict.fromkeys(dates[kind]))
    return buffer.getvalue()


def inline_svg(axes: Axes, unique: str) -> str:
    """The panel as an <svg> element that scales with its box. `unique` keeps its ids apart from other panels'."""
    with matplotlib.rc_context({"svg.hashsalt": unique}):
        root = ElementTree.fromstring(_saved(cast(Figure, axes.figure), "svg"))
    for element in root.iter():
        element.tag = element.tag.removeprefix(_SVG_NAMESPACE)
        if element.tag == "g":
            element.attrib.pop("id", None)
        if _LINK in element.attrib:
            element.set("href", element.attrib.pop(_LINK))
    for definitions in root.findall("defs[style]"):  # its rules would apply to the whole page
        root.remove(definitions)
    label = ", ".join(filter(None, [axes.get_title("left"), axes.get_ylabel(), axes.get_xlabel()]))
    root.attrib = {"viewBox": root.attrib["viewBox"], "role": "img", "aria-label": label}
    ElementTree.indent(root, space="")
    return ElementTree.tostring(root, encoding="unicode")
