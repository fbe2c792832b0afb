"""Which columns of a table hold a field's points or weights.

The header decides where it can. A reading that is only likely is stated on stderr, and where two
readings are plausible the study file has to name the columns.
"""

import re
from enum import Enum
from typing import Any

import numpy as np

from ..arrays import Array
from ..display.messages import say
from ..errors import InputError
from .cells import split_unit
from .number_tables import NumberTable

_PLACE = (
    "co-?ord(?:inate)?s?|koord(?:inate)?n?|pos(?:ition)?|loc(?:ation)?|centroids?|"
    "(?:cell ?)?cent(?:re|er)s?|points?|nodes?|global|c"
)
_LETTERED_AXIS = re.compile(rf"(?:(?:{_PLACE})\W*)*([xyz])(?:\W*(?:{_PLACE}))*")
# ParaView counts the axes from 0, and Abaqus from 1.
_COUNTED_AXIS = re.compile(r"(?:points|coordinates|cell ?centers)\W([012])|(?:coord\W)?coor([123])")
_COORDINATE = re.compile(
    r"co-?ordinates?|position|depth|elevation|height|east(?:ing)?|north(?:ing)?|chainage|station|"
    r"offset|distance|radius|r|tiefe|höhe|rechtswert|hochwert|profondeur"
)
_NUMBERING = re.compile(
    r"|#|n|i|unnamed: 0|vtk\w*ids?|(?:.*\W)?(?:id|no|nr|num|number|nummer|label|index|idx|tag)\W*|"
    r"(?:node|element|elem|el|cell|point|pt|vertex|grid|row|knoten|punkt|noeud|nœud|nodo|n|e)s?"
    r"\W*(?:id|no|nr|num|number|nummer|label|index)?"
)
_WEIGHT = re.compile(r"(?:.*\W)?(?:w|weights?|e?vol|volumes?|volumen|areas?|gewicht|fläche)")
_PROPERTY = re.compile(r"(?:material|mat|layer|part|region|zone|group|set|type|thickness)(?:\W.*)?")
_Role = Enum("_Role", "COORDINATE NUMBERING WEIGHT OTHER UNKNOWN")


def points_in(table: NumberTable, columns: list[Any] | None) -> Array:
    """The points (P, d), from the `columns` that the study names or else from those that fit."""
    if [cells[0] for cells in table.columns] == [
        str(len(table.lines) - 1),
        str(len(table.columns)),
    ]:
        say(f"Note: {table.path}: line {table.lines[0]} is taken as a point, not the table's size.")
    if columns is None:
        chosen = _coordinates(table)
    else:
        chosen = [table.position(column) for column in columns]
        if not 1 <= len(set(chosen)) == len(chosen) <= 3:
            raise InputError(f"columns must name one to three different columns, not {columns}")
    if table.names and not table.names_in_doubt:
        units = {split_unit(table.names[k])[1] for k in chosen} & {"mm", "cm", "m", "km", "ft"}
        if len(units) > 1 and columns is None:
            raise _undecided(table, f"the axes are in {' and '.join(sorted(units))}", chosen)
    return np.column_stack([table.numbers(k) for k in chosen])


def weights_in(table: NumberTable, column: str | int | None) -> Array:
    position = _weight_column(table) if column is None else table.position(column)
    weights = table.numbers(position)
    for row in np.flatnonzero(weights <= 0):
        raise InputError(
            f"{table.path}, line {table.lines[row]}: a weight must be positive, not "
            f"{weights[row]:g}"
        )
    return weights


def check_same_order(points: NumberTable, weights: NumberTable) -> None:
    """Refuse weights whose node or element numbers are the points' in another order."""
    ours, theirs = (
        [table.numbers(k) for k, role in _roles(table).items() if _numbers_rows(table, k, role)]
        for table in (points, weights)
    )
    if len(ours) == len(theirs) == 1 and np.array_equal(np.sort(ours[0]), np.sort(theirs[0])):
        for row in np.flatnonzero(ours[0] != theirs[0]):
            raise InputError(
                f"{weights.path}, line {weights.lines[row]}: the weight of number "
                f"{theirs[0][row]:.0f} stands where {points.path} has number {ours[0][row]:.0f}. "
                "Sort both files alike."
            )


def _coordinates(table: NumberTable) -> list[int]:
    roles, named = _roles(table), bool(table.names) and not table.names_in_doubt
    known = [k for k, role in roles.items() if role is _Role.COORDINATE]
    unknown = [k for k, role in roles.items() if role is _Role.UNKNOWN]
    axes = {k: axis for k in known if (axis := _axis(_name(table, k))) is not None}
    if len(set(axes.values())) < len(axes):
        raise _undecided(table, "two columns are named for the same axis", known[:3])
    if len(axes) == 3:
        known, unknown = list(axes), []
    numbering = [k for k in unknown if _numbers_rows(table, k, _Role.UNKNOWN)]
    if not named and len(roles) <= 3 and len(table.lines) < 5:
        # So few whole numbers differ by chance, so only a first column may be numbering with gaps.
        numbering = [k for k in numbering if k == min(roles) or _has_few_gaps(table.numbers(k))]
    rest = sorted({*known, *unknown} - {*numbering})
    if rest and numbering:
        # Four columns cannot all be coordinates. Of three with names, numbering has no unit and
        # stands first, or between x and y.
        first = numbering[0]
        placed = first < min(rest) or (len(axes) == 2 and first < max(rest))
        likely = named and len(rest) == 2 and placed and not split_unit(table.names[first])[1]
        if len(numbering) > 1 or not (len(rest) == 3 or likely):
            doubt = f"{table.label(first)} may hold node numbers, and not a coordinate"
            raise _undecided(table, doubt, rest)
        unknown.remove(first)
    chosen = sorted(known + unknown)
    if not 1 <= len(chosen) <= 3 or (unknown and (axes or len(known) > 1)):
        raise _undecided(table, "it is not clear which columns are coordinates", known or chosen)
    # A header in a comment does not reorder the axes, since it was once read as a comment only.
    if len(axes) == len(chosen) and not table.names_in_doubt:
        chosen.sort(key=axes.__getitem__)
    whole = len(chosen) > 1 and any(_could_number_rows(table, k) for k in unknown)
    if (rest and numbering) or whole or (unknown and (named or len(roles) > len(chosen))):
        say(
            f"Note: {table.path}: taking {', '.join(map(table.label, chosen))} as coordinates. "
            f"Confirm or change this with columns = {[k + 1 for k in chosen]}."
        )
    return chosen


