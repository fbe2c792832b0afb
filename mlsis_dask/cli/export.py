"""`mlsis export`: the table of solves as CSV that spreadsheets and pandas both read."""

import csv
import io
import math
import os
import re
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TextIO

import numpy as np

from ..display.messages import plain, say
from ..errors import InputError

if TYPE_CHECKING:
    from xarray import Dataset

BYTE_ORDER_MARK = "\ufeff"
"""Without it, Excel reads UTF-8 in the system's code page."""

_SHEET_ROWS, _SHEET_COLUMNS = 2**20, 2**14
_CELLS_AT_ONCE = 200_000  # As Python objects and as text, these take some 20 MB.
_FORMULA_AT_START = re.compile(r"[\t\r\n]|\s*[-=+@]")
# Where the list separator is a semicolon, Excel ignores the quotes and starts a cell after these.
_FORMULA_INSIDE = re.compile(r"(?<=[;\r\n])(?=\"*[-=+@])")


def as_text(text: str) -> str:
    """With an apostrophe wherever a spreadsheet could begin a formula."""
    guarded = _FORMULA_INSIDE.sub("'", text)
    return f"'{guarded}" if _FORMULA_AT_START.match(text) else guarded


def csv_parts(table: "Dataset") -> Iterator[str]:
    """The header, and then a few rows at a time."""
    header = ["solve"]
    for name, variable in table.data_vars.items():
        indices = np.ndindex(variable.shape[1:])
        header += [as_text(str(name) + "".join(f"[{k}]" for k in index)) for index in indices]
    if table.sizes["solve"] >= _SHEET_ROWS or len(header) > _SHEET_COLUMNS:
        say(
            f"Warning: a spreadsheet will cut these {table.sizes['solve']:,} rows and "
            f"{len(header):,} columns to {_SHEET_ROWS - 1:,} and {_SHEET_COLUMNS:,}."
        )
    yield _lines([header])
    step = max(1, _CELLS_AT_ONCE // len(header))
    for start in range(0, table.sizes["solve"], step):
        part = table.isel(solve=slice(start, start + step))
        count = part.sizes["solve"]
        columns: list[Iterable[Any]] = [range(start, start + count)]
        for variable in part.data_vars.values():
            columns += map(_cells, variable.to_numpy().reshape(count, -1).T)
        yield _lines(zip(*columns, strict=True))


def _cells(column: np.ndarray) -> list[Any]:
    """Python writes a float with the fewest digits that give it back exactly. NaN is left empty."""
    if column.dtype.kind == "f":
        return [None if math.isnan(number) else number for number in column.tolist()]
    return [as_text(cell) if isinstance(cell, str) else cell for cell in column.tolist()]


def _lines(rows: Iterable[Iterable[Any]]) -> str:
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return text.getvalue()


def check_destination(path: Path | None, store: Path, overwrite: bool) -> None:
    if path is None:
        if overwrite:
            raise InputError("--overwrite replaces a file, so it needs --output")
        return
    if Path(os.path.realpath(path)).is_relative_to(os.path.realpath(store)):
        raise InputError(f"{path} lies in the store. Write the table beside it.")
    if path.exists() and not path.is_file():
        raise InputError(f"{path} is a folder or a device. Give the name of a file to write.")
    if os.path.lexists(path) and not overwrite:
        raise InputError(f"{path} exists. Choose another name, or replace it with --overwrite.")
    if not path.parent.is_dir():
        raise InputError(f"cannot write {path}: there is no folder {path.parent}")


def write_stream(parts: Iterable[str], out: TextIO) -> None:
    """The same bytes as in a file, unless a terminal shows them."""
    if out.isatty():
        out.writelines(map(plain, parts))
        return
    if isinstance(out, io.TextIOWrapper):
        out.reconfigure(encoding="utf-8", errors="backslashreplace", newline="")
    out.write(BYTE_ORDER_MARK)
    out.writelines(parts)


def write_file(parts: Iterable[str], path: Path) -> None:
    """The file appears only when it is whole, since half a table would look like a whole one."""
    path = Path(os.path.realpath(path))
    unfinished = path.with_name(f".mlsis-export-{os.getpid()}")
    try:
        with unfinished.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file:
            file.write(BYTE_ORDER_MARK)
            file.writelines(parts)
        unfinished.replace(path)
    except OSError as error:
        raise OSError(f"cannot write {path}: {error.strerror or error}") from None
    finally:
        unfinished.unlink(missing_ok=True)
