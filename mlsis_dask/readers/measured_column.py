"""A column of measurements: its values, those that are only bounded, and those that are missing."""

import json
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import InputError
from .cells import BOUND, Kind, kind_of, marks_for, value_of
from .layout import LAST_ROWS, STATISTIC
from .number_tables import NumberTable, read_table


@dataclass(frozen=True)
class MeasuredColumn:
    name: str
    label: str
    """The column as results name it, and as messages do."""
    lower: Array
    upper: Array
    """The bounds of each value. They are equal if it is known, and NaN if it is missing."""
    notes: list[str]


def read_measurements(
    path: Path, column: str | int | None = None, missing: Sequence[float | str] = (), **options: Any
) -> MeasuredColumn:
    """`missing` are the codes for no value, and the `options` are those of `read_table`."""
    table = read_table(path, **options, wanted=[column], numbered_labels=True)
    position = _only(table) if column is None else table.position(column)
    texts = {str(code).strip().casefold() for code in missing}
    numbers = {value for value in map(_plain, missing) if not math.isnan(value)}
    cells = {
        line: cell
        for line, cell in zip(table.lines, table.columns[position], strict=True)
        if cell.casefold() not in texts and _plain(cell) not in numbers
    }
    for line, cell in cells.items():
        if kind_of(cell) is not Kind.NUMBER:
            code = json.dumps(cell[:80], ensure_ascii=False)  # TOML escapes text as JSON does.
            advice = f"If it stands for a missing value, add missing = {code}."
            if cell and all(
                kind_of(x[table.lines.index(line)]) is Kind.WORD for x in table.columns
            ):
                advice += f" If the table begins here, add header = {line}."
            raise InputError(f"{table.no_number(position, line, cell)} {advice}")
    values = table.numbers(position, {line: BOUND.sub("", cell) for line, cell in cells.items()})
    read = dict(zip(cells, values, strict=True))
    known = {line: x for line, x in read.items() if x not in numbers or BOUND.match(cells[line])}
    end, notes = (math.inf, []) if "footer" in options else _end_of_values(table, position, known)
    shown = {*map(marks_for, chain(*table.columns))} & {".", ","}
    fractions = [f"{cells[line]} is taken as {x:g}" for line, x in read.items() if x % 1]
    if fractions and table.separator != "," and not (table.decimal or shown):
        notes.append(f"{fractions[0]}: the key decimal confirms or changes that")
    lines = [line for line in table.lines if line < end]
    values = np.array([known.get(line, math.nan) for line in lines])
    signs = np.array([cells[line][0] if line in known else "" for line in lines])
    lower = np.where(np.isin(signs, ["<", "≤"]), -math.inf, values)
    upper = np.where(np.isin(signs, [">", "≥"]), math.inf, values)
    name = repr(table.names[position]) if any(table.names[position:][:1]) else position + 1
    return MeasuredColumn(
        f"column {name}", table.label(position), lower, upper, table.notes + notes
    )


def _only(table: NumberTable) -> int:
    """The one column that holds numbers."""
    numeric = [k for k in range(len(table.columns)) if not table.holds_text(k)]
    if len(numeric) == 1:
        return numeric[0]
    names = f" ({', '.join(filter(None, table.names))})" if table.names else ""
    raise InputError(
        f"{table.path} has {len(table.columns)} columns{names}. Say which to fit with the key "
        "column, by its name or by its place from 1."
    )


def _plain(code: float | str) -> float:
    """A code's value, so that 99 also stands for 99.00 and 99,0."""
    return value_of(code.strip().replace(",", "."), ".") if isinstance(code, str) else code


