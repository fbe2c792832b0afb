"""A result's tables as HTML, for the report and for notebooks."""

import re
from functools import cache
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup, escape

from ..results import summary
from ..results.result import Result
from .tables import level_rows, number

_MOST_INPUTS, _MOST_MODES = 12, 8
"""More rows or columns than these would not fit on a screen."""


def notebook_view(result: Result) -> str:
    """Without scripts, so that it also shows in a notebook that is not trusted."""
    return render("notebook.html", result)


def render(template: str, result: Result, **more: Any) -> str:
    facts, data = result.to_dict(), result.data
    factors = data["importance"]["factor"].to_series().dropna()
    factors = factors.sort_values(ascending=False, kind="stable")
    shown = len(factors)
    if shown > _MOST_INPUTS:
        # Smaller factors would print as 0.0%.
        shown = min(_MOST_INPUTS, max(1, int((factors >= 5e-4).sum())))
    modes = data["modes"].to_dataset()
    page = _environment().get_template(template)
    return page.render(
        facts=facts,
        title=summary.title(facts),
        answer=summary.answer(facts),
        effort=summary.effort(facts),
        factors=list(factors.items())[:shown],
        other_factors=factors.iloc[shown:],
        levels=level_rows(data["levels"].to_dataset()),
        mode_count=modes.sizes["mode"],
        modes=modes.isel(mode=slice(_MOST_MODES)),
        inputs=_leading_inputs(modes, list(factors.index[:shown])),
        **more,
    )


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        finalize=_as_text,
    )
    environment.filters |= {
        "percent": summary.percent,
        "number": number,
        "count": "{:,}".format,
        "duration": summary.duration,
        "unbroken": _unbroken,
    }
    return environment


def _unbroken(words: str) -> Markup:
    """A browser would end a line after the minus of 3.5e-03, which leaves a different number."""
    text = str(escape(summary.printable(words)))
    return Markup(re.sub(r"-?\d[\d.)]*e-\d+", r'<span class="mlsis-number">\g<0></span>', text))


def _as_text(value: Any) -> Any:
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    return summary.printable(value) if is_text else value


def _leading_inputs(modes: Any, ranked: list[str]) -> list[tuple[str, float, Any]]:
    """Name, median and each mode's most likely value of the scalar inputs that matter most."""
    columns = {name: index for index, name in enumerate(modes["input"].values)}
    names = [name for name in ranked or columns if name in columns][:_MOST_INPUTS]
    medians, values = modes["median_input"].values, modes["physical"].values[:_MOST_MODES]
    # Rounding error in a value that should be the median would print as 1.2e-13.
    scale = np.abs(values - medians).max(initial=0)
    tidy = np.where((medians == 0) & (np.abs(values) < 1e-9 * scale), 0.0, values)
    return [(name, medians[columns[name]], tidy[:, columns[name]]) for name in names]
