"""What the live page shows. One `Page` serves one browser tab, on the scheduler."""

import math
import time
from html import escape
from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models.callbacks import CustomJS
from bokeh.models.widgets import Div, Select

from ...results.formats import amount, duration, probability
from ..plots import (
    STEP_COLUMNS,
    kind_key,
    show_levels,
    solves_chart,
    solves_data,
    step_charts,
    step_data,
)

Study = dict[str, Any]
"""Name, state and `outlook`, by run the `traces` of its records, and at last its `ending`."""

_COUNTS = "solves", "cache_hits", "failed"
_FOLLOW = "newest"
_SILENT_SECONDS = 30.0
"""A driver that is alive is heard six times within this."""
_NARROWEST = 290
"""Pixels. Four charts of this width share a row on a laptop."""
_STYLE = """
:host { font: 14px Helvetica, Arial, sans-serif; color: #1c2630; }
.bk-clearfix { width: 100%; }
h1 { font-size: 22px; margin: 8px 0; overflow-wrap: anywhere; }
.state { font-size: 13px; font-weight: normal; padding: 3px 10px; margin-left: 10px;
  border-radius: 12px; vertical-align: middle; color: white; background: #5c6670;
  white-space: nowrap; }
.running { background: #1f5fa8; } .stopped, .not-converged { background: #b3261e; }
.silent, .disconnected { background: #8a5a00; }
.doubt { margin: 8px 0 0; overflow-wrap: anywhere; }
.tiles { display: flex; flex-wrap: wrap; gap: 10px; }
.tile { flex: 1 1 auto; background: white; padding: 10px 14px; }
.tile b { display: block; font-size: 21px; margin-top: 4px; white-space: nowrap; }
.tile span, .note { color: #5c6670; font-size: 13px; }
"""
_DISCONNECTED = """
const unfinished = /"state (running|silent)">[a-z]+/
title.text = title.text.replace(unfinished, '"state disconnected">disconnected')
tiles.text = tiles.text.replace(/<div class="tile"><span>(Expected at|Time left).*?<.div>/g, "")
"""


