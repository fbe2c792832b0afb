"""The Bokeh charts that the report and the live page share.

This module is sent to schedulers that may lack the package, so it imports nothing of it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from bokeh.models import (
    ColumnDataSource,
    CustomJSTicker,
    CustomJSTickFormatter,
    FixedTicker,
    HoverTool,
    Range1d,
)
from bokeh.plotting import figure
from bokeh.transform import factor_cmap

BLUE, ORANGE, RED, GREY, PALE = "#1f5fa8", "#d97a14", "#b3261e", "#5c6670", "#a9c6e8"
KINDS = {
    "temper": BLUE,
    "subset": BLUE,
    "learn": "#6f4bb8",
    "explore": "#b5497e",
    "bridge": ORANGE,
    "search": BLUE,
    "probe": "#9aa5b0",
    "check": "#1c2630",
    "sample": "#1a8a6a",
}
STEP_COLUMNS = (
    *("step", "level", "sigma", "bridge", "threshold", "acceptance"),
    *("probability", "lower", "upper", "cost"),
)
_STEP_TIPS = [("step", "@step (@kind)"), ("level", "@level"), ("cost", "@cost{0,0.[0]}")]
INTERVAL_TIPS = [("estimate", "@probability{%.3e}"), ("95%", "@lower{%.2e} to @upper{%.2e}")]


def chart(title: str, x: str, y: str, *, log: bool = False, **options: Any) -> Any:
    options.setdefault("height", 290)
    options.setdefault("sizing_mode", "stretch_width")
    plot: Any = figure(
        title=title,
        x_axis_label=x,
        y_axis_label=y,
        y_axis_type="log" if log else "linear",
        tools="box_zoom,reset,save",
        toolbar_location="above",
        **options,
    )
    plot.toolbar.update(logo=None, autohide=True)
    plot.update(outline_line_color=None, min_border_right=20, min_width=240)
    plot.title.update(text_font_size="14px", text_color="#1c2630")
    if log:
        plot.yaxis.ticker = plot.ygrid.ticker = log_ticks()
    # More labels than these run into each other on a telephone.
    plot.xaxis.ticker.desired_num_ticks = 4
    plot.grid.grid_line_color = "#e9edf1"
    for axis in plot.axis:
        axis.update(
            formatter=plain_ticks(),
            axis_label_text_font_style="normal",
            axis_label_text_color=GREY,
            axis_line_color="#b8c0c8",
            major_tick_line_color="#b8c0c8",
            minor_tick_line_color=None,
        )
    return plot


def log_ticks() -> CustomJSTicker:
    """Bokeh's own leave most of an axis bare where it spans one or two powers of ten."""
    return CustomJSTicker(
        major_code="""
        const {start, end} = cb_data, decades = Math.log10(end / start), ticks = [];
        if (!(decades > 0 && decades < Infinity)) return ticks;
        if (decades < 0.8) {
            const unit = 10 ** Math.floor(Math.log10((end - start) / 6));
            const gap = unit * [1, 2, 5, 10].find(n => n * unit >= (end - start) / 6);
            for (let k = Math.ceil(start / gap); k * gap <= end; k++) ticks.push(k * gap);
            return ticks;
        }
        for (let k = Math.ceil(Math.log10(end)); 10 ** (k + 1) > start; k -= Math.ceil(decades / 7))
            for (const n of decades < 2.5 ? [5, 2, 1] : [1]) ticks.unshift(n * 10 ** k);
        return ticks.filter(tick => start <= tick && tick <= end);
        """
    )


def plain_ticks() -> CustomJSTickFormatter:
    """Bokeh's own labels are hard to read for small numbers and between powers of ten."""
    return CustomJSTickFormatter(
        code="const t = +tick.toPrecision(9), size = Math.abs(t) || 1;"
        "return size >= 1e-3 && size < 1e6 ? String(t) : t.toExponential()"
    )


def hover(plot: Any, renderer: Any, tips: Sequence[tuple[str, str]]) -> None:
    printf = ("probability", "lower", "upper", "sigma", "threshold")
    formatters: Any = {f"@{name}": "printf" for name in printf}
    plot.add_tools(
        HoverTool(renderers=[renderer], tooltips=list(tips), formatters=formatters, visible=False)
    )


