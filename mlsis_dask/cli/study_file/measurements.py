"""An input whose law is fitted to measurements: `from_data = "loads.csv"`, or a list of them."""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ...arrays import Array
from ...checks import at
from ...errors import InputError
from ...inputs.measured.fitting import fit_all
from ...inputs.measured.from_data import FittedLaw
from ...inputs.measured.sample import Sample
from ...readers.cells import BOUND, value_of
from ...readers.measured_column import read_measurements
from .keys import FLAG, LIST, NUMBER, TEXT, Schema, check_numbers, path_in, table, typed

TABLE_KEYS: Schema = {"decimal": TEXT, "header": NUMBER + FLAG, "footer": NUMBER}
"""The keys that decide how a table is read, for measurements and for points."""
_KEYS: Schema = {
    "from_data": TEXT + LIST,
    "column": (str, int),
    "families": TEXT + LIST,
    "missing": NUMBER + TEXT + LIST,
    **TABLE_KEYS,
}


def read_measured(where: str, entry: dict[str, Any], folder: Path) -> FittedLaw:
    given = table(where, entry, _KEYS)
    codes = given.get("missing", [])
    codes = codes if isinstance(codes, list) else [codes]
    for code in codes:
        typed(f"each of {where}.missing", code, NUMBER + TEXT)
    if isinstance(given["from_data"], list):
        for key in sorted(given.keys() & {"column", *TABLE_KEYS}):
            raise InputError(f"{where}.{key} is for a file, but from_data lists the values itself")
        listed = enumerate(given["from_data"])
        bounds = [_bounds(f"{where}.from_data[{k}]", value, codes) for k, value in listed]
        with at(where):
            lower, upper = np.reshape(bounds, (-1, 2)).T
            return _fitted(lower, upper, given)
    path = path_in(folder, f"{where}.from_data", given["from_data"])
    with at(where):
        options = {key: given[key] for key in ("column", *TABLE_KEYS) if key in given}
        column = read_measurements(path, missing=codes, **options)
        source = f"{column.name} of {given['from_data']}"
        if column.notes:
            source += f" ({'; '.join(column.notes)})"
        with at(f"{path}, {column.label}"):
            return _fitted(column.lower, column.upper, given, source)


def _bounds(where: str, value: Any, codes: list[Any]) -> tuple[float, float]:
    """Of a listed value: a number, a bound such as "<0.5", or an interval [lower, upper]."""
    if value in codes or (value != value and any(code != code for code in codes)):
        return math.nan, math.nan
    if isinstance(value, str) and BOUND.match(value):
        bound = value_of(BOUND.sub("", value), ".")
        value = [-math.inf, bound] if value[0] in "<≤" else [bound, math.inf]
    check_numbers(where, value)
    pair = value if isinstance(value, list) else [value, value]
    with at(where):
        ordered = len(pair) == 2 and list not in map(type, pair) and pair[0] <= pair[1]
        if ordered and any(map(math.isfinite, pair)):
            return float(pair[0]), float(pair[1])
    raise InputError(f'{where} must be a finite number, a bound like "<0.5" or a range like [1, 2]')


def _fitted(
    lower: Array, upper: Array, given: dict[str, Any], source: str | None = None
) -> FittedLaw:
    known = ~np.isnan(lower)
    sample = Sample.ordered(lower[known], upper[known])
    return FittedLaw(fit_all(sample, given.get("families"), int((~known).sum()), source))
