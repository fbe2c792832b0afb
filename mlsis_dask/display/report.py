"""One HTML file that holds a result and all that is needed to show it."""

import os
import uuid
from pathlib import Path
from typing import Any

from bokeh.embed import components
from bokeh.models import Plot
from bokeh.resources import Resources
from markupsafe import Markup

from ..analyses.section import Chart, Text, TextTable
from ..errors import InputError
from ..results import studies
from ..results.result import Result
from ..store.platforms import retry_while_open
from . import figures, summary
from .drawing import draw_chart
from .failing_sample import failing_sample
from .pages import render, sections

_FIRST_BYTES = b'<!DOCTYPE html>\n<html lang="en" data-generator="mlsis-dask report">'
"""Every report begins so, which tells it from a user's file. It must never change."""


def write_report(result: Result, target: object) -> Path:
    if not isinstance(target, str | os.PathLike) or "\0" in str(target):
        raise InputError(f"a report needs the path of a file, not {target!r}")
    path = Path(target).expanduser()
    try:
        _check_free(path)
        real = path.resolve()
        draft = real.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with draft.open("xb") as file:
                file.write(_page(result).encode())
            retry_while_open(draft.replace, real)
        finally:
            draft.unlink(missing_ok=True)
    except OSError as error:
        raise InputError(f"cannot write the report to {path}: {error.strerror}") from None
    return path


def _check_free(path: Path) -> None:
    if not os.path.lexists(path):
        return
    if path.is_dir():
        raise InputError(f"{path} is a folder; name a file, such as {path / 'report.html'}")
    if path.is_file():
        with path.open("rb") as file:
            if file.read(len(_FIRST_BYTES)) == _FIRST_BYTES:
                return
    raise InputError(f"{path} exists and is not a report, so it is left alone; choose another name")


def _page(result: Result) -> str:
    data, facts = result.data, result._shown()
    drawn_here = failing_sample, figures.convergence, figures.spending
    shown = [*sections(result), *filter(None, (section(facts, data) for section in drawn_here))]
    curve = figures.study_curve(facts)
    plots = {
        block: draw_chart(block) if isinstance(block, Chart) else block
        for block in [curve, *(block for section in shown for block in section.each_block())]
        if isinstance(block, Chart | Plot)
    }
    script, divs = components(list(plots.values())) if plots else ("", [])
    library = Resources(mode="inline", components=["bokeh"], log_level="warn").render_js()
    return render(
        "report.html",
        result,
        headline=summary.headline(facts),
        sections=shown,
        charts=dict(zip(plots, map(Markup, divs), strict=True)),
        scripts=Markup(library + script if plots else ""),
        code=Text("\n".join(_code(facts)), "code"),
        study=_study_in_words(facts),
        study_curve=curve,
    )


def _study_in_words(facts: dict[str, Any]) -> dict[str, Any] | None:
    if "study" not in facts:
        return None
    study = facts["study"]
    rough = [
        (point["value"], point["probability"]) for point in study["points"] if point.get("rough")
    ]
    (_, *headings), *cells = studies.table(study)
    return study | {
        "table": TextTable([study["name"], *headings], cells),
        "title": studies.title(study),
        "answer": studies.answer(study),
        "at": studies.figure(study["at"]),
        "doubt": studies.doubt(study),
        "has_error_bars": studies.has_error_bars(study),
        "has_rough_runs": bool(rough),
        "is_rough": (study["at"], facts["probability"]) in rough,
    }


def _code(facts: dict[str, Any]) -> list[str]:
    """The lines of Python that repeat the run."""

    def call(name: str, options: dict[str, Any], *first: str) -> list[str]:
        given = [f"{key}={value!r}" for key, value in options.items() if value is not None]
        whole = f"{name}({', '.join([*first, *given])})"
        if len(whole) <= 100:
            return [whole]
        return [f"{name}(", *(f"    {argument}," for argument in [*first, *given]), ")"]

    problem = ["problem = ...  # the same limit states and inputs"]
    if facts["recipe"]:
        recipe = dict(facts["recipe"])
        problem = call(f"problem = md.problems.{recipe.pop('name').replace('-', '_')}", recipe)
    options = {key: facts["settings"].get(key) for key in ("max_cost", "on_failure", "repeats")}
    return [
        "import mlsis_dask as md",
        "",
        *problem,
        *call(f"method = md.{facts['method']}", facts["method_settings"]),
        *call("result = md.estimate", {"seed": facts["seed"]} | options, "problem", "method"),
    ]
