"""Tables of numbers in text files, as people, spreadsheets and programs write them.

A file is read in three steps: `lines` finds the separator and keeps empty cells, `layout` finds the
header, the units and the rows, and `cells` finds the decimal mark of a column. None of them knows
what the columns mean, and a cell has to be a number only once its column is asked for.
"""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import numpy as np

from ..arrays import Array
from ..checks import at, suggestion, whole
from ..errors import InputError
from .cells import Kind, are_units, decimal_mark, is_called, kind_of, split_unit, value_of
from .layout import LEAVE_OUT, TableLayout
from .lines import Line, read_lines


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
    after_blank: list[bool]
    """Whether a blank line or a rule stands above each row."""
    below: int
    """How many lines under the rows are left out, apart from blank lines and comments."""
    notes: list[str]
    """What the user must be told: the lines that were left out, and those that were in doubt."""
    separator: str
    decimal: str | None

    def position(self, column: object) -> int:
        """The index of a column that a user names by its header, or by its place from 1."""
        if not isinstance(column, str):
            return whole(f"a column of {self.path}", column, high=len(self.columns)) - 1
        if not self.names:
            raise InputError(
                f"{self.path} has no header, so give the column {column!r} by its place, from 1"
            )
        found = [k for k, name in enumerate(self.names) if name == column] or [
            k for k, name in enumerate(self.names) if is_called(name, column)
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
        return all(kind_of(c) in (Kind.EMPTY, Kind.CODE, Kind.WORD) for c in self.columns[position])

    def numbers(self, position: int, cells: dict[int, str] | None = None) -> Array:
        """The values of a column, or of some of its `cells`, which are given by their lines."""
        if cells is None:
            cells = dict(zip(self.lines, self.columns[position], strict=True))
        try:
            decimal = self.decimal or decimal_mark(cells, chain(*self.columns), self.separator)
        except InputError as error:
            raise InputError(f"{self.path}, {self.label(position)}, {error}") from None
        values = np.array([value_of(cell, decimal) for cell in cells.values()])
        for row in np.flatnonzero(~np.isfinite(values)):
            raise InputError(self.no_number(position, *[*cells.items()][row]))
        return values

    def no_number(self, position: int, line: int, cell: str) -> str:
        fault = f"holds {cell[:80]!r}, which is not a finite number" if cell else "is empty"
        return (
            f"{self.path}, line {line}: {self.label(position)} {fault}. Correct it, or {LEAVE_OUT}."
        )


def read_table(
    path: Path,
    decimal: str | None = None,
    header: int | None = None,
    footer: int | None = None,
    wanted: Sequence[object] = (),
    numbered_labels: bool = False,
) -> NumberTable:
    """The table in a file. The options are needed only where it can be read in two ways.

    Args:
        decimal: "." or ",".
        header: The line of the names, from 1, or False if there is none.
        footer: How many of the last lines are no rows, apart from blank lines and comments.
        wanted: The columns that will be asked for. Their names tell which line is the header.
        numbered_labels: Whether #8 among the labels 7 and 9 is a label too, and not a comment.
    """
    if decimal not in (None, ".", ","):
        raise InputError(f'decimal must be "." or ",", not {decimal!r}')
    several = any(isinstance(place, int) and place > 1 for place in wanted)
    lines, separator, notes = read_lines(path, decimal, numbered_labels, several)
    head = None
    if header is not None and header is not False:
        number = whole("header, a line counted from 1,", 1 if header is True else header)
        if not (head := next((line for line in lines if line.number >= number), None)):
            raise InputError(f"header is line {number}, but {path} has fewer lines")
        lines = lines[lines.index(head) + 1 :]
    if footer is not None:
        plain = [k for k, line in enumerate(lines) if not line.mark] + [len(lines)]
        lines = lines[: plain[-1 - whole("footer", footer, low=0, high=len(plain) - 1)]]
    with at(path):
        layout = TableLayout(lines, separator, [name for name in wanted if isinstance(name, str)])
        head = head if header is not None else layout.header(lines)
        under = [line for line in lines if not head or line.number > head.number]
        rows = layout.rows(under, named=bool(head), footer=footer is None)
        names, in_doubt = _names(head, under[: under.index(rows[0])], rows, layout)
        width = max(len(names), layout.width)
        for row in rows:
            layout.check_width(row, width)
    # Titles, units and comments are left out without a word, unless they look like rows.
    used, start = {head, *rows}, (head or rows[0]).number
    left_out = [
        str(line)
        for line in lines
        if line not in used
        and (
            (layout.has(line, Kind.NUMBER) and len(line.cells) == width)
            or (not line.mark and line.number > start)
        )
        and re.search(r"\w", line.text)
        and not (are_units(line.cells) and line.number < rows[0].number)
    ]
    if left_out:
        more = f" and {len(left_out) - 4} more lines" if left_out[4:] else ""
        notes.append(f"left out {', '.join(left_out[:4])}{more}")
    columns = list(zip(*((row.cells + [""] * width)[:width] for row in rows), strict=True))
    numbers, notes = [row.number for row in rows], layout.notes + notes
    below = sum(not line.mark and line.number > numbers[-1] for line in lines)
    written = {line.number for line in lines if re.search(r"\w", line.text)}
    gaps = [number > numbers[0] and number - 1 not in written for number in numbers]
    return NumberTable(
        path, names, in_doubt, columns, numbers, gaps, below, notes, separator, decimal
    )


def _names(
    head: Line | None, between: list[Line], rows: list[Line], layout: TableLayout
) -> tuple[list[str], bool]:
    """The names with any units that stand `between` them and the rows, and whether in doubt."""
    if not head:
        # R, and pandas between spaces, give the column of row numbers no name.
        last = [cell for line in between[-1:] if not line.mark for cell in line.cells]
        fits = len(last) == layout.width - 1 and last and all(last)
        fits = fits and (
            layout.label is not Kind.NUMBER or len({x.cells[0] for x in rows}) == len(rows)
        )
        return (["", *last] if fits else []), True
    if len(names := layout.names_in(head) or head.cells) < layout.width:
        raise InputError(f"{head} has {len(names)} names, but the rows have {layout.width} columns")
    units = next((cells for x in between if are_units(cells := layout.names_in(x) or x.cells)), [])
    # Between spaces, a first column without a unit leaves no empty cell.
    units = [""] * (len(names) - len(units)) + [unit.strip("[]()") for unit in units]
    named = [
        f"{name} [{unit}]" if name and unit.strip("-") and not split_unit(name)[1] else name
        for name, unit in zip(names, units, strict=False)
    ]
    return named, bool(head.mark)
