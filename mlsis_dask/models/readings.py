"""Where a program leaves each of its outputs: in which file, at which pattern, and its errors."""

import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from .. import checks
from ..arrays import Array
from ..errors import InputError, SolveError
from ..text import decode, read_bytes
from .numbers_in_text import compile_pattern, plain, read_value, read_vector, regular_expression
from .process import STDERR, STDOUT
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
    every_match = checks.flag("all", keys.get("all", False))
    file = inside_scratch(keys["file"]) if "file" in keys else default_file
    return Reading(file, compile_pattern(keys.get("pattern")), every_match)


def read_outputs(folder: Path, readings: Mapping[str, Reading]) -> dict[str, float | Array]:
    """The values that a solve left in its folder. Each file is read once."""
    text_of = cache(lambda file: decode(read_bytes(folder / file), "replace"))
    values: dict[str, float | Array] = {}
    for name, reading in readings.items():
        source = _in_words(reading.file)
        wanted = f" for {name!r}" if len(readings) > 1 else ""
        if not (folder / reading.file).exists():
            raise SolveError(f"did not write {source}{wanted}")
        read = read_vector if reading.every_match else read_value
        try:
            values[name] = read(text_of(reading.file), reading.pattern)
        except (InputError, SolveError) as error:
            raise SolveError(f"gave no value{wanted} in {source}: {error}") from None
    return values


def error_pattern(errors: object) -> re.Pattern[str] | None:
    pattern = regular_expression("errors", errors)
    if pattern and pattern.search("") and pattern.search("0"):
        raise InputError(f"errors {errors!r} matches every line, so every solve would fail")
    return pattern


def check_for_errors(folder: Path, files: Iterable[str], errors: re.Pattern[str]) -> None:
    """Fail the solve if a line matches in what the program printed, or in one of the `files`."""
    for file in dict.fromkeys([STDOUT, STDERR, *files]):
        for line in filter(errors.search, _lines(folder / file)):
            raise SolveError(
                f"wrote {line.strip()[:200]!r} in {_in_words(file)}, which is an error"
            )


def _lines(path: Path) -> Iterator[str]:
    if not path.is_file():
        return
    if path.stat().st_size <= checks.MAX_FILE_BYTES:
        yield from plain(decode(path.read_bytes(), "replace")).splitlines()
        return
    # A log may be too long to hold in memory.
    with path.open(encoding="utf-8", errors="replace") as file:
        yield from (plain(line.rstrip("\n")) for line in file)


def _in_words(file: str) -> str:
    return {STDOUT: "its standard output", STDERR: "its standard error"}.get(file, repr(file))
