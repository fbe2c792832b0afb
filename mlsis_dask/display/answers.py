"""Charts of the further answers: exceedance, mesh error, importance, sweeps and designs."""

import textwrap
from functools import partial
from typing import Any

import numpy as np
from bokeh.embed import file_html
from bokeh.layouts import column
from bokeh.models import ColumnDataSource, FixedTicker, PlainText, Plot, Range1d
from bokeh.models.annotations import BoxAnnotation, Span
from bokeh.models.widgets import Div
from bokeh.resources import INLINE
from markupsafe import escape

from ..results import studies, summary
from ..results.result import Result
from . import figures
from .plots import BLUE, GREY, INTERVAL_TIPS, ORANGE, PALE, RED, chart, drawable, hover

_MOST_CURVES, _MOST_BARS = 6, 12
"""More than these would not fit on a screen."""
_LETTERS_IN_TITLE, _LETTERS_IN_TICK = 28, 18
"""A line of these fits the chart on a telephone."""
_HEADING_PIXELS = 90
"""Room for a title and a warning. With more, the frame scrolls."""
_HEADING_ROWS = "Value", "95% interval"
"""The rows of a design's answer that stand above its chart."""
_DECADES = 8
"""A design's chart shows this many powers of ten below its target, and a sweep's twice as many
below its highest point. A search may try values whose probability is far smaller still."""


def overview(result: Result) -> Any:
    """The main charts, one below the other, so that they fit any width."""
    facts = result.to_dict()
    title, parts = summary.title(facts), []
    if study := facts.get("study"):
        found = [": ".join(row) for row in studies.answer(study) if row[0] in _HEADING_ROWS]
        words = ". ".join([studies.title(study), *found])
        heading = _heading(words, study, ": ".join(studies.doubt(study)))
        parts += [heading, study_curve(facts)]
        title += f", at {study['name']} = {studies.figure(study['at'])}"
    parts += [
        _heading(title, facts, f"Not converged, so there is no answer: {facts['reason']}"),
        *(exceedance(result) or [figures.probability_by_threshold(result)]),
        mesh_error(result),
        importance(result),
        figures.step_charts(result.data).get("probability"),
    ]
    layout: Any = column(*filter(None, parts), sizing_mode="stretch_width", max_width=800)
    for plot in layout.select({"type": Plot}):
        # Or else one chart's long labels would narrow all the others.
        plot.frame_align = False
    # Left to itself, a Bokeh layout shows in a notebook as a list of its properties.
    layout._repr_html_ = partial(_in_frame, layout)
    return layout


def _heading(title: str, facts: summary.Facts, if_unconverged: str) -> Div:
    doubts = [if_unconverged] * (not facts["converged"])
    doubts += [f"Warning: {warning}" for warning in facts["warnings"]]
    first, *rest = (str(escape(summary.printable(line))) for line in [title, *doubts])
    return Div(
        text="<br>".join([f"<b>{first}</b>", *rest]),
        disable_math=True,
        sizing_mode="stretch_width",
        styles={"overflow-wrap": "anywhere"},
    )


def _in_frame(layout: Any) -> str:
    """The layout with its own copy of BokehJS, so that it needs no network and no set-up."""
    height = sum(child.height or _HEADING_PIXELS for child in layout.children)
    page = escape(file_html(layout, INLINE, "Charts"))
    return f'<iframe srcdoc="{page}" style="width: 100%; height: {height}px; border: 0"></iframe>'


def label(words: str, letters: int = _LETTERS_IN_TITLE, lines: int = 2) -> PlainText:
    """Users' text for a chart, where Bokeh would read a string between $$ as TeX.

    A long one loses its middle, since names that differ often do so only at the end.
    """
    words, half = summary.printable(words), letters * lines // 2
    if len(words) > 2 * half:
        words = f"{words[: half - 1]}…{words[-half:]}"
    return PlainText(text="\n".join(textwrap.wrap(words, letters)))


def exceedance(result: Result) -> list[Any]:
    if "exceedance" not in result.data:
        return []
    curves, charts = result.data["exceedance"].to_dataset(), []
    for row in range(min(curves.sizes["curve"], _MOST_CURVES)):
        curve = curves.isel(curve=row).dropna("point", subset=["value"])
        plot = chart("", "", f"P(that {'or more' if curve['above'] else 'or less'})", log=True)
        plot.title.text = label(f"Exceedance: {curve['limit'].item()}")
        plot.xaxis.axis_label = label(curve["quantity"].item())
        charts.append(figures.banded_curve(plot, curve, "value", float(curve["at"])))
    return charts


