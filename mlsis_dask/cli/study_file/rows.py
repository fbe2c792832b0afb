"""Values that a study lists for each entry of `at`, to be interpolated between them."""

from itertools import pairwise
from typing import Any

from ... import checks
from ...errors import InputError


def rows(at: list[Any] | None, columns: dict[str, Any]) -> list[tuple[float, dict[str, float]]]:
    """Each entry of `at` with its values. A column that is one number holds for all of them."""
    places = [checks.number("each entry of at", place) for place in at or ()]
    if len(places) < 2 or any(after <= before for before, after in pairwise(places)):
        raise InputError(f"at must list two numbers or more, in rising order, not {at or 'none'}")
    lists = {name: column for name, column in columns.items() if isinstance(column, list)}
    if not lists:
        raise InputError("nothing varies: give a list with a value for each entry of at")
    for name, column in lists.items():
        if len(column) != len(places):
            raise InputError(f"{name} has {len(column)} entries, but at has {len(places)}")
    return [
        (place, columns | {name: checks.number(name, column[k]) for name, column in lists.items()})
        for k, place in enumerate(places)
    ]
