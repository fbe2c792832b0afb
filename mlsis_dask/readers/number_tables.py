"""Tables of numbers in text files, as people, spreadsheets and programs write them.

`read_table` finds the header, the separator and the decimal mark. It knows nothing of what the
columns mean, and a cell has to be a number only once its column is asked for.
"""

import csv
import math
import re
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..checks import suggestion, whole
from ..errors import InputError
from ..text import read_text

# A spreadsheet shows an error as #N/A, #DIV/0! or the like, which must not pass for a comment.
_CELL_ERROR = r"#(?:N/?[ADV]\b|[A-ZÄÖÜ/0]{3,}[!?])"
_COMMENT_LINE = re.compile(rf'\s*(?!{_CELL_ERROR})(?:"?#+|%+|!|//|\*\*(?!\*))')
_COMMENT_AT_END = re.compile(rf"\s(?!{_CELL_ERROR})(?:#|!|//).*")
_MEANT_AS_NUMBER = re.compile(
    rf"[-+−]?[.,]?\d|{_CELL_ERROR}|(?i:[-+]?(?:nan|inf|infinity|n/?a|null|none|\*+|-+))$"
)
_DAMAGED_CELL = re.compile(r"\?+|[<>~≈=] ?[-\d.,]+|[a-z.]+ -?\d+[., ]\d+")
_QUOTED = re.compile(r'"[^"]*"')
# A row with a line break inside a quoted cell, as a spreadsheet writes a remark of several lines.
_BROKEN_ROW = re.compile(
    r'^(?![#%!])(?:[^"\n]*(?:"[^"\n]*"[^"\n]*)*[,;\t])?"[^"\n]*(?:\n[^"\n]*){1,20}"(?=[,;\t]|$).*',
    re.M,
)
_WORD = re.compile(r"""(?:"[^"]*"|'[^']*'|\S+)(?:\s+(?:\[[^\]]*\]|\([^)]*\)))?""")
_UNIT = re.compile(r"|-|\[.*\]|\(.*\)|(?:[mcdkµu]?m|ft|in|inch)(?:\^?[23²³])?|[kMG]?(?:N|Pa)")
_THOUSANDS = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(?:[,' \xa0\u202f’]\d{3})+(?:\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(?:[.' \xa0\u202f’]\d{3})+(?:,\d*)?"),
}
_SAY_DECIMAL = 'Say which mark the decimals have, with decimal = "," or decimal = "."'

Line = tuple[int, str]
"""A line's number, from 1, and its text."""


@dataclass(frozen=True)
class NumberTable:
    path: Path
    names: list[str]
    """The header's name for each column, with any unit. Empty if there is no header."""
    names_in_doubt: bool
    """The names come from a comment or a line that lacks one, so they may be mere prose."""
    columns: list[tuple[str, ...]]
    """The cells of each column, as text."""
    lines: list[int]
    """The line of each row in the file, from 1."""
    decimal: str

    def position(self, column: object) -> int:
        """The index of a column that a user names by its header, or by its place from 1."""
        if not isinstance(column, str):
            return whole(f"a column of {self.path}", column, high=len(self.columns)) - 1
        if not self.names:
            raise InputError(
                f"{self.path} has no header, so give the column {column!r} by its place, from 1"
            )
        found = [k for k, name in enumerate(self.names) if name == column] or [
            k
            for k, name in enumerate(self.names)
            if column.strip().casefold() in (name.casefold(), split_unit(name)[0].casefold())
        ]
        if len(found) == 1:
            return found[0]
        raise InputError(
            f"{self.path} has {'several columns' if found else 'no column'} named {column!r}. "
            f"{suggestion(column, self.names)} Or give its place, from 1."
        )

    def label(self, position: int) -> str:
        """A column as messages name it."""
        name = self.names[position] if self.names and not self.names_in_doubt else ""
        return f"column {position + 1}" + (f" ({name!r})" if name else "")

    def holds_text(self, position: int) -> bool:
        """Whether no cell of a column looks like a number, not even like a damaged one."""
        return not any(map(_MEANT_AS_NUMBER.match, self.columns[position]))

    def numbers(self, position: int) -> Array:
        """A column's values. A cell that is no finite number is reported with its line."""
        values = np.array([_number(cell, self.decimal) for cell in self.columns[position]])
        for row in np.flatnonzero(~np.isfinite(values)).tolist():
            cell = self.columns[position][row]
            raise InputError(
                f"{self.path}, line {self.lines[row]}: {self.label(position)} "
                + (f"holds {cell[:80]!r}, which is not a finite number" if cell else "is empty")
                + ". Correct it, or start the line with # and a space to leave it out."
            )
        return values


