"""A typical failure of a built-in problem, solved once more for the report."""

from typing import Any

import numpy as np
from bokeh.models import LogColorMapper
from bokeh.models.annotations import ColorBar
from bokeh.palettes import Viridis256

from ..analyses.section import Section, Text
from ..arrays import Array
from ..results.groups import Facts
from . import plots
from .plots import BLUE, GREY, RED, chart


def failing_sample(facts: Facts, data: Any) -> Section | None:
    failures = data["failures"].to_dataset()
    if facts["recipe"] is None or not failures.sizes["sample"]:
        return None
    from ..problems.realisation import realise

    # Begin at the weighted median of g. A sample may have failed only on a coarser level, so
    # up to ten are tried.
    order = np.argsort(-failures["g"].values)
    weights = failures["weight"].values[order]
    threshold = facts["recipe"]["threshold"]
    for row in order[np.cumsum(weights) >= weights.sum() / 2][:10]:
        solved = realise(facts["recipe"], failures["u"].values[row], facts["level"])
        if "path" in solved and solved["travel_time"] <= threshold:
            charts = _flow_cell(solved)
            what = f"the particle crosses in {solved['travel_time']:.4g}, within"
        elif "solution" in solved and solved["solution"][-1] >= threshold:
            charts = _diffusion(solved, threshold)
            what = f"the solution ends at {solved['solution'][-1]:.4g}, above"
        else:
            continue
        which = f"Failure sample {row} on level {facts['level']}"
        caption = Text(f"{which}: {what} the threshold of {threshold:g}.", "note")
        return Section("realisation", "A failing realisation", [charts, caption])
    return None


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
