"""The course of a result's runs in the report: its steps, its levels, and a study's values."""

import math
from typing import Any

import numpy as np
from bokeh.models import ColumnDataSource, Range1d
from bokeh.models.annotations import BoxAnnotation, Span
from markupsafe import Markup
from xarray import DataTree

from ..analyses.mesh_convergence import is_measured
from ..analyses.section import Section, Series, Text, TextTable, entries
from ..results import studies
from ..results.formats import amount, percent, probability
from ..results.groups import Facts
from ..results.interval import intervals
from . import plots
from .drawing import draw_series, label
from .plots import BLUE, INTERVAL_TIPS, ORANGE, PALE, RED, chart, drawable, hover

_DECADES = 8
"""A design's chart shows this many powers of ten below its target, and a sweep's twice as many
below its highest point. A search may try values whose probability is far smaller still."""


def convergence(facts: Facts, data: DataTree) -> Section | None:
    steps = step_charts(data)
    running = [steps.pop("probability", None), _repeats(data["runs"], facts["probability"])]
    rows = [row for row in (list(filter(None, running)), list(steps.values())) if row]
    if not rows:
        return None
    note = Markup("{}: {}. A running estimate is for the level that its step was on.").format(
        "Steps of run 0" if facts["runs"] > 1 else "Steps",
        Markup(plots.kind_key(list(data["steps"].to_dataset()["kind"].values[0]))),
    )
    return Section("convergence", "Convergence", [*rows, Text(note, "note")])


def step_charts(data: DataTree) -> dict[str, Any]:
    """The first run's steps; a chart is left out where the method has nothing for it."""
    steps = data["steps"].to_dataset().isel(run=0)
    columns = {str(name): steps[name].values for name in steps.variables}
    columns["lower"], columns["upper"] = intervals(columns["probability"], columns["cov"])
    levels = data["levels"].sizes["level"]
    charts = {}
    for name, (plot, source) in plots.step_charts(levels).items():
        source.data = shown = plots.step_data(columns, name)
        # A line of one point, or one that never moves, shows nothing.
        if len(shown["kind"]) > 1 and np.ptp(shown["cost" if name == "probability" else name]):
            charts[name] = plot
    return charts


def _repeats(runs: Any, mean: float) -> Any:
    if runs.sizes["run"] == 1 or not (runs["probability"] > 0).any():
        return None
    plot = chart("The independent runs, and their mean", "run", "P", log=True)
    plot.xaxis.ticker.min_interval = 1
    plot.add_layout(Span(location=mean, line_color=RED, line_dash="dashed"))
    bounds = np.array([runs["lower"], runs["upper"]])
    draw_series(plot, Series("estimates", runs["run"].values, runs["probability"].values, bounds))
    return plot


def spending(facts: Facts, data: DataTree) -> Section:
    levels = data["levels"].to_dataset().sum("run", skipna=False)
    levels["cost"] = (levels["evaluations"] * levels["unit_cost"]).fillna(0.0)
    blocks: list[Any] = []
    if len(spent := facts.get("spent", {})) > 1:
        cells = [[k.capitalize(), amount(x), percent(x / facts["cost"])] for k, x in spent.items()]
        blocks.append(TextTable(["Purpose", "Cost", "Share"], cells))
    if facts.get("learned_errors"):
        purposes = (
            "Learning fits a cheap model to the solver. Checking compares that model with new "
            "solves, which correct the estimate. Scouting looks far from the usual inputs for "
            "other ways to fail."
        )
        blocks.append(Text(purposes, "note"))
    if levels.sizes["level"] == 1:
        blocks.append(_level_table(levels))
    else:
        charts = filter(None, [_cost_by_level(levels), _probability_by_level(levels)])
        note = "Cost is in solves of the finest level."
        if not is_measured(facts):
            note += f" {_last_change(levels)}"
        blocks += [list(charts), _level_table(levels), Text(note, "note")]
    return Section("levels", "Where the solves went", blocks)


def _level_table(levels: Any) -> TextTable:
    columns = "level", "dimension", "evaluations", "cache_hits", "failed", "unit_cost", "cost"
    cells = [
        [f"{count:,}" for count in counts]
        + [amount(x) if math.isfinite(x) else "–" for x in (unit_cost, cost)]
        + ([probability(p), percent(cov)] if math.isfinite(p) else ["–", "–"])
        for *counts, unit_cost, cost, p, cov in entries(levels, *columns, "probability", "cov")
    ]
    headings = ["Level", "Variables", "Evaluations", "From the cache", "Failed solves"]
    return TextTable([*headings, "Cost of one", "Cost", "P(g ≤ 0)", "CoV"], cells)


def _last_change(levels: Any) -> str:
    known = [(level, p) for level, p in entries(levels, "level", "probability") if p > 0]
    if len(known) < 2:
        return (
            "The run learnt the probability on too few levels to give a sign of the discretisation "
            "error."
        )
    (coarse, before), (fine, after) = known[-2:]
    return (
        f"From level {coarse} to level {fine} the probability changes by "
        f"{after / before - 1:+.1%}. That includes sampling error, and is a sign of the "
        "discretisation error that remains."
    )


def _cost_by_level(levels: Any) -> Any:
    source = ColumnDataSource({name: levels[name].values for name in ("level", "cost")})
    plot = chart("Cost by level", "level", "finest-level solves", x_range=Range1d())
    bars = plot.vbar("level", top="cost", width=0.7, color=BLUE, source=source)
    hover(plot, bars, [("level", "@level"), ("cost", "@cost{0,0.[00]}")])
    plot.y_range.start, plot.xgrid.visible = 0, False
    plots.show_levels(plot.xaxis[0], plot.x_range, levels.sizes["level"])
    return plot


def _probability_by_level(levels: Any) -> Any:
    each = levels["probability"].values
    if (each > 0).sum() < 2:
        return None
    plot = chart("Failure probability by level", "level", "P(g ≤ 0)", log=True, x_range=Range1d())
    plots.show_levels(plot.xaxis[0], plot.x_range, len(each))
    bounds = intervals(each, levels["cov"].values)
    draw_series(plot, Series("estimates", levels["level"].values, each, bounds))
    return plot


def study_curve(facts: Facts) -> Any:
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
