"""A table of a problem's inputs, in which a user sees a negative stiffness or a wrong unit."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.special import ndtri

from ..definition.problem import Problem
from ..errors import InputError
from ..inputs.summaries import TAIL, Summary
from ..results.columns import aligned

HEADINGS = ("input", "law", "mean", "std", "1e-6 quantile", "1 - 1e-6 quantile")
_MOST_ROWS = 40
"""About a screen."""


@dataclass(frozen=True)
class InputRow:
    """One input, or several in a row that are alike. A figure that does not exist is None.

    A field has its mean and standard deviation averaged over its points, and the outermost of
    their quantiles.
    """

    name: str
    law: str
    dependence: str
    mean: float | None
    std: float | None
    lower: float | None
    """The 1e-6 quantile."""
    upper: float | None
    """The 1 - 1e-6 quantile."""
    count: int = 1
    last: str | None = None
    """The name of the last input, if the row stands for several."""

    @property
    def label(self) -> str:
        return self.name if self.last is None else f"{self.name} to {self.last} ({self.count:,})"

    def cells(self) -> list[str]:
        figures = (self.mean, self.std, self.lower, self.upper)
        return [
            self.label,
            "; ".join(filter(None, [self.law, self.dependence])),
            *("-" if figure is None else f"{figure + 0.0:.6g}" for figure in figures),
        ]


def input_rows(problem: Problem) -> list[InputRow]:
    """A row for each input. Among more than a screenful, neighbours that are alike share one."""
    inputs: Any = problem._inputs
    names = inputs.names
    rows: list[InputRow] = []
    # Thousands of inputs may share one law, whose moments take a millisecond.
    laws = inputs.joint.marginals if inputs.joint else {}
    by_law: dict[object, Summary] = {}
    for name in names:
        key = id(laws[name]) if name in laws else name
        if key not in by_law:
            by_law[key] = _summary(inputs, name)
        mean, std, lower, upper = (float(x) if math.isfinite(x) else None for x in by_law[key])
        law, dependence = inputs.describe(name), inputs.dependence(name)
        row = InputRow(name, law, dependence, mean, std, lower, upper)
        if len(names) > _MOST_ROWS and rows and _alike(rows[-1], row):
            rows[-1] = replace(rows[-1], count=rows[-1].count + 1, last=name)
        else:
            rows.append(row)
    return rows


def as_text(rows: list[InputRow]) -> str:
    """The table in aligned columns, without the middle of a long one."""
    shown = rows if len(rows) <= _MOST_ROWS else rows[: _MOST_ROWS - 10] + rows[-10:]
    lines = aligned([HEADINGS, *(row.cells() for row in shown)], words=2)
    if hidden := sum(row.count for row in rows) - sum(row.count for row in shown):
        lines.insert(-10, f"... and {hidden:,} more inputs, which --json lists")
    return "\n".join(lines)


def _summary(inputs: Any, name: str) -> Summary:
    if name in inputs.fields:
        return _of_field(inputs.fields[name])
    try:
        return inputs.summary(name)
    except InputError:
        # A conditional law may be undefined for parents further out than a run would go.
        return math.nan, math.nan, math.nan, math.nan


def _of_field(field: Any) -> Summary:
    """The law that was stated, of which the truncated field has a share of the variance."""
    normal = field._trends[-1] if field._trends else (field._location, field._scale)
    mean, std = map(np.asarray, normal)
    lower, upper = np.min(mean + std * ndtri(TAIL)), np.max(mean - std * ndtri(TAIL))
    if field._distribution == "lognormal":
        mean = np.exp(mean + std**2 / 2)
        std, lower, upper = mean * np.sqrt(np.expm1(std**2)), np.exp(lower), np.exp(upper)
    return float(mean.mean()), float(std.mean()), float(lower), float(upper)


def _alike(first: InputRow, second: InputRow) -> bool:
    return replace(first, name=second.name, count=1, last=None) == second
