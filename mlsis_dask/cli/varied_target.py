"""The TARGET of `mlsis sweep` and `mlsis design`, and their values."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np

from ..checks import number, whole
from ..definition.problem import Problem
from ..errors import InputError, SolveError
from ..studies.family import Family, argument_name
from ..studies.sweeping import MAX_VALUES, checked_values
from ..usercode.loading import load_file
from .invocation import Invocation
from .study_file.functions import python_object
from .study_file.reading import study_from
from .study_file.syntax import read_toml
from .study_file.varying import find_number


@contextmanager
def open_family(target: str, key: str | None, first: float) -> Iterator[tuple[Invocation, Family]]:
    """The study at the value `first`, and its problem for any value."""
    if target.lower().endswith(".toml"):
        yield from _from_study_file(Path(target), key)
    else:
        yield _from_function(target, key, first)


def _from_function(target: str, key: str | None, first: float) -> tuple[Invocation, Family]:
    file, _, name = target.rpartition(":")
    if not file.endswith(".py"):
        raise InputError(
            f"{target!r} has no number to vary. Give a study file, or model.py:function for a "
            "function that takes the value and returns a Problem."
        )
    if key is not None:
        raise InputError(f"--vary is for a study file. {name} gets the value as its argument.")
    function = python_object(load_file(file), name, "function that returns a Problem", callable)

    def make(value: float) -> Problem:
        try:
            return function(value)
        except InputError:
            raise
        except Exception as error:
            raise InputError(f"{target} raised {type(error).__name__}: {error}") from None

    family = Family(make, argument_name(function))
    return Invocation(family(first)), family


def _from_study_file(path: Path, key: str | None) -> Iterator[tuple[Invocation, Family]]:
    content, load = read_toml(path), cache(load_file)
    invocation = study_from(content, path, load)
    varied = find_number(content, key)
    remedy = (
        " To share them, make it a constant under [inputs] instead."
        if "parameters" in varied.place
        else ""
    )
    unshared = (
        f"No solve can be shared between the values, since {varied.key} is part of the solver."
    )
    latest = varied.written

    def make(value: float) -> Problem:
        nonlocal latest
        latest = value
        return study_from(varied.put(content, value), path, load).problem

    try:
        yield invocation, Family(make, varied.key, unshared + remedy)
    except SolveError as error:
        if isinstance(varied.written, int) and not isinstance(latest, int):
            error.add_note(
                f"The study has an integer for {varied.key}, which is now {latest!r}. If the "
                "solver needs an integer, use `mlsis sweep` with only such values, since "
                "`mlsis design` also tries those in between."
            )
        raise


def read_values(words: Sequence[str]) -> list[float]:
    """Each word is a number, or FIRST:LAST:COUNT. They are integers if all are written so."""
    values = [value for word in " ".join(words).split() for value in _values(word)]
    if not all(isinstance(value, int) for value in values):
        values = list(map(float, values))
    return checked_values(values)


def _values(word: str) -> list[float]:
    try:
        parts = [int(x) if x.lstrip("+-").isdigit() else float(x) for x in word.split(":")]
    except ValueError:
        parts = []
    if len(parts) == 1:
        return parts
    if len(parts) != 3:
        raise InputError(
            f"--values: {word!r} is neither a number nor a range. Put spaces between values and "
            "write decimals with a point, as in 1 1.5 2, or give FIRST:LAST:COUNT, as in 1:2:5."
        )
    first, last = (number(f"each end of {word}", end) for end in parts[:2])
    count = whole(f"the count in FIRST:LAST:COUNT, {word},", parts[2], low=2, high=MAX_VALUES)
    # Rounding gives 0.3 for 0.30000000000000004, so that a typed value finds the same solves.
    values = [float(f"{value:.14g}") for value in np.linspace(first, last, count)]
    if all(isinstance(end, int) for end in parts[:2]) and all(map(float.is_integer, values)):
        return list(map(int, values))
    return values