def read_table(path: Path, decimal: str | None = None) -> NumberTable:
    """The table in a file. `decimal` is "." or ",", and is needed only where the file hides it."""
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    text = read_text(path, any_code_page=True).rstrip("\x1a")
    text = _BROKEN_ROW.sub(_joined, text)
    filled = [line for line in enumerate(text.split("\n"), 1) if re.search(r'[^\s,;|"]', line[1])]
    content = [
        (number, _COMMENT_AT_END.sub("", line))
        for number, line in filled
        if not _COMMENT_LINE.match(line) and not re.fullmatch(r"[-=_+:|\s]{3,}|```\w*", line)
    ]
    # The usual reading of a comma finds the first row well enough to judge the commas below it.
    start = _first_row(path, [_cells(line, commas_separate=True) for _, line in content])[0]
    above = [line for line in filled if line[0] < content[start][0]]
    separate = _commas_separate(path, content[start:], above, decimal)
    rows = [_cells(line, separate) for _, line in content]
    # Between commas, a semicolon or a bar in a remark needs no quotes.
    marked = [k for k, (_, line) in enumerate(content) if re.search("[;|]", line)]
    if separate and 2 * len(marked) < sum("," in line for _, line in content):
        for k in marked:
            if "," in content[k][1]:
                rows[k] = _bare(_split(content[k][1], ","))
    start, width = _first_row(path, rows)
    above = [line for line in filled if line[0] < content[start][0]]
    content, rows = content[start:], rows[start:]
    names, in_doubt = _header(above, width, min(map(len, rows)))
    width = len(names) or width
    for (number, line), row in zip(content, rows, strict=True):
        if len(row) < width or any(row[width:]):
            raise InputError(
                f"{path}, line {number}: {line.strip()[:80]!r} has {len(_trimmed(row))} columns, "
                f"but the table has {width}. Correct it, or start the line with # and a space to "
                "leave it out."
            )
    columns = list(zip(*rows, strict=False))[:width]
    decimal = decimal or _decimal_mark(path, content, rows)
    return NumberTable(path, names, in_doubt, columns, [number for number, _ in content], decimal)


def split_unit(name: str) -> tuple[str, str]:
    """A column's name and its unit, from such as "X [m]", "x (mm)" or "x / m"."""
    found = re.fullmatch(r"(.*?)(?:\[(.*)\]|\((.*)\)|(?:[/_, ]| in )\s*([mck]?m|ft))\s*", name)
    if not found or not found[1].strip():
        return name.strip(), ""
    return found[1].strip(), (found[2] or found[3] or found[4] or "").strip()


def _cells(line: str, commas_separate: bool) -> list[str]:
    bare = _QUOTED.sub('""', line)
    marks = ";|," if commas_separate else ";|"
    if separator := next((mark for mark in marks if mark in bare), None):
        cells = _split(line, separator)
    elif "\t" in bare.strip() and not re.search(r"\d +[-+.]*\d", bare):
        cells = re.split(r"\s*\t\s*", line.strip())
    else:
        cells = [word.rstrip(",") for word in _WORD.findall(line)]
    return _bare(cells)


def _split(line: str, separator: str) -> list[str]:
    try:
        return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
    except csv.Error:
        return [line]


def _bare(cells: list[str]) -> list[str]:
    return [cell.strip().strip("\"'").strip() for cell in cells]


def _joined(row: re.Match[str]) -> str:
    """The row on one line, and empty lines after it so that later rows keep their numbers."""
    return row[0].replace("\n", " ") + "\n" * row[0].count("\n")


def _trimmed(cells: list[str]) -> list[str]:
    return cells[: max((k + 1 for k, cell in enumerate(cells) if cell), default=0)]


def _first_row(path: Path, rows: list[list[str]]) -> tuple[int, int]:
    """The index of the first row of numbers, and the table's width."""
    shapes = [tuple(bool(_MEANT_AS_NUMBER.match(cell)) for cell in _trimmed(row)) for row in rows]
    counts = Counter(shape for shape in shapes if any(shape))
    if not counts:
        raise InputError(f"{path} holds no rows of numbers")
    usual = max(counts, key=lambda shape: (counts[shape], sum(shape) / len(shape)))
    start, width = shapes.index(usual), len(usual)
    # A damaged first row must be reported like any other, and not be skipped as a title.
    while start and any(shape := shapes[start - 1]):
        row = rows[start - 1]
        is_title = (len(row) != width and not all(shape)) or _are_units(row)
        is_count = width > 1 and row == [str(len(rows) - start)]
        is_pandas_header = _trimmed(row) == ["", *map(str, range(width - 1))]
        if is_title or is_count or is_pandas_header:
            break
        start -= 1
    # In a single column, a cell such as "about 0.5" or "?" would pass for the header.
    if width == 1 and start and _DAMAGED_CELL.fullmatch(" ".join(rows[start - 1])):
        start -= 1
    return start, width


