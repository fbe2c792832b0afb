"""The report's tables of the problem and of the further answers, as rows of text.

Each is empty where the result lacks its dataset, as those of older releases do.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..results.interval import interval
from ..results.result import Result
from ..results.summary import Facts, amount, percent, probability

_MOST_SENSITIVITIES = 12
"""As many as there are bars of importance factors."""


@dataclass(frozen=True)
class Table:
    headings: list[str] = field(default_factory=list)
    rows: list[list[str]] = field(default_factory=list)
    words: int = 1
    """How many of the leading columns hold words. The rest hold numbers."""
    left_out: int = 0
    """How many more rows there would have been."""


def tables(result: Result) -> dict[str, Table]:
    data, facts = result.data, result.to_dict()
    makers = {
        "inputs": ("inputs", _inputs),
        "pairs": ("inputs", _pairs),
        "solvers": ("problem", _solvers),
        "limits": ("problem", lambda stated: _limits(stated, facts)),
        "mesh": ("mesh", lambda mesh: _mesh(mesh, result)),
        "fits": ("fits", _fits),
        "sensitivity": ("sensitivity", lambda found: _sensitivity(found, data)),
    }
    made = {
        name: make(data[path].to_dataset()) if path in data else Table()
        for name, (path, make) in makers.items()
    }
    return made | {"spent": _spent(facts), "study": _study(facts)}


def limit_sources(result: Result) -> list[tuple[str, str]]:
    stated = result.data.get("problem")
    return [] if stated is None else [row for row in _rows(stated, "limit", "source") if row[1]]


def _rows(dataset: Any, *names: str) -> list[Any]:
    return list(zip(*(dataset[name].values.tolist() for name in names), strict=True))


def _number(value: float, digits: int = 5) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 9)}g}"


def _range(low: float, high: float) -> str:
    return f"{low:.2e} to {high:.2e}"


def _inputs(inputs: Any) -> Table:
    columns = "input", "law", "dependence", "mean", "std", "lower", "upper"
    rows = [
        [name, "; ".join(filter(None, [law, dependence])), *map(_number, figures, (6, 6, 5, 5))]
        for name, law, dependence, *figures in _rows(inputs, *columns)
    ]
    headings = ["Input", "Law", "Mean", "Std", "1e-6 quantile", "1 − 1e-6 quantile"]
    return Table(headings, rows, words=2)


def _pairs(inputs: Any) -> Table:
    pairs = _rows(inputs, "first", "second", "measure", "correlation")
    rows = [[a, b, measure, _number(value)] for a, b, measure, value in pairs]
    headings = ["Input", "With", "Measure", "Correlation"]
    return Table(headings, rows, words=3, left_out=inputs.attrs["pairs"] - len(rows))


def _solvers(stated: Any) -> Table:
    sized = bool(np.isfinite(stated["size"]).any())
    rows = [
        [str(level), solver, *[_number(size)] * sized]
        for level, solver, size in _rows(stated, "level", "solver", "size")
    ]
    return Table(["Level", "Solver", *["Mesh size"] * sized], rows, words=2)


def _limits(stated: Any, facts: Facts) -> Table:
    rows, lone = [], stated.sizes["limit"] == 1
    each = facts.get("limits", {})
    for name, condition in _rows(stated, "limit", "condition"):
        own = facts if lone else each.get(name, {"probability": None})
        figures = ["–"] * 3
        if facts["converged"] and own["probability"] is None:
            figures[0] = "not learnt"
        elif facts["converged"]:
            figures[0] = probability(own["probability"])
            if own["cov"] is not None:
                bounds = facts["interval"] if lone else interval(own["probability"], own["cov"])
                figures[1:] = _range(*bounds), percent(own["cov"])
        rows.append([name, condition, *figures])
    return Table(["Limit", "Fails where", "Probability", "95% interval", "CoV"], rows, words=2)


def _mesh(mesh: Any, result: Result) -> Table:
    if not np.isfinite(mesh["by_level"]).all():
        return Table()
    *coarser, (finest, size, _) = _rows(mesh, "level", "size", "by_level")
    rows = [[f"Level {k}", _number(h), f"about {p:.2e}", ""] for k, h, p in coarser]
    bounds = _range(*result.interval())
    rows.append([f"Level {finest}", _number(size), probability(result.probability), bounds])
    if np.isfinite(mesh["probability"]):
        centre, low, high = (float(mesh[name]) for name in ("probability", "lower", "upper"))
        rows.append(["Extrapolated", "0", probability(centre), _range(low, high)])
    return Table(["Mesh", "Size", "Probability", "95% interval"], rows)


def _fits(fits: Any) -> Table:
    flat = fits.stack(row=("input", "family")).dropna("row", subset=["median"])
    columns = "input", "family", "best", "measurements", "delta_aic", "median", "lower", "upper"
    rows = [
        [
            name,
            family + " (used)" * (family == best),
            f"{count:,}",
            f"{gap:.1f}",
            f"{p:.2e}",
            _range(*ends),
        ]
        for name, family, best, count, gap, p, *ends in _rows(flat, *columns)
    ]
    return Table(["Input", "Family", "Values", "ΔAIC", "Median P", "Central 95%"], rows, words=2)


def _sensitivity(found: Any, data: Any) -> Table:
    """The inputs in the order of their importance, since derivatives have different units."""
    factors = np.nan_to_num(data["importance"]["factor"].sel(input=found["input"]).values)
    found = found.isel(input=np.argsort(-factors, kind="stable")).dropna("input", how="all")
    rows = [
        [name, *map(_with_error, beta, error)]
        for name, beta, error in _rows(
            found.isel(input=slice(_MOST_SENSITIVITIES)), "input", "beta", "error"
        )
    ]
    headings = ["Input", "∂β / ∂ mean", "∂β / ∂ std"]
    return Table(headings, rows, left_out=found.sizes["input"] - len(rows))


def _with_error(value: float, error: float) -> str:
    return _number(value, 3) + f" ± {_number(error, 2)}" * math.isfinite(error)


def _spent(facts: Facts) -> Table:
    spent = facts.get("spent", {})
    rows = [
        [purpose.capitalize(), amount(cost), percent(cost / facts["cost"])]
        for purpose, cost in spent.items()
    ]
    return Table(["Purpose", "Cost", "Share"], rows if len(rows) > 1 else [])


def _study(facts: Facts) -> Table:
    if "study" not in facts:
        return Table()
    from ..results import studies

    headings, *rows = studies.table(facts["study"])
    return Table(headings, rows)
