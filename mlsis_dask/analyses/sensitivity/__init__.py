"""The derivatives of the reliability index by each input's mean and standard deviation."""

import math
from typing import Any

import numpy as np

from ...results.formats import number
from ...results.groups import Facts, Groups
from ..section import Analysis, FinishedRuns, Found, Section, Text, TextTable, entries

_MOST_INPUTS = 12
"""As many as there are bars of importance factors."""


def find(runs: FinishedRuns) -> Found:
    def datasets() -> Groups:
        from .derivatives import sensitivity

        estimates = [run.estimate for run in runs.records]
        return {"sensitivity": sensitivity(runs.problem, estimates, runs.estimate)}

    return Found(datasets=datasets)


def section(facts: Facts, data: Any) -> Section | None:
    """The inputs in the order of their importance, since derivatives have different units."""
    if "sensitivity" not in data:
        return None
    found = data["sensitivity"].to_dataset()
    factors = np.nan_to_num(data["importance"]["factor"].sel(input=found["input"]).values)
    found = found.isel(input=np.argsort(-factors, kind="stable")).dropna("input", how="all")
    if not (known := entries(found, "input", "beta", "error")):
        return None
    cells = [[name, *map(with_error, beta, error)] for name, beta, error in known[:_MOST_INPUTS]]
    table = TextTable(
        ["Input", "∂β / ∂ mean", "∂β / ∂ std"], cells, left_out=len(known) - len(cells)
    )
    kind = "at the design points" if facts["approximation"] else "± its standard error"
    note = (
        "The change of the reliability index β for each unit of an input's mean or standard "
        f"deviation, {kind}. A dash stands where there is no such derivative."
    )
    return Section("sensitivity", "Sensitivities", [table, Text(note, "note")])


def with_error(value: float, error: float) -> str:
    if error == 0:
        return f"{number(value, 3)} ± 0"
    if not (math.isfinite(value) and error < math.inf):
        return number(value, 3)
    # Both end at the error's second digit, unless that takes over six of the value's.
    largest = math.floor(math.log10(max(abs(value), error)))
    last = max(math.floor(math.log10(error)) - 1, largest - 5)
    power = 0 if -4 < largest < 5 else largest
    both = " ± ".join(f"{x / 10.0**power:z.{max(power - last, 0)}f}" for x in (value, error))
    return f"({both})e{power:+03d}" if power else both


ANALYSIS = Analysis(find, section=section)