def _end_of_values(
    table: NumberTable, position: int, known: dict[int, float]
) -> tuple[float, list[str]]:
    """The line where statistics begin that no label names as such, and what to say of it.

    Last rows are in doubt if a blank line or a new kind of label sets them apart, or if they are
    the sum or the mean and the spread of the rest. Rows that are set apart are left out if all are
    statistics. Without a label, they are kept if they lie near the rest and none seems to be.
    """
    lines, values, notes = [*known], np.array([*known.values()]), list[str]()
    cells = dict(zip(table.lines, table.columns[position], strict=True))
    for cut in range(max(len(lines) - LAST_ROWS, 4), len(lines)):
        above, last, row = values[:cut], values[cut:], table.lines.index(lines[cut])
        found = [_statistics(known[line], cells[line], above) for line in lines[cut:]]
        labelled, parted = _has_new_label(table, position, row), _is_parted(table, position, row)
        near = (abs(last - np.median(above)) <= np.ptp(above)).all()
        where = f"line {lines[cut]} ({last[0]:g})" + (" and the rows below" if found[1:] else "")
        if (labelled or parted) and all(found) and (labelled or found[1:] or not near):
            return lines[cut], [f"left out {where} as statistics of the rest"]
        both = found[1:] and {"mean", "spread"} <= set().union(*found)
        computed = all(found) and ("sum" in found[0] or bool(both))
        computed |= "exact mean" in found[0] and kind_of(table.columns[0][row]) is Kind.WORD
        if computed or labelled or (parted and (all(found) or "mean" in found[0] or not near)):
            raise InputError(
                f"{table.path}, line {lines[cut]}: {last[0]:g} looks like a total or another "
                "statistic of the rows above, but may be a measurement. Say how many last lines "
                f"to leave out, with footer = {table.below + len(table.lines) - row} or footer = "
                f"{table.below}."
            )
        if parted and not notes:
            notes = [f"kept {where}, though set apart"]
    return math.inf, notes


def _has_new_label(table: NumberTable, position: int, row: int) -> bool:
    """Whether a row is labelled as a statistic, or words take the place of numbered labels."""
    others = [cells for k, cells in enumerate(table.columns) if k != position]
    if any(STATISTIC.fullmatch(cells[row]) and cells[row] not in cells[:row] for cells in others):
        return True
    labels = table.columns[0]
    numbered = position > 0 and all(re.search(r"\d", label) for label in labels[:row])
    return numbered and all(kind_of(label) is Kind.WORD for label in labels[row:])


def _is_parted(table: NumberTable, position: int, row: int) -> bool:
    """Whether the labels end above a row, or it follows one of few blank lines."""
    labels = next((cells for k, cells in enumerate(table.columns) if k != position), ("",))
    if labels[row:] and all(labels[:row]) and not any(labels[row:]):
        return True
    # A label such as B12 or the next year shows a measurement.
    rising = all(map(str.isdecimal, labels)) and bool((np.diff([*map(float, labels)]) > 0).all())
    if rising or all(kind_of(label) in (Kind.DATE, Kind.CODE) for label in labels[row:] or [""]):
        return False
    return table.after_blank[row] and sum(table.after_blank[:row]) <= row / 4


def _statistics(value: float, cell: str, above: Array) -> set[str]:
    """Which statistics of the rows `above` round to a cell."""
    digits = len(found[1]) if (found := re.search(r"[.,](\d+)$", cell)) else 0
    spreads = np.array([above.std(), above.std(ddof=1)])
    ratios = spreads / (above.mean() or math.inf)
    candidates: dict[str, Any] = {
        # With signs that differ, the sum is of the size of one value and would match by chance.
        "sum": [above.sum()] if above.min() >= 0 and above.sum() > 1.5 * above.max() else [],
        "mean": [above.mean()],
        "exact mean": [above.mean()] if 10.0**-digits < 1e-3 * spreads[0] else [],
        "spread": spreads,
        "other": [*np.percentile(above, [0, 25, 50, 75, 100]), *spreads**2, *ratios, len(above)],
    }
    # A cell with too few digits would match by chance.
    margin = min(0.51 * 10.0**-digits, 0.05 * spreads[0]) + 1e-9 * abs(value)
    return {name for name, xs in candidates.items() if any(abs(x - value) <= margin for x in xs)}
