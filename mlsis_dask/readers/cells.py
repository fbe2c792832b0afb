"""What one cell of a table holds, and which mark the decimals of a column have."""

import math
import re
from collections.abc import Iterable
from enum import Enum
from statistics import median

from ..errors import InputError

Kind = Enum("Kind", "NUMBER EMPTY NO_VALUE DATE CODE WORD")
"""A bound such as <0.5 is a NUMBER. A DATE begins with a digit, and a CODE has one, like B12."""
TEXT = (Kind.DATE, Kind.CODE, Kind.WORD)
SHEET_ERROR = r"#(?:N/?[ADV]\b|[A-ZÄÖÜ/0]{3,}[!?])"
BOUND = re.compile(r"^(?:[<>]=?|[≤≥])\s*")
SAY_DECIMAL = 'Say which mark the decimals have, with decimal = "," or decimal = "."'

_NO_VALUE = re.compile(rf"{SHEET_ERROR}|(?i:[-+]?(?:nan|inf|infinity|n/?a|null|none)|[-–*?.]+)")
_PLAIN = re.compile(r"[-+−]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eEdD][-+−]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+−]?[1-9]\d{{0,2}}(?:[{other}' \xa0\u202f’]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_ONE_UNIT = (
    r"(?:[nµμumcdhkMG]?(?:m|g|s|N|Nm|Pa|bar|Hz|[VAWJlL])|ft|in|inch|k?lbf?s?|kips?|[pk]s[if]|"
    r"[thKda%‰]|yr|mo|dy|hr|mn|min|sec|k[nt]s?|mph|n?mi|pp[mb]|rad|deg ?[CFT]?|°[CF]?|"
    r"years|days|hours|degrees|knots|tonnes|tons|feet|met[er][er]s)\^?[23²³]?"
)
_UNIT = re.compile(rf"[-–]|\[.*\]|\(.*\)|(?:{_ONE_UNIT}|1(?=/))(?:[/·* ]{_ONE_UNIT})*")


def kind_of(cell: str) -> Kind:
    bare = BOUND.sub("", cell)
    if _PLAIN.fullmatch(bare) or any(form.fullmatch(bare) for form in _GROUPED.values()):
        return Kind.NUMBER
    if not cell or _NO_VALUE.fullmatch(cell):
        return Kind.NO_VALUE if cell else Kind.EMPTY
    return Kind.DATE if cell[0].isdigit() else Kind.CODE if re.search(r"\d", cell) else Kind.WORD


def are_units(cells: list[str]) -> bool:
    """Whether most of the filled cells are units."""
    return 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in cells) > sum(map(bool, cells))


def split_unit(name: str) -> tuple[str, str]:
    """A column's name and its unit, from such as "X [m]", "x (mm)" or "x / m"."""
    found = re.fullmatch(r"(.*?)(?:\[(.*)\]|\((.*)\)|(?:[/_, ]| in )\s*([mck]?m|ft))\s*", name)
    if not found or not found[1].strip():
        return name.strip(), ""
    return found[1].strip(), (found[2] or found[3] or found[4] or "").strip()


def is_called(name: str, wanted: str) -> bool:
    """Whether a user means this column, in any letter case and with or without its unit."""
    return wanted.strip().casefold() in (name.casefold(), split_unit(name)[0].casefold())


def value_of(cell: str, decimal: str) -> float:
    """A cell's value, or NaN. The other mark may separate thousands."""
    if _GROUPED[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-−\d{decimal}]", "", cell)
    elif not _PLAIN.fullmatch(cell) or re.search("[.,]", cell.replace(decimal, "")):
        return math.nan
    # Fortran writes the exponent of a double with D.
    return float(cell.replace(decimal, ".").replace("−", "-").lower().replace("d", "e"))


def marks_for(cell: str) -> str:
    """The decimal marks with which a cell is a number."""
    return "".join(mark for mark in ".," if not math.isnan(value_of(BOUND.sub("", cell), mark)))


def decimal_mark(column: dict[int, str], table: Iterable[str], separator: str) -> str:
    """The mark of a column's cells, which are given by their lines.

    1.5 and 0,250 show their mark, but 1.250 may be 1250. For such cells the rest of the column
    decides, then the rest of the `table`, then the custom for its `separator`.
    """
    marks = {line: marks_for(cell) for line, cell in column.items()}
    shown = {mark: line for line, mark in reversed(marks.items()) if len(mark) == 1}
    if len(shown) == 2:
        found = " but ".join(f"line {line} has {column[line]!r}" for line in sorted(shown.values()))
        raise InputError(f"{found}. Use one decimal mark throughout.")
    doubtful = [k for k, cell in column.items() if marks[k] == ".," and re.search("[.,]", cell)]
    if not doubtful:
        return next(iter(shown), ".")
    known = {*shown} or {*map(marks_for, table)} & {".", ","}
    # Spreadsheets separate cells by semicolons just where the comma marks decimals.
    mark = min(known) if len(known) == 1 else "," if separator == ";" else "."
    grouped = [line for line in doubtful if mark not in column[line]]
    if not grouped and (len(known) == 1 or separator == ","):
        return mark
    # Any other reading must be in scale with the other cells: a factor of 30 is halfway to 1000.
    # Thousands need more to go by than one other number, which may be a code such as 999.
    sizes = {line: abs(value_of(cell, mark)) for line, cell in column.items()}
    size = median([sizes.pop(line) for line in grouped or doubtful])
    others = {other for other in sizes.values() if other > 0}
    enough = not grouped or len(known) == 1 or len(others) > 1
    if enough and 1 / 30 < size / median(others or [size]) < 30:
        return mark
    line = (grouped or doubtful)[0]
    low, high = sorted((value_of(column[line], mark) for mark in ".,"), key=abs)
    raise InputError(f"line {line}: {column[line]!r} may be {low:g} or {high:g}. {SAY_DECIMAL}.")
