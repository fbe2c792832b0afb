"""What `Result.plot` shows."""

from functools import partial
from typing import Any

from bokeh.embed import file_html
from bokeh.layouts import column
from bokeh.models import Plot
from bokeh.models.widgets import Div
from bokeh.resources import INLINE
from markupsafe import escape

from ..analyses.section import Bars, Chart
from ..results import studies
from ..results.formats import printable
from ..results.groups import Facts
from ..results.result import Result
from . import summary
from .drawing import draw_bars, draw_chart
from .figures import step_charts, study_curve
from .pages import sections

_HEADING_PIXELS = 90
"""Room for a title and a warning. With more, the frame scrolls."""
_HEADING_ROWS = "Value", "95% interval"
"""The rows of a design's answer that stand above its chart."""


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
    parts.append(_heading(title, facts, f"Not converged, so there is no answer: {facts['reason']}"))
    for section in sections(result):
        for block in section.each_block():
            if isinstance(block, Chart):
                parts.append(draw_chart(block))
            elif isinstance(block, Bars):
                parts.append(draw_bars(block))
    parts.append(step_charts(result.data).get("probability"))
    layout: Any = column(*filter(None, parts), sizing_mode="stretch_width", max_width=800)
    for plot in layout.select({"type": Plot}):
        # Or else one chart's long labels would narrow all the others.
        plot.frame_align = False
    # Left to itself, a Bokeh layout shows in a notebook as a list of its properties.
    layout._repr_html_ = partial(_in_frame, layout)
    return layout


def _heading(title: str, facts: Facts, if_unconverged: str) -> Div:
    doubts = [] if facts["converged"] else [if_unconverged]
    doubts += [f"Warning: {warning}" for warning in facts["warnings"]]
    first, *rest = (str(escape(printable(line))) for line in [title, *doubts])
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
