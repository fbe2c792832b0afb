"""The report's tables of the problem and of the further answers, as rows of text.

Each is empty where the result lacks its dataset, as those of older releases do.
"""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..results import studies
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
        "levels": ("levels", _levels),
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
    """The code of the functions that decide failure, each with the name of what it gives."""
    stated = result.data.get("problem")
    if stated is None:
        return []
    rows = [("g", stated.attrs.get("source", "")), *_rows(stated, "limit", "source")]
    return [row for row in rows if row[1]]


def _rows(dataset: Any, *names: str) -> list[Any]:
    return list(zip(*(dataset[name].values.tolist() for name in names), strict=True))


def number(value: float, digits: int = 5) -> str:
    if not math.isfinite(value):
        return "–"
    return f"{float(f'{value:.{digits}g}') + 0.0:.{max(digits, 9)}g}"


def _range(low: float, high: float) -> str:
    return f"{low:.2e} to {high:.2e}"


def _inputs(inputs: Any) -> Table:
    columns = "input", "law", "dependence", "mean", "std", "lower", "upper"
    rows = [
        [name, "; ".join(filter(None, [law, dependence])), *map(number, figures, (6, 6, 5, 5))]
        for name, law, dependence, *figures in _rows(inputs, *columns)
    ]
    headings = ["Input", "Law", "Mean", "Std", "1e-6 quantile", "1 − 1e-6 quantile"]
    return Table(headings, rows, words=2)


def _pairs(inputs: Any) -> Table:
    pairs = _rows(inputs, "first", "second", "measure", "correlation")
    rows = [[a, b, measure, number(value)] for a, b, measure, value in pairs]
    headings = ["Input", "With", "Measure", "Correlation"]
    return Table(headings, rows, words=3, left_out=inputs.attrs["pairs"] - len(rows))


def _solvers(stated: Any) -> Table:
    sized = bool(np.isfinite(stated["size"]).any())
    rows = [
        [str(level), solver, *[number(size)] * sized]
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


def level_rows(levels: Any) -> list[dict[str, Any]]:
    table = levels.sum("run", skipna=False).to_dataframe().reset_index()
    table["cost"] = (table["evaluations"] * table["unit_cost"]).fillna(0.0)
    return table.assign(known=np.isfinite(table["probability"])).to_dict("records")


def _levels(levels: Any) -> Table:
    counts = "level", "dimension", "evaluations", "cache_hits", "failed"
    rows = [
        [f"{row[name]:,}" for name in counts]
        + [amount(row[name]) if math.isfinite(row[name]) else "–" for name in ("unit_cost", "cost")]
        + ([probability(row["probability"]), percent(row["cov"])] if row["known"] else ["–"] * 2)
        for row in level_rows(levels)
    ]
    headings = ["Level", "Variables", "Evaluations", "From the cache", "Failed solves"]
    return Table([*headings, "Cost of one", "Cost", "P(g ≤ 0)", "CoV"], rows)


def _mesh(mesh: Any, result: Result) -> Table:
    if not np.isfinite(mesh["by_level"]).all():
        return Table()
    *coarser, (finest, size, _) = _rows(mesh, "level", "size", "by_level")
    rows = [[f"Level {k}", number(h), f"about {p:.2e}", ""] for k, h, p in coarser]
    bounds = _range(*result.interval())
    rows.append([f"Level {finest}", number(size), probability(result.probability), bounds])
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
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value, 3) + " ± 0" * (error == 0)
    # Both end at the error's second digit, unless that takes over six of the value's.
    largest = math.floor(math.log10(max(abs(value), error)))
    last = max(math.floor(math.log10(error)) - 1, largest - 5)
    power = 0 if -4 < largest < 5 else largest
    both = " ± ".join(f"{x / 10.0**power:z.{max(power - last, 0)}f}" for x in (value, error))
    return f"({both})e{power:+03d}" if power else both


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
    (_, *headings), *rows = studies.table(facts["study"])
    return Table([facts["study"]["name"], *headings], rows)
