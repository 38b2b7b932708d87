"""One look for every plot, with no pyplot and no lasting change to matplotlib's settings."""

import io
import warnings
from typing import Any

from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.collections import Collection
from matplotlib.dates import AutoDateFormatter, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import FuncFormatter, LogFormatter, NullFormatter, ScalarFormatter

from microreserve.text import printable

BLUE, ORANGE, GREEN, RED = "#1f5f9e", "#e08a1e", "#2a9d78", "#c2413a"
INK, GREY, LIGHT = "#1d2733", "#66717e", "#c5d3e2"
PALETTE = (BLUE, ORANGE, GREEN, RED, "#7b5ea7", "#56b4e9", "#8c6d4f", GREY)
MOST_VECTOR_POINTS = 2000

_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "text.usetex": False,
    "svg.fonttype": "none",  # the browser sets the text, so it can be in any script
    "svg.hashsalt": "microreserve",
    "font.sans-serif": ["Helvetica", "Arial", "Liberation Sans", "DejaVu Sans"],
    "axes.labelsize": 9.5,
    "axes.labelcolor": GREY,
    "axes.edgecolor": LIGHT,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
}


def new_figure(
    rows: int = 1, columns: int = 1, *, height: float = 3.4, **subplots: Any
) -> tuple[Figure, Any]:
    """A page-wide figure and its axes, as from `subplots`; `height` is a row's, in inches."""
    with rc_context(_SETTINGS):
        figure = Figure(figsize=(9.2, height * rows), layout="constrained")
        axes = figure.subplots(rows, columns, **subplots)
    for each in figure.axes:
        each.set_prop_cycle(color=PALETTE)
        each.tick_params(labelsize=9, length=0, which="both", labelcolor=GREY, grid_color="#e9edf2")
    return figure, axes


def svg(figure: Figure) -> bytes:
    """The figure as SVG, with plain numbers on its axes and none of its text read as a formula."""
    for axes in figure.axes:
        _finish(axes)
    for each in figure.findobj():
        if isinstance(each, Text):
            each.set(text=printable(each.get_text()), parse_math=False, usetex=False)
        elif isinstance(each, Line2D | Collection) and _is_dense(each):
            each.set_rasterized(True)
    buffer = io.BytesIO()
    with rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure.savefig(buffer, format="svg", dpi=150, metadata={"Date": None, "Creator": None})
    # Tick labels are only made while drawing, and XML has no place for control characters.
    return printable(buffer.getvalue().decode()).encode()


def _is_dense(artist: Line2D | Collection) -> bool:
    if isinstance(artist, Line2D):
        return artist.get_marker() != "None" and len(artist.get_path()) > MOST_VECTOR_POINTS
    return len(artist.get_offsets()) > MOST_VECTOR_POINTS  # type: ignore[arg-type]


def _finish(axes: Axes) -> None:
    for axis in (axes.xaxis, axes.yaxis):
        formatter = axis.get_major_formatter()
        low, high = sorted(axis.get_view_interval())
        if isinstance(formatter, LogFormatter):
            axis.set_major_formatter(FuncFormatter(_tick))
            wide = high > 10 * low
            axis.set_minor_formatter(NullFormatter() if wide else FuncFormatter(_tick))
        elif isinstance(formatter, ScalarFormatter) and max(-low, high) >= 5000:
            axis.set_major_formatter(FuncFormatter(_tick))
        elif isinstance(formatter, AutoDateFormatter):
            axis.set_major_formatter(ConciseDateFormatter(axis.get_major_locator()))
    axes.title.set(size=10.5, weight="bold", color=INK)
    if legend := axes.get_legend():
        legend.get_frame().set(linewidth=0, alpha=0.7)
        for text in legend.get_texts():
            text.set_fontsize(9)


def _tick(value: float, position: int) -> str:
    for size, letter in ((1e9, "bn"), (1e6, "m")):
        if size <= abs(value) < 1e13:
            return f"{value / size:,.6g}{letter}"
    return f"{value:,.7g}"