def mesh_error(result: Result) -> Any:
    if "mesh" not in result.data or not np.isfinite(result.data["mesh"]["by_level"]).all():
        return None
    mesh = result.data["mesh"].to_dataset()
    sizes, by_level = mesh["size"].values, mesh["by_level"].values
    span = Range1d(-0.06 * sizes[0], 1.06 * sizes[0])
    plot = chart("Failure probability by mesh size", "mesh size", "P", log=True, x_range=span)
    plot.line(sizes, by_level, color=GREY)
    plot.scatter(sizes[:2], by_level[:2], size=8, color=GREY, fill_color="white")
    figures.error_bars(plot, sizes[2:], by_level[2:], np.reshape(result.interval(), (2, 1)))
    if np.isfinite(at_zero := mesh["probability"].values.reshape(1)).all():
        plot.line([0, sizes[2]], [at_zero[0], by_level[2]], color=GREY, line_dash="dashed")
        bounds = np.reshape([mesh["lower"], mesh["upper"]], (2, 1))
        figures.error_bars(plot, np.zeros(1), at_zero, bounds, colour=ORANGE)
    return plot


def importance(result: Result) -> Any:
    factors = result.data["importance"]["factor"].to_series().dropna().nlargest(_MOST_BARS)
    if not factors.any():
        return None
    rows = list(range(len(factors)))
    plot = chart(
        "Importance factors",
        "share",
        "",
        height=110 + 22 * len(rows),
        y_range=(len(rows) - 0.4, -0.6),
    )
    plot.hbar(rows, right=factors.values, height=0.6, color=BLUE)
    plot.yaxis.ticker = FixedTicker(ticks=rows)
    plot.yaxis.major_label_overrides = {
        row: label(name, _LETTERS_IN_TICK, lines=1) for row, name in enumerate(factors.index)
    }
    plot.x_range.start, plot.ygrid.visible = 0, False
    return plot


def study_curve(facts: summary.Facts) -> Any:
    """The probability against the value that a sweep or a design varied."""
    study = facts.get("study")
    points = [x for x in study["points"] if x["converged"] and x["probability"]] if study else []
    if not (study and points):
        return None
    target = study.get("target", {}).get("probability")
    floor = (target or max(x["probability"] for x in points) / 10**_DECADES) / 10**_DECADES
    points = [x for x in points if x["probability"] >= floor]
    if not target:
        # Their probability is None, which leaves a gap in the line.
        points += [x for x in study["points"] if not x["converged"]]
    points.sort(key=lambda x: x["value"])
    names = "value", "probability", "lower", "upper"
    data: Any = {name: np.array([x[name] for x in points], dtype=float) for name in names}
    data["lower"][np.isnan(data["probability"])] = np.nan
    data["lower"], data["upper"] = drawable(data["lower"], data["upper"])
    data["alpha"] = [0.4 if x.get("rough") else 1.0 for x in points]
    source = ColumnDataSource(data)
    plot = chart("Failure probability by value", "", "P", log=True, height=340)
    plot.xaxis.axis_label = label(study["name"])
    plot.segment("value", "lower", "value", "upper", source=source, color=PALE, line_width=5)
    plot.line("value", "probability", source=source, color=BLUE)
    dots = plot.scatter("value", "probability", source=source, color=BLUE, alpha="alpha", size=8)
    hover(plot, dots, [("value", "@value{0[.]000000}"), *INTERVAL_TIPS])
    if target:
        plot.add_layout(Span(location=target, line_color=RED, line_dash="dashed"))
        # An annotation does not widen the axes, and a target out of reach should still show.
        plot.scatter(
            [study["at"]],
            [target],
            color=RED,
            marker="x",
            size=10,
            alpha=float(study["converged"]),
        )
        if study["converged"] and studies.has_error_bars(study):
            low, high = study["interval"]
            plot.add_layout(
                BoxAnnotation(
                    left=low, right=high, fill_color=ORANGE, line_alpha=0, level="underlay"
                )
            )
    return plot
