"""The report's charts, drawn from a result's datasets."""

from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, LogColorMapper, Range1d
from bokeh.models.annotations import ColorBar, Span
from bokeh.palettes import Viridis256
from xarray import Dataset, DataTree

from ..analyses.exceedance import cautious_cov
from ..arrays import Array
from ..results.interval import interval
from ..results.result import Result
from . import plots
from .plots import BLUE, GREY, INTERVAL_TIPS, PALE, RED, chart, hover


def step_charts(data: DataTree) -> dict[str, Any]:
    """The first run's steps; a chart is left out where the method has nothing for it."""
    steps = data["steps"].to_dataset().isel(run=0)
    columns = {str(name): steps[name].values for name in steps.variables}
    columns["lower"], columns["upper"] = _bounds(columns["probability"], columns["cov"])
    levels = data["levels"].sizes["level"]
    charts = {}
    for name, (plot, source) in plots.step_charts(levels).items():
        source.data = shown = plots.step_data(columns, name)
        # A line of one point, or one that never moves, shows nothing.
        if len(shown["kind"]) > 1 and np.ptp(shown["cost" if name == "probability" else name]):
            charts[name] = plot
    return charts


def repeats(result: Result) -> Any:
    runs = result.data["runs"].to_dataset()
    if runs.sizes["run"] == 1:
        return None
    plot = chart("The independent runs, and their mean", "run", "P", log=True)
    plot.xaxis.ticker.min_interval = 1
    bounds = runs["lower"].values, runs["upper"].values
    plot.add_layout(Span(location=result.probability, line_color=RED, line_dash="dashed"))
    return error_bars(plot, runs["run"].values, runs["probability"].values, bounds)


def cost_by_level(levels: Dataset) -> Any:
    cost = (levels["evaluations"].sum("run") * levels["unit_cost"]).fillna(0.0).values
    source = ColumnDataSource({"level": levels["level"].values, "cost": cost})
    plot = chart("Cost by level", "level", "finest-level solves", x_range=Range1d())
    bars = plot.vbar("level", top="cost", width=0.7, color=BLUE, source=source)
    hover(plot, bars, [("level", "@level"), ("cost", "@cost{0,0.[00]}")])
    plot.y_range.start, plot.xgrid.visible = 0, False
    plots.show_levels(plot.xaxis[0], plot.x_range, len(cost))
    return plot


def probability_by_level(levels: Dataset) -> Any:
    if (levels["probability"] > 0).sum() < 2:
        return None
    plot = chart("Failure probability by level", "level", "P(g ≤ 0)", log=True, x_range=Range1d())
    plots.show_levels(plot.xaxis[0], plot.x_range, levels.sizes["level"])
    probability = levels["probability"].values
    bounds = _bounds(probability, levels["cov"].values)
    return error_bars(plot, levels["level"].values, probability, bounds)


def probability_by_threshold(result: Result) -> Any:
    curve = result.data["thresholds"].to_dataset()
    if curve.sizes["threshold"] < 2:
        return None
    if result.to_dict().get("learned_errors"):
        columns = np.array([curve[name] for name in ("threshold", "probability", "cov")])
        curve["cov"] = "threshold", cautious_cov(columns, result.cov)
    plot = chart("Failure probability by threshold", "threshold t", "P(g ≤ t)", log=True)
    return banded_curve(plot, curve, "threshold", 0.0)


def banded_curve(plot: Any, curve: Dataset, against: str, mark: float) -> Any:
    """Draw probabilities with their 95% band, and a dashed line at `mark`."""
    at, probability = curve[against].values, curve["probability"].values
    lower, upper = plots.drawable(*_bounds(probability, curve["cov"].values))
    source = ColumnDataSource({"t": at, "probability": probability, "lower": lower, "upper": upper})
    known = np.isfinite(lower)
    plot.varea(source.data["t"][known], lower[known], upper[known], color=PALE, alpha=0.7)
    plot.line("t", "probability", source=source, color=BLUE, line_width=1.5)
    dots = plot.scatter("t", "probability", source=source, color=BLUE, size=4)
    hover(plot, dots, [("at", "@t"), *INTERVAL_TIPS])
    plot.add_layout(Span(location=mark, dimension="height", line_color=RED, line_dash="dashed"))
    return plot


def _bounds(probability: Array, cov: Array) -> Array:
    pairs = [interval(float(p), float(c)) for p, c in zip(probability, cov, strict=True)]
    return np.reshape(pairs, (-1, 2)).T


