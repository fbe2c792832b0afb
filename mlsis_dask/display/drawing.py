"""The charts that analyses describe, drawn by Bokeh."""

import textwrap
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, FixedTicker, PlainText, Range1d
from bokeh.models.annotations import Span

from ..analyses.section import Bars, Chart, Series
from ..results.formats import printable
from .plots import BLUE, GREY, INTERVAL_TIPS, ORANGE, PALE, RED, chart, drawable, hover

_LETTERS_IN_TITLE, _LETTERS_IN_AXIS, _LETTERS_IN_TICK = 32, 28, 18
"""A line of these fits the chart on a telephone."""


def draw_chart(described: Chart) -> Any:
    plot = chart("", "", "", log=True)
    plot.title.text = label(described.title, _LETTERS_IN_TITLE)
    plot.xaxis.axis_label = label(described.x_label)
    plot.yaxis.axis_label = label(described.y_label)
    for series in described.series:
        draw_series(plot, series)
    if (mark := described.mark) is not None:
        plot.add_layout(Span(location=mark, dimension="height", line_color=RED, line_dash="dashed"))
    if described.x_range:
        plot.x_range = Range1d(start=described.x_range[0], end=described.x_range[1])
    return plot


def draw_series(plot: Any, series: Series) -> None:
    x, probability = series.x, series.probability
    lower, upper = drawable(*(np.zeros((2, len(x))) if series.bounds is None else series.bounds))
    marked = probability > 0
    dots: dict[str, Any] = {"color": BLUE, "size": 8}
    match series.style:
        case "curve":
            known = np.isfinite(lower)
            plot.varea(x[known], lower[known], upper[known], color=PALE, alpha=0.7)
            plot.line(x, probability, color=BLUE, line_width=1.5)
            dots["size"] = 4
        case "rough":
            plot.line(x, probability, color=GREY)
            plot.scatter(x, probability, size=8, color=GREY, fill_color="white")
            return
        case "extrapolation":
            plot.line(x, probability, color=GREY, line_dash="dashed")
            marked[:-1], dots["color"] = False, ORANGE
    columns = {"x": x, "probability": probability, "lower": lower, "upper": upper}
    source = ColumnDataSource({name: values[marked] for name, values in columns.items()})
    if series.style != "curve":
        plot.segment("x", "lower", "x", "upper", source=source, color=PALE, line_width=5)
    tips = [("at", "@x"), *INTERVAL_TIPS]
    hover(plot, plot.scatter("x", "probability", source=source, **dots), tips)


def draw_bars(bars: Bars) -> Any:
    rows = list(range(len(bars.shares)))
    plot = chart("", "share", "", height=110 + 22 * len(rows), y_range=(len(rows) - 0.4, -0.6))
    plot.title.text = label(bars.title)
    plot.hbar(rows, right=list(bars.shares.values()), height=0.6, color=BLUE)
    plot.yaxis.ticker = FixedTicker(ticks=rows)
    plot.yaxis.major_label_overrides = {
        row: label(name, _LETTERS_IN_TICK, lines=1) for row, name in enumerate(bars.shares)
    }
    plot.x_range.start, plot.ygrid.visible = 0, False
    return plot


def label(words: str, letters: int = _LETTERS_IN_AXIS, lines: int = 2) -> PlainText:
    """Users' text for a chart, where Bokeh would read a string between $$ as TeX.

    A long one loses its middle, since names that differ often do so only at the end.
    """
    words, half = printable(words), letters * lines // 2
    if len(words) > 2 * half:
        words = f"{words[: half - 1]}…{words[-half:]}"
    return PlainText(text="\n".join(textwrap.wrap(words, letters)))
