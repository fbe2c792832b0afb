"""Where a program leaves each of its outputs: in which file, and at which pattern."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from .. import checks
from ..arrays import Array
from ..errors import InputError, SolveError
from ..text import decode, read_bytes
from .numbers_in_text import compile_pattern, read_value, read_vector
from .process import STDOUT
from .staging import inside_scratch

_ENTRY_KEYS = ("pattern", "file", "all")


@dataclass(frozen=True)
class Reading:
    file: str
    pattern: re.Pattern[str] | None
    every_match: bool = False

    @property
    def identity(self) -> tuple[str, str | None, bool]:
        return self.file, self.pattern and self.pattern.pattern, self.every_match


def reading_of(entry: object, default_file: str) -> Reading:
    """An entry of ``outputs``: a pattern, or a dict with `pattern`, `file` and `all`."""
    keys: Mapping[Any, Any] = entry if isinstance(entry, Mapping) else {"pattern": entry}
    for key in keys:
        if key not in _ENTRY_KEYS:
            raise InputError(f"unknown key {key!r}. {checks.suggestion(key, _ENTRY_KEYS)}")
    if not isinstance(keys.get("all", False), bool):
        raise InputError(f"all must be True or False, not {keys['all']!r}")
    file = inside_scratch(keys["file"]) if "file" in keys else default_file
    return Reading(file, compile_pattern(keys.get("pattern")), keys.get("all", False))


def read_outputs(folder: Path, readings: Mapping[str, Reading]) -> dict[str, float | Array]:
    """The values that a solve left in its folder. Each file is read once."""
    text_of = cache(lambda file: decode(read_bytes(folder / file), "replace"))
    values: dict[str, float | Array] = {}
    for name, reading in readings.items():
        source = "its standard output" if reading.file == STDOUT else repr(reading.file)
        wanted = f" for {name!r}" if len(readings) > 1 else ""
        if not (folder / reading.file).exists():
            raise SolveError(f"did not write {source}{wanted}")
        read = read_vector if reading.every_match else read_value
        try:
            values[name] = read(text_of(reading.file), reading.pattern)
        except (InputError, SolveError) as error:
            raise SolveError(f"gave no value{wanted} in {source}: {error}") from None
    return values
