"""What the live page shows. One `Page` serves one browser tab, on the scheduler."""

import math
from html import escape
from typing import Any

import numpy as np
from bokeh.layouts import column, row
from bokeh.models.widgets import Div, Select

from ...results.summary import amount, duration, probability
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
"""Name, state and `outlook`, and by run the `traces` of its records."""

_FOLLOW = "newest"
_NARROWEST = 290
"""Pixels. Four charts of this width share a row on a laptop."""
_STYLE = """
:host { font: 14px Helvetica, Arial, sans-serif; color: #1c2630; }
.bk-clearfix { width: 100%; }
h1 { font-size: 22px; margin: 8px 0; overflow-wrap: anywhere; }
.state { font-size: 13px; font-weight: normal; padding: 3px 10px; margin-left: 10px;
  border-radius: 12px; vertical-align: middle; color: white; background: #5c6670;
  white-space: nowrap; }
.running { background: #1f5fa8; } .stopped { background: #b3261e; }
.tiles { display: flex; flex-wrap: wrap; gap: 10px; }
.tile { flex: 1 1 auto; background: white; padding: 10px 14px; }
.tile b { display: block; font-size: 21px; margin-top: 4px; white-space: nowrap; }
.tile span, .note { color: #5c6670; font-size: 13px; }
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
        shown = key, study["version"], self._run.value
        if shown != self._shown:
            self._shown = shown
            self._draw(study, int(self._run.value))

    def _draw(self, study: Study, run: int) -> None:
        trace = study["traces"].get(run, [])
        columns = {name: [record[name] for record in trace] for name in (*STEP_COLUMNS, "kind")}
        for name, (plot, source) in self._steps.items():
            source.data = data = step_data(columns, name)
            # A method without intermediate thresholds reports 0 for each.
            plot.visible = bool(data[name].any() if name == "threshold" else data["kind"])
        path = self._steps["level"][0]
        outlook = study["outlook"]
        solves, hits, failed = (np.array(outlook[k]) for k in ("solves", "cache_hits", "failed"))
        show_levels(path.yaxis[0], path.y_range, len(solves))
        show_levels(self._solves.xaxis[0], self._solves.x_range, len(solves))
        self._counts.data = solves_data(solves + hits, hits, failed)
        self._solves.visible = bool((solves + hits).any())

        state = escape(study["state"])
        self._title.text = (
            f'<h1><bdi>{escape(study["name"])}</bdi><span class="state {state}">{state}</span></h1>'
        )
        tiles = _estimate(trace, f"run {run}, " * (len(study["traces"]) > 1)) + _totals(study)
        cells = [f'<div class="tile"><span>{label}</span><b>{x}</b></div>' for label, x in tiles]
        self._tiles.text = f'<div class="tiles">{"".join(cells)}</div>'
        self._key.text = (
            f'<span class="note">{kind_key(columns["kind"])} &emsp; A running estimate is not the '
            "answer: the result says whether the run converged.</span>"
        )


def _wrapping(*parts: Any, **options: Any) -> Any:
    """A row whose parts go below each other in a narrow window."""
    for part in parts:
        if part.sizing_mode == "stretch_width":
            part.min_width = _NARROWEST
    return row(*parts, sizing_mode="stretch_width", styles={"flex-wrap": "wrap"}, **options)


def _estimate(trace: list[dict[str, Any]], run: str) -> list[tuple[str, str]]:
    known = [record for record in trace if math.isfinite(record["probability"])]
    if not known:
        return [("Running estimate", "none yet")]
    last = known[-1]
    bounds = last["lower"], last["upper"]
    return [
        (f"Running estimate, {run}level {last['level']:.0f}", probability(last["probability"])),
        ("95% interval", "unknown" if bounds == (0, 1) else " to ".join(map(probability, bounds))),
    ]


def _totals(study: Study) -> list[tuple[str, str]]:
    outlook = study["outlook"]
    solves, hits, failed = (sum(outlook[name]) for name in ("solves", "cache_hits", "failed"))
    over = " of all runs" * (len(study["traces"]) > 1)
    tiles = [
        (f"Cost{over}, in finest-level solves", amount(outlook["cost"])),
        ("Solves", f"{solves:,}"),
        ("Cache hits", f"{hits:,}"),
        *[("Failed solves", f"{failed:,}")] * bool(failed),
    ]
    if study["state"] == "running":
        return [
            *tiles,
            ("Expected at the end", escape(outlook["expected"])),
            *[("Time left", escape(outlook["time_left"]))] * bool(outlook["time_left"]),
        ]
    seconds = max((trace[-1]["seconds"] for trace in study["traces"].values()), default=0)
    return [*tiles, ("Time at the last step", duration(seconds))]
