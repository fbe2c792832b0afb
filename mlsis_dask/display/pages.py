"""A result's tables as HTML, for the report and for notebooks."""

import math
from functools import cache
from typing import Any

import jinja2
import numpy as np
from markupsafe import Markup

from ..results import summary
from ..results.result import Result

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
        levels=_levels(data["levels"].to_dataset()),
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
        "probability": summary.probability,
        "percent": summary.percent,
        "amount": lambda value: summary.amount(value) if math.isfinite(value) else "–",
        "count": "{:,}".format,
        "duration": summary.duration,
    }
    return environment


def _as_text(value: Any) -> Any:
    is_text = isinstance(value, str) and not isinstance(value, Markup)
    return summary.printable(value) if is_text else value


def _levels(levels: Any) -> list[dict[str, Any]]:
    table = levels.sum("run", skipna=False).to_dataframe().reset_index()
    table["cost"] = (table["evaluations"] * table["unit_cost"]).fillna(0.0)
    return table.assign(known=np.isfinite(table["probability"])).to_dict("records")


def _leading_inputs(modes: Any, ranked: list[str]) -> list[tuple[str, float, Any]]:
    """Name, median and each mode's most likely value of the scalar inputs that matter most."""
    columns = {name: index for index, name in enumerate(modes["input"].values)}
    names = [name for name in ranked or columns if name in columns][:_MOST_INPUTS]
    medians, values = modes["median_input"].values, modes["physical"].values[:_MOST_MODES]
    # Rounding error in a value that should be the median would print as 1.2e-13.
    scale = np.abs(values - medians).max(initial=0)
    tidy = np.where((medians == 0) & (np.abs(values) < 1e-9 * scale), 0.0, values)
    return [(name, medians[columns[name]], tidy[:, columns[name]]) for name in names]