def _weight_column(table: NumberTable) -> int:
    roles = _roles(table)
    numeric = [k for k in roles if not table.holds_text(k)]
    if len(named := [k for k in numeric if roles[k] is _Role.WEIGHT] or numeric) == 1:
        return named[0]
    rest = [k for k in numeric if roles[k] is not _Role.NUMBERING]
    if len(rest) > 1:
        rest = [k for k in rest if not _could_number_rows(table, k)]
    if len(rest) != 1 or len(numeric) != 2 or roles[rest[0]] is not _Role.UNKNOWN:
        raise InputError(
            f"{table.path}: it is not clear which column holds the weights. Name it by its header "
            f"or its place from 1, as in weights_column = {len(table.columns)}."
        )
    say(
        f"Note: {table.path}: taking {table.label(rest[0])} as the weights. Confirm or change "
        f"this with weights_column = {rest[0] + 1}."
    )
    return rest[0]


def _roles(table: NumberTable) -> dict[int, _Role]:
    """What the header says of each column that is not blank."""
    filled = [k for k, cells in enumerate(table.columns) if any(cells) or _name(table, k)]
    unnamed = {k: _Role.OTHER if table.holds_text(k) else _Role.UNKNOWN for k in filled}
    if not table.names:
        return unnamed
    roles = {k: _role(table, k) or unnamed[k] for k in filled}
    # Prose such as "# node coordinates" or "# layer depth" must not cost a column of coordinates.
    lettered = any(_axis(_name(table, k)) is not None for k in filled)
    trusted = lettered and _Role.UNKNOWN not in roles.values()
    return roles if trusted or not table.names_in_doubt else unnamed


def _role(table: NumberTable, position: int) -> _Role | None:
    name = _name(table, position)
    if _axis(name) is not None or _COORDINATE.fullmatch(name):
        return _Role.COORDINATE
    if _WEIGHT.fullmatch(name):
        return _Role.WEIGHT
    if _PROPERTY.fullmatch(name):
        return _Role.OTHER
    if _NUMBERING.fullmatch(name) and (values := _whole_numbers(table, position)) is not None:
        # N and No may also be a northing, whose values repeat on a grid.
        distinct = len(np.unique(values)) == len(values)
        return _Role.NUMBERING if distinct or len(name) > 2 or name == "id" else None
    return None


def _name(table: NumberTable, position: int) -> str:
    return split_unit(table.names[position])[0].lower().replace("_", " ") if table.names else ""


def _axis(name: str) -> int | None:
    if found := _LETTERED_AXIS.fullmatch(name):
        return "xyz".index(found[1])
    if found := _COUNTED_AXIS.fullmatch(name):
        return int(found[1]) if found[1] else int(found[2]) - 1
    return None


def _whole_numbers(table: NumberTable, position: int) -> Array | None:
    try:
        values = table.numbers(position)
    except InputError:
        return None
    return values if (values % 1 == 0).all() and values.min() >= 0 else None


def _could_number_rows(table: NumberTable, position: int) -> bool:
    """Whether a column holds distinct whole numbers. Two rows are too few to tell."""
    values = _whole_numbers(table, position)
    return values is not None and 2 < len(values) == len(np.unique(values))


def _has_few_gaps(numbers: Array) -> bool:
    return bool(np.ptp(numbers) < 1.5 * len(numbers))


def _numbers_rows(table: NumberTable, position: int, role: _Role) -> bool:
    """Whether a column is named as numbering, or is more like it than like a coordinate."""
    if role is not _Role.UNKNOWN or not _could_number_rows(table, position):
        return role is _Role.NUMBERING
    values = table.numbers(position)
    others = [k for k in range(len(table.columns)) if k != position]
    # A column is a coordinate if most of the points would coincide without it.
    if len(set(zip(*(table.columns[k] for k in others), strict=True))) <= len(values) / 2:
        return False
    # Numbering tends to have few gaps, and does not run 0, 5, 10 as coordinates do.
    if _has_few_gaps(values):
        return True
    if values.min() == 0 and len(set(np.diff(values))) == 1 and not _form_a_grid(table, others):
        return False
    # Scattered points in whole millimetres have distinct whole numbers in every column.
    rising = bool((np.diff(values) > 0).all())
    return rising or not any(_could_number_rows(table, k) for k in others)


def _form_a_grid(table: NumberTable, positions: list[int]) -> bool:
    """Whether several columns each repeat their values, as the axes of a grid do."""
    return sum(1 < len({*table.columns[k]}) < len(table.lines) for k in positions) > 1


def _undecided(table: NumberTable, doubt: str, likely: list[int]) -> InputError:
    return InputError(
        f"{table.path}: {doubt}. Name the coordinates in the field's table, by header or by place "
        f"from 1, as in columns = {[k + 1 for k in likely[:3]] or [1]}."
    )
