"""An input whose law is fitted to a column of a file: `from_data = "loads.csv"`."""

import re
from pathlib import Path
from typing import Any

from ...arrays import Array
from ...errors import InputError
from ...inputs.measured.fitting import fit_all
from ...inputs.measured.from_data import FittedLaw
from ...readers.number_tables import NumberTable, read_table
from ...text import read_text
from .keys import LIST, TEXT, at, check_numbers, path_in, table

_KEYS = {"from_data": TEXT + LIST, "column": (str, int), "families": TEXT + LIST, "decimal": TEXT}
_MISSING = re.compile(r'""|-{3,}')
"""How programs and people write a missing value in a file of one column."""
_STATISTIC = re.compile(
    r"(?i)(?:grand )?(?:totals?|sum|summe|mean|average|avg|median|std|stdev|max|min)\.?:?"
)
_LAST_ROWS = 10
"""The rows at the end of a table among which statistics are looked for."""
_LEAVE_OUT = "start the line with # and a space to leave it out."


def read_measured(where: str, entry: dict[str, Any], folder: Path) -> FittedLaw:
    given = table(where, entry, _KEYS)
    if isinstance(given["from_data"], list):
        check_numbers(f"{where}.from_data", given["from_data"])
        for key in sorted(given.keys() & {"column", "decimal"}):
            raise InputError(f"{where}.{key} is for a file, but from_data lists the values itself")
        with at(where):
            return FittedLaw(fit_all(given["from_data"], given.get("families")))
    path = path_in(folder, f"{where}.from_data", given["from_data"])
    with at(where):
        numbers = read_table(path, given.get("decimal"))
        _check_skipped_lines(numbers, given.get("column"))
        position = numbers.position(given["column"]) if "column" in given else _only(numbers)
        values = numbers.numbers(position)
        _check_totals(numbers, values)
        with at(f"{path}, {numbers.label(position)}"):
            return FittedLaw(fit_all(values, given.get("families")))


def _only(numbers: NumberTable) -> int:
    if len(numbers.columns) == 1:
        return 0
    names = f" ({', '.join(filter(None, numbers.names))})" if numbers.names else ""
    raise InputError(
        f"{numbers.path} has {len(numbers.columns)} columns{names}. Say which to fit with the key "
        "column, by its name or by its place from 1."
    )


def _check_skipped_lines(numbers: NumberTable, column: object) -> None:
    """Refuse lines that the table takes for decoration, but that may stand for a measurement."""
    text = read_text(numbers.path, any_code_page=True)
    lines = [(number, line.strip()) for number, line in enumerate(text.split("\n"), 1)]
    for number, line in lines if len(numbers.columns) == 1 else ():
        inside = numbers.lines[0] < number < numbers.lines[-1]
        if line == '""' or (inside and _MISSING.fullmatch(line)):
            raise InputError(
                f"{numbers.path}, line {number}: {line} stands for a missing value. Correct it, "
                f"or {_LEAVE_OUT}"
            )
    # A first row that holds only text passes for the header, unless the column's name rules it out.
    above = [
        (number, line)
        for number, line in lines[: numbers.lines[0] - 1]
        if re.match(r"[^#%!/*]", line) and re.search(r"\w", line)
    ]
    word = column.strip().casefold() if isinstance(column, str) else None
    holds_name = [word is not None and word in line.casefold() for _, line in above]
    in_header = any(word in name.casefold() for name in numbers.names) if word else False
    if len(above) > 1 and not in_header and (word is None or any(holds_name)):
        number, line = above[-1]
        raise InputError(
            f"{numbers.path}, line {number}: {line[:80]!r} may be the header, or a measurement "
            f"that is no number. Give the key column with the header's name, or {_LEAVE_OUT}"
        )


def _check_totals(numbers: NumberTable, values: Array) -> None:
    """Refuse a row that sums up the others, which would pass for the greatest measurement."""
    labelled = [
        row
        for column in numbers.columns
        for row, cell in list(enumerate(column))[-_LAST_ROWS:]
        # A label that many rows have, such as "max", says what was measured.
        if _STATISTIC.fullmatch(cell) and column.count(cell) == 1
    ]
    others = values[:-1]
    if len(others) > 4 and others.min() > 0 and abs(values[-1] / others.sum() - 1) < 1e-4:
        labelled.append(len(others))
    if labelled:
        row = min(labelled)
        raise InputError(
            f"{numbers.path}, line {numbers.lines[row]}: {values[row]:g} looks like a total or "
            f"another statistic of the rows, and not like a measurement. Remove it, or {_LEAVE_OUT}"
        )
