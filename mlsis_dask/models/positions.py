"""Which of the numbers that a server returns make up an output."""

import math

import numpy as np

from .. import checks
from ..arrays import Array
from ..errors import InputError, SolveError

Position = int | slice


def position_of(entry: object) -> Position:
    if not isinstance(entry, slice):
        if isinstance(entry, str | list | tuple | range):
            raise InputError(f"give a position or a slice, such as slice(1, 4), not {entry!r:.80}")
        return checks.whole("a position", entry, low=-checks.MAX_NUMBERS)
    start, stop = (
        None if end is None else checks.whole("the end of a slice", end, low=-checks.MAX_NUMBERS)
        for end in (entry.start, entry.stop)
    )
    step = 1 if entry.step is None else checks.whole("the step of a slice", entry.step)
    start = start or 0
    if stop is not None and (start < 0) == (stop < 0) and stop <= start:
        raise InputError(f"the slice from {start} to {stop} is empty: its stop is not included")
    return slice(start, stop, step)


def identity_of(position: Position) -> object:
    if isinstance(position, slice):
        return position.start, position.stop, position.step
    return position


def fits(position: Position, count: int) -> bool:
    """Whether `count` numbers hold all of it. Python would cut a slice short without a word."""
    if isinstance(position, slice):
        ends = abs(position.start), abs(position.stop or 0)
        return max(ends) <= count and len(range(count)[position]) > 0
    return -count <= position < count


def pick(numbers: list[float | None], position: Position, what: str) -> float | Array:
    """A number, or a vector for a slice. `what` begins the message of a failed solve."""
    chosen = numbers[position] if isinstance(position, slice) else [numbers[position]]
    for value in chosen:
        if value is None:
            raise SolveError(
                f"{what} null, which C++ servers write for NaN and for infinity of either sign. "
                "If the value is infinite, let the model return a large number with its sign, "
                "such as 1e300."
            )
        if math.isnan(value):
            raise SolveError(f"{what} NaN")
    values = np.array(chosen, dtype=float)
    return values if isinstance(position, slice) else float(values[0])