def error_bars(plot: Any, x: Any, probability: Any, bounds: Any, colour: str = BLUE) -> Any:
    lower, upper = plots.drawable(*bounds)
    seen = probability > 0
    columns = {"x": x, "probability": probability, "lower": lower, "upper": upper}
    source = ColumnDataSource({name: values[seen] for name, values in columns.items()})
    plot.segment("x", "lower", "x", "upper", source=source, color=PALE, line_width=5)
    hover(
        plot, plot.scatter("x", "probability", source=source, color=colour, size=8), INTERVAL_TIPS
    )
    return plot if seen.any() else None


def realisation(result: Result) -> tuple[str, list[Any]]:
    """A caption and the charts of a typical failure of a built-in problem, solved once more."""
    facts, failures = result.to_dict(), result.data["failures"].to_dataset()
    if facts["recipe"] is None or not failures.sizes["sample"]:
        return "", []
    from ..problems.realisation import realise

    # Begin at the weighted median of g. A sample may have failed only on a coarser level, so
    # up to ten are tried.
    order = np.argsort(-failures["g"].values)
    weights = failures["weight"].values[order]
    threshold = facts["recipe"]["threshold"]
    for row in order[np.cumsum(weights) >= weights.sum() / 2][:10]:
        solved = realise(facts["recipe"], failures["u"].values[row], facts["level"])
        which = f"Failure sample {row} on level {facts['level']}"
        if "path" in solved and solved["travel_time"] <= threshold:
            return (
                f"{which}: the particle crosses in {solved['travel_time']:.4g}, "
                f"within the threshold of {threshold:g}."
            ), _flow_cell(solved)
        if "solution" in solved and solved["solution"][-1] >= threshold:
            return (
                f"{which}: the solution ends at {solved['solution'][-1]:.4g}, "
                f"above the threshold of {threshold:g}."
            ), _diffusion(solved, threshold)
    return "", []


def _diffusion(solved: dict[str, Array], threshold: float) -> list[Any]:
    field, solution = chart("Diffusion coefficient", "x", "a(x)"), chart("Solution", "x", "v(x)")
    steps = np.append(solved["coefficient"], solved["coefficient"][-1])
    field.step(solved["x"], steps, mode="after", color=BLUE)
    solution.line(solved["x"], solved["solution"], color=BLUE, line_width=2)
    solution.line([0, 1], [threshold] * 2, color=RED, line_dash="dashed", legend_label="threshold")
    solution.legend.update(location="bottom_right", border_line_color=None)
    return [field, solution]


def _flow_cell(solved: dict[str, Array]) -> list[Any]:
    velocity = solved["velocity"]
    speed = np.linalg.norm(velocity, axis=-1)
    field = _map("Permeability and the particle's path", solved["field"])
    flow = _map("Speed and direction of the flow", speed)
    stride = max(1, len(speed) // 16)
    some = slice(stride // 2, None, stride)
    x, y = (grid.ravel() for grid in np.meshgrid(solved["x"][some], solved["y"][some]))
    angle = np.arctan2(velocity[some, some, 1], velocity[some, some, 0]).ravel()
    dx, dy = 0.016 * np.cos(angle), 0.016 * np.sin(angle)
    flow.segment(x - dx, y - dy, x + dx, y + dy, color="white", alpha=0.8)
    flow.scatter(x + dx, y + dy, marker="triangle", angle=angle - np.pi / 2, size=3, color="white")
    for plot in (field, flow):
        plot.line(*solved["path"].T, color="white", line_width=5)
        plot.line(*solved["path"].T, color=RED, line_width=2.5)
    return [field, flow]


def _map(title: str, values: Array) -> Any:
    square: Any = {"x_range": (0, 1), "y_range": (0, 1), "frame_width": 340, "frame_height": 340}
    plot = chart(title, "x", "y", sizing_mode=None, height=None, width=None, **square)
    low, high = np.quantile(values, [0.005, 1])
    colours = LogColorMapper(palette=Viridis256, low=low, high=high)
    plot.image([values.astype(np.float32)], x=0, y=0, dw=1, dh=1, color_mapper=colours)
    key = ColorBar(color_mapper=colours, width=12, major_label_text_color=GREY)
    key.update(ticker=plots.log_ticks(), formatter=plots.plain_ticks())
    plot.add_layout(key, "right")
    return plot
