"""An input whose law is fitted to a column of a file: `from_data = "loads.csv"`."""

from pathlib import Path
from typing import Any

from ...errors import InputError
from ...inputs.measured.fitting import fit_all
from ...inputs.measured.from_data import FittedLaw
from .keys import LIST, TEXT, at, check_numbers, path_in, table
from .number_tables import NumberTable, read_table

_KEYS = {"from_data": TEXT + LIST, "column": (str, int), "families": TEXT + LIST, "decimal": TEXT}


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
        position = numbers.position(given["column"]) if "column" in given else _only(numbers)
        values = numbers.numbers(position)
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