class Page:
    def __init__(self, studies: dict[str, Study]) -> None:
        self._studies = studies
        self._shown: object = None
        self._title, self._tiles, self._key = (
            Div(sizing_mode="stretch_width", disable_math=True, stylesheets=[_STYLE])
            for _ in range(3)
        )
        self._study = Select(value=_FOLLOW, width=280, align="center")
        self._run = Select(value="0", width=100, align="center")
        self._steps = step_charts(1)
        self._solves, self._counts = solves_chart(1)
        running, *path = (plot for plot, _ in self._steps.values())
        self.root = column(
            _wrapping(self._title, self._study, self._run),
            self._tiles,
            _wrapping(running, self._solves, spacing=10, margin=5),
            _wrapping(*path, spacing=10, margin=5),
            self._key,
            sizing_mode="stretch_width",
        )
        self.update()

    def update(self) -> None:
        studies = self._studies
        options = [(key, f"{s['started']}  {s['name']}") for key, s in reversed(studies.items())]
        self._study.update(options=[(_FOLLOW, "Newest study"), *options], visible=len(options) > 1)
        if not studies:
            self._title.text = "<h1>No study has started yet</h1>"
            return
        key = self._study.value if self._study.value in studies else options[0][0]
        study = studies[key]
        runs = [str(run) for run in sorted(study["traces"])] or ["0"]
        self._run.update(
            options=[(run, f"Run {run}") for run in runs],
            value=self._run.value if self._run.value in runs else runs[0],
            visible=len(runs) > 1,
        )
        state = study["state"]
        if state == "running" and time.monotonic() - study["heard"] > _SILENT_SECONDS:
            state = "silent"
        shown = key, study["version"], self._run.value, state
        if shown != self._shown:
            self._shown = shown
            self._draw_charts(study, int(self._run.value))
            self._write(study, int(self._run.value), state)

    def when_disconnected(self) -> CustomJS:
        """A driver that is killed takes a local scheduler with it, so only the tab can tell."""
        return CustomJS(args={"title": self._title, "tiles": self._tiles}, code=_DISCONNECTED)

    def _draw_charts(self, study: Study, run: int) -> None:
        trace = study["traces"].get(run, [])
        columns = {name: [record[name] for record in trace] for name in (*STEP_COLUMNS, "kind")}
        estimates = np.flatnonzero(np.isfinite(columns["probability"]))
        if len(estimates) and "interval" in study and len(study["traces"]) == 1:
            # A step does not know the degrees of freedom that widen the result's interval.
            columns["lower"][estimates[-1]], columns["upper"][estimates[-1]] = study["interval"]
        for name, (plot, source) in self._steps.items():
            source.data = data = step_data(columns, name)
            # A method without intermediate thresholds reports 0 for each.
            plot.visible = bool(data[name].any() if name == "threshold" else data["kind"])
        path = self._steps["level"][0]
        solves, hits, failed = np.array([study["outlook"][name] for name in _COUNTS])
        show_levels(path.yaxis[0], path.y_range, len(solves))
        show_levels(self._solves.xaxis[0], self._solves.x_range, len(solves))
        self._counts.data = solves_data(solves + hits, hits, failed)
        self._solves.visible = bool((solves + hits).any())
        self._key.text = f'<span class="note">{kind_key(columns["kind"])}</span>'

    def _write(self, study: Study, run: int, state: str) -> None:
        badge = f'<span class="state {escape(state.replace(" ", "-"))}">{escape(state)}</span>'
        self._title.text = f"<h1><bdi>{escape(study['name'])}</bdi>{badge}</h1>"
        tiles = [*study["tiles"]] if "tiles" in study else _running_estimate(study, run)
        if not study.get("is_study"):
            tiles += _totals(study, state)
        cells = "".join(
            f'<div class="tile"><span>{escape(label)}</span><b>{escape(value)}</b></div>'
            for label, value in tiles
        )
        notes = study.get("notes", ["A running estimate is not the answer."])
        doubts = "".join(f'<p class="doubt">{escape(note)}</p>' for note in notes)
        self._tiles.text = f'<div class="tiles">{cells}</div>{doubts}'


def _wrapping(*parts: Any, **options: Any) -> Any:
    """A row whose parts go below each other in a narrow window."""
    for part in parts:
        if part.sizing_mode == "stretch_width":
            part.min_width = _NARROWEST
    return row(*parts, sizing_mode="stretch_width", styles={"flex-wrap": "wrap"}, **options)


def _running_estimate(study: Study, run: int) -> list[tuple[str, str]]:
    known = [x for x in study["traces"].get(run, []) if math.isfinite(x["probability"])]
    if not known:
        return [("Running estimate", "none yet")]
    last = known[-1]
    where = f"level {last['level']:.0f}"
    if len(study["traces"]) > 1:
        where = f"run {run}, {where}"
    bounds = last["lower"], last["upper"]
    words = "unknown" if bounds == (0, 1) else " to ".join(map(probability, bounds))
    return [
        (f"Running estimate, {where}", probability(last["probability"])),
        ("Rough 95% range", words),
    ]


def _totals(study: Study, state: str) -> list[tuple[str, str]]:
    outlook = study["outlook"]
    solves, hits, failed = (sum(outlook[name]) for name in _COUNTS)
    cost = "Cost of all runs" if len(study["traces"]) > 1 else "Cost"
    tiles = [
        (f"{cost}, in finest-level solves", amount(outlook["cost"])),
        ("Solves", f"{solves:,}"),
        ("Cache hits", f"{hits:,}"),
    ]
    if failed:
        tiles.append(("Failed solves", f"{failed:,}"))
    if state != "running":
        seconds = max((trace[-1]["seconds"] for trace in study["traces"].values()), default=0)
        return [*tiles, ("Time at the last step", duration(seconds))]
    tiles.append(("Expected at the end", outlook["expected"]))
    if outlook["time_left"]:
        tiles.append(("Time left", outlook["time_left"]))
    return tiles