def _commas_separate(path: Path, rows: list[Line], above: list[Line], decimal: str | None) -> bool:
    """Whether a comma outside quotes separates two cells, and is no part of a number."""
    if decimal == ",":
        return all('"' in line for _, line in rows if "," in line)
    bare = [(number, _QUOTED.sub('""', line)) for number, line in rows]
    doubtful = [line for line in bare if re.search(r"\d,\d", line[1]) and ";" not in line[1]]
    text = "\n".join(line for _, line in doubtful)
    if any(re.search(r"^[^a-zA-Z]*\d[ \t|]+[-+]?\d", line) for _, line in doubtful[-1:]):
        return False
    if decimal or not doubtful or re.search(r'\d\.|\.\d|""|,[-+a-zA-Z]|[a-zA-Z],', text):
        return True
    widths = {len(_trimmed(_cells(line, True))) for _, line in rows}
    names, in_doubt = _header(above, max(widths), 0)
    # "Depth, m" is one name, and "Slope, element centres" is a title.
    if names and all(names[1:]) and not (in_doubt and not names[0]):
        prose = any(" " in split_unit(name)[0] for name in names) and ", " in above[-1][1]
        if not prose and not any(map(_UNIT.fullmatch, names[1:])):
            return True
    if len(widths) == 1 and max(widths) % 2 and not re.search(r",\s", text):
        return True
    names, in_doubt = _header(above, len(_cells(doubtful[0][1], False)), 0)
    if names and not in_doubt and "," not in split_unit(names[0])[0]:
        return False
    number, line = doubtful[0]
    raise InputError(
        f"{path}, line {number}: {line.strip()[:80]!r} may have decimal commas, or commas between "
        f"whole numbers. {_SAY_DECIMAL}, or add a header."
    )


def _header(above: list[Line], width: int, widest: int) -> tuple[list[str], bool]:
    """The names in the lines `above` the rows, and whether they may be mere prose.

    A header may be wider than most rows, up to `widest`, since their last cells may be empty.
    """
    plain = [line for _, line in above if not _COMMENT_LINE.match(line) and re.search(r"\w", line)]
    candidates = [(line, False) for line in plain[-1:]]
    if len(plain) > 1 and _are_units(units := _cells(plain[-1], True)):
        for names in _readings(plain[-2]):
            if len(names) == width:
                units = [""] * (width - len(units)) + [unit.strip("[]()") for unit in units]
                pairs = zip(names, units, strict=False)
                return [f"{name} [{unit}]" if unit else name for name, unit in pairs], False
    # NumPy writes its header as a comment.
    for _, line in above[-1:]:
        if mark := _COMMENT_LINE.match(line):
            candidates.append((line[mark.end() :], True))
    for line, in_doubt in candidates:
        for names in _readings(line):
            if len(names) == width or (width < len(names) <= widest and not in_doubt):
                return names, in_doubt
    # R, and pandas between spaces, give the column of row numbers no name.
    for line in plain[-1:]:
        if len(names := _trimmed(_cells(line, True))) == width - 1:
            return ["", *names], True
    return [], False


def _are_units(cells: list[str]) -> bool:
    """Whether most cells are units and none is a number. A lone dash is a missing value."""
    filled = [cell for cell in cells if cell]
    units = sum(bool(_UNIT.fullmatch(cell)) for cell in filled)
    numbers = any(re.match(r"[-+(]?[.,]?\d", cell) for cell in filled)
    return 2 * units > len(filled) and not numbers and filled != ["-"]


def _readings(line: str) -> list[list[str]]:
    """The ways to split a header, whose names may hold spaces, commas or a #."""
    splits = [_cells(_COMMENT_AT_END.sub("", line), True), _cells(line, True)]
    splits += [re.split(r"\s*\t\s*|\s{2,}", line.strip()), [line.strip(' \t";,')]]
    return [_trimmed(names) for names in splits]


def _decimal_mark(path: Path, content: list[Line], rows: list[list[str]]) -> str:
    """The mark that the cells show. 1,250 and 1.250 show none, since either may be 1250."""
    first: dict[tuple[str, bool], tuple[int, str]] = {}
    for (number, _), row in zip(content, rows, strict=True):
        for cell in row:
            mark = "," if cell.rfind(",") > cell.rfind(".") else "."
            if mark in cell:
                certain = not _THOUSANDS["." if mark == "," else ","].fullmatch(cell)
                if (mark, certain) not in first and math.isfinite(_number(cell, mark)):
                    first[mark, certain] = number, cell
    comma, point = (first.get((mark, True)) or first.get((mark, False)) for mark in ",.")
    if comma and point:
        raise InputError(
            f"{path} has {comma[1]!r} in line {comma[0]} but {point[1]!r} in line {point[0]}. "
            f"Use one decimal mark throughout. Or does the other separate thousands? {_SAY_DECIMAL}"
        )
    # Spreadsheets separate cells by semicolons just where the comma marks decimals.
    if comma and (",", True) not in first and ";" not in content[0][1]:
        raise InputError(
            f"{path}, line {comma[0]}: the comma in {comma[1]!r} may mark decimals or thousands. "
            + _SAY_DECIMAL
        )
    return "," if comma else "."


def _number(cell: str, decimal: str) -> float:
    """A cell's value, or NaN."""
    cell = cell.replace("−", "-")
    if _THOUSANDS[decimal].fullmatch(cell):
        cell = re.sub(rf"[^-\d{decimal}]", "", cell)
    elif decimal == "," and "." in cell:
        return math.nan
    try:
        # Fortran writes the exponent of a double with D.
        return float(cell.replace(decimal, ".").lower().replace("d", "e"))
    except ValueError:
        return math.nan
