"""Stored solves for which an earlier release wrote a number of more than 20 characters.

Most programs read such a number whole. One that cuts it off may lose its exponent, and the table
then holds the values of other points. Solving such a row again tells which it was.
"""

from collections.abc import Iterator

import numpy as np

from ..arrays import Indices
from ..definition.calls import point_of
from ..definition.split import SplitLevel
from ..models.external import ExternalProgram
from ..store.table import StoredTable

SHORT_NUMBERS = "short_numbers"
"""An attribute of each table that was begun or checked since numbers are shortened."""
_NUMBERS_AT_ONCE = 2**20


def rows_with_long_numbers(table: StoredTable, split: SplitLevel) -> Indices:
    """Rows that together have each input that could lose its exponent. As a rule that is one."""
    # For each set of such inputs, the length of the longest number and its row.
    found: dict[frozenset[tuple[int, str]], tuple[int, int]] = {}
    if SHORT_NUMBERS not in table.stored_attributes:
        for row, numbers in _long_numbers(table, split):
            at_risk = frozenset((writer, name) for writer, name, text in numbers if "e" in text)
            longest = max(len(text) for *_, text in numbers)
            found[at_risk] = max(found.get(at_risk, (0, 0)), (longest, row))
    chosen: list[int] = []
    covered: set[tuple[int, str]] = set()
    for at_risk in sorted(found, key=len, reverse=True):
        if not chosen or not at_risk <= covered:
            chosen.append(found[at_risk][1])
            covered |= at_risk
    return np.array(sorted(chosen), dtype=np.intp)


def _long_numbers(
    table: StoredTable, split: SplitLevel
) -> Iterator[tuple[int, list[tuple[int, str, str]]]]:
    """The rows that had any, each with the solver, the name and the text of its long numbers."""
    writers = [x for x in split.solvers if isinstance(x, ExternalProgram)]
    if not writers:
        return
    rows = table.intact(table.length)[0]
    size = max(1, _NUMBERS_AT_ONCE // split.inputs.numbers(split.index))
    for part in np.split(rows, range(size, len(rows), size)):
        arguments = split.arguments_from_columns(table.read(part)[0])
        for k, row in enumerate(part.tolist()):
            point = point_of(arguments, k)
            numbers = [(i, *x) for i, own in enumerate(writers) for x in own.long_numbers(point)]
            if numbers:
                yield row, numbers