def show_levels(axis: Any, span: Any, levels: int) -> None:
    axis.ticker = FixedTicker(ticks=list(range(levels)))
    span.update(start=-0.6, end=levels - 0.4)


def step_data(columns: Mapping[str, Any], needs: str) -> dict[str, Any]:
    """The steps that have a drawable value in the column `needs`."""
    data = {name: np.asarray(columns[name], dtype=float) for name in STEP_COLUMNS}
    keep = np.isfinite(data[needs])
    if needs in ("probability", "sigma"):
        keep &= data[needs] > 0
    data["lower"], data["upper"] = drawable(data["lower"], data["upper"])
    kinds = [kind for kind, kept in zip(columns["kind"], keep, strict=True) if kept]
    return {name: values[keep] for name, values in data.items()} | {"kind": kinds}


def drawable(lower: Any, upper: Any) -> tuple[Any, Any]:
    """Leave out intervals of over four powers of ten, which would flatten the rest of a chart."""
    known = lower > 1e-4 * upper
    return np.where(known, lower, np.nan), np.where(known, upper, np.nan)


def step_charts(levels: int) -> dict[str, tuple[Any, ColumnDataSource]]:
    """Empty charts of a run's steps with their sources, by the column that each shows."""
    plots = {
        "probability": chart(
            "Running estimate and 95% interval", "cost, in finest-level solves", "P", log=True
        ),
        "level": chart("Path through the levels", "step", "level", y_range=Range1d()),
        "sigma": chart("Temperature", "step", "σ", log=True),
        "threshold": chart("Intermediate threshold", "step", "g"),
        "acceptance": chart("Acceptance rate", "step", "share", y_range=(-0.03, 1.03)),
    }
    tips = {
        "probability": INTERVAL_TIPS,
        "level": [("bridge β", "@bridge{0.000}")],
        "sigma": [("σ", "@sigma{%.3g}")],
        "threshold": [("threshold", "@threshold{%.4g}")],
        "acceptance": [("accepted", "@acceptance{0%}")],
    }
    charts = {}
    for name, plot in plots.items():
        source = ColumnDataSource({column: [] for column in (*STEP_COLUMNS, "kind")})
        x = "cost" if name == "probability" else "step"
        if name == "probability":
            plot.segment(x, "lower", x, "upper", source=source, color=PALE, line_width=3)
        else:
            plot.xaxis.ticker.min_interval = 1
        plot.line(x, name, source=source, color="#9aa5b0", line_width=1.5)
        colour = factor_cmap("kind", list(KINDS.values()), list(KINDS))
        dots = plot.scatter(x, name, source=source, color=colour, size=7)
        hover(plot, dots, _STEP_TIPS + tips[name])
        charts[name] = plot, source
    show_levels(plots["level"].yaxis[0], plots["level"].y_range, levels)
    return charts


def kind_key(kinds: Sequence[str]) -> str:
    """HTML that explains the colours of the steps."""
    shown = [kind for kind in dict.fromkeys(kinds) if kind in KINDS]
    return " &ensp; ".join(f'<span style="color:{KINDS[kind]}">●</span> {kind}' for kind in shown)


def solves_data(evaluations: Any, cache_hits: Any, failed: Any) -> dict[str, Any]:
    return {
        "level": np.arange(len(evaluations), dtype=float),
        "solved": np.subtract(evaluations, cache_hits, dtype=float),
        "cached": np.asarray(cache_hits, dtype=float),
        "failed": np.asarray(failed, dtype=float),
    }


def solves_chart(levels: int) -> tuple[Any, ColumnDataSource]:
    source = ColumnDataSource(solves_data([], [], []))
    plot = chart("Solves and cache hits", "level", "evaluations", x_range=Range1d())
    bars = plot.vbar_stack(
        ["solved", "cached"],
        x="level",
        width=0.7,
        fill_color=[BLUE, PALE],
        line_color=None,
        source=source,
        legend_label=["solved", "from the cache"],
    )
    for bar in bars:
        hover(plot, bar, [(name, f"@{name}{{0,0}}") for name in source.column_names])
    plot.y_range.update(start=0, range_padding=0.5)
    plot.xgrid.visible = False
    plot.legend.update(
        orientation="horizontal", border_line_color=None, padding=0, margin=2, location="top_right"
    )
    show_levels(plot.xaxis[0], plot.x_range, levels)
    return plot, source
