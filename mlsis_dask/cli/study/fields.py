"""Random fields in [inputs], and the files that hold their points."""

import math
import re
from pathlib import Path
from typing import Any

import numpy as np

from ... import checks
from ...arrays import Array
from ...errors import InputError
from ...inputs.fields.random_field import RandomField
from ...text import read_text
from .tables import LIST, NUMBER, TEXT, Keys, at, numbers, path_in, table

_NUMERIC: Keys = {
    "mean": NUMBER,
    "std": NUMBER,
    "cov": NUMBER,
    "length": NUMBER + LIST,
    "smoothness": NUMBER,
    "modes": NUMBER + LIST,
    "share": NUMBER + LIST,
    "box": LIST,
    "cells": NUMBER + LIST,
}
_FIELD: Keys = {
    "field": TEXT,
    "covariance": TEXT,
    "points": TEXT + LIST,
    "weights": TEXT,
    **_NUMERIC,
}


def read_field(where: str, entry: dict[str, Any], folder: Path) -> RandomField:
    given = table(where, entry, _FIELD)
    with at(where):
        for key in given.keys() & _NUMERIC:
            numbers(key, given[key])
        if not {"mean", "length"} <= given.keys() or ("std" in given) == ("cov" in given):
            raise InputError("a field needs mean, length, and one of std and cov")
        if "cov" in given:
            given["std"] = abs(given["mean"]) * checks.number("cov", given.pop("cov"), above=0)
        if "points" in given:
            files = given["points"] if isinstance(given["points"], list) else [given["points"]]
            paths = [path_in(folder, "points", file) for file in files]
            given["points"] = [_columns(path, ["x", "y", "z"]) for path in paths]
        if "weights" in given:
            given["weights"] = _columns(path_in(folder, "weights", given["weights"]), ["weight"])[
                :, 0
            ]
        return RandomField(distribution=given.pop("field"), **given)


def _columns(path: Path, names: list[str]) -> Array:
    """A text file with a row for each point. It may have a header, with the leading `names`."""
    rows: list[list[float]] = []
    header: list[str] = []
    text = read_text(path)
    for number, line in enumerate(text.split("\n"), start=1):
        # Without the space after it, a # may be a spreadsheet's #N/A.
        content = re.split(r"(?:^|\s)#(?:\s|$)", line)[0].strip()
        if not content.strip(",; \t"):
            continue
        separator = next((mark for mark in ";," if mark in content), None)
        cells = [cell.strip(' \t"') for cell in content.rstrip(",;").split(separator)]
        if not rows and not header and [cell.lower() for cell in cells] == names[: len(cells)]:
            header = cells
            continue
        with at(f"{path}, line {number}"):
            rows.append(_row(cells, len(rows[0] if rows else header or cells), names))
    if not rows:
        raise InputError(f"{path} holds no points")
    values = np.array(rows)
    if not header and values.shape[1] > 1:
        advice = (
            f"If each column is a coordinate, add the header {','.join(names[: len(rows[0])])}."
        )
        if re.search(r"^[^#\n]*\d,\d", text, re.MULTILINE) and (values % 1 == 0).all():
            raise InputError(f"{path} may have decimal commas: write them as points. {advice}")
        if len(rows) > 2 and (np.diff(values[:, 0]) == 1).all():
            raise InputError(f"{path} seems to start with node numbers: remove them. {advice}")
    return values


def _row(cells: list[str], width: int, names: list[str]) -> list[float]:
    try:
        row = [float(cell) for cell in cells]
    except ValueError:
        row = [math.nan]
    if not all(map(math.isfinite, row)):
        raise InputError(
            f"{' '.join(cells)[:80]!r} is not a row of numbers. Write decimals with a point. A "
            f"header may name only the columns {', '.join(names)}, in that order. Start other text "
            "with # and a space."
        )
    if len(row) > len(names) or len(row) != width:
        raise InputError(
            f"it has {len(row)} columns where {min(width, len(names))} are expected "
            f"({', '.join(names)}). Write decimals with a point."
        )
    return row
