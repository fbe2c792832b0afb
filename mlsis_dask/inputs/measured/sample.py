"""The values that a user gives, checked and sorted, each as the two ends between which it lies."""

import math
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...errors import InputError

FEWEST = 5
"""With fewer values, the spread is not known to within a factor of three."""
_FEWEST_ENCLOSED = 3
"""Values that are only below or above a limit say next to nothing of the spread. Two others would
fix both parameters, and leave nothing from which to tell their error."""


@dataclass(frozen=True, eq=False)
class Sample:
    """The ends of an exact value are equal. One end is infinite where only a limit is known."""

    low: Array
    high: Array

    @classmethod
    def ordered(cls, low: Array, high: Array) -> "Sample":
        order = np.lexsort((high, low, cls(low, high).points))
        return cls(low[order], high[order])

    def __len__(self) -> int:
        return len(self.low)

    def __getitem__(self, kept: Mask) -> "Sample":
        return Sample(self.low[kept], self.high[kept])

    @cached_property
    def exact(self) -> Mask:
        return self.low == self.high

    @cached_property
    def points(self) -> Array:
        """A number for each value: itself, its one limit, or the middle of its two."""
        low = np.where(np.isinf(self.low), self.high, self.low)
        high = np.where(np.isinf(self.high), self.low, self.high)
        return np.where(self.exact, low, low / 2 + high / 2)

    @cached_property
    def distinct(self) -> tuple[tuple[Array, Array], tuple[Array, Array, Array]]:
        """The exact values and how often each occurs; the ends of the others and how often."""
        values, repeats = np.unique(self.low[self.exact], return_counts=True)
        ends = np.column_stack([self.low, self.high])[~self.exact]
        ends, counts = np.unique(ends, axis=0, return_counts=True)
        return (values, repeats.astype(float)), (ends[:, 0], ends[:, 1], counts.astype(float))

    @property
    def extent(self) -> tuple[float, float]:
        """The least and the greatest number that was given, as a value or as a bound."""
        ends = np.append(self.low, self.high)
        ends = ends[np.isfinite(ends)]
        return float(ends.min()), float(ends.max())

    def check(self) -> None:
        """Refuse values that cannot fix two parameters."""
        if len(self) < FEWEST:
            raise InputError(f"too few values: a fit needs at least {FEWEST}, not {len(self)}")
        size = abs(self.points).max()
        if size and not 1e-100 < size < 1e100:
            raise InputError(f"values of the size {size:g} cannot be fitted. Choose another unit.")
        enclosed = self[np.isfinite(self.high - self.low)]
        if len(enclosed) < _FEWEST_ENCLOSED:
            raise InputError(
                f"{len(self) - len(enclosed)} of the {len(self)} values are known only to lie "
                f"below or above a limit. A fit needs at least {_FEWEST_ENCLOSED} others."
            )
        if self.low.max() - self.high.min() > 1e-13 * size:
            return
        if self.exact.all():
            raise InputError(
                f"all {len(self)} values are equal to {self.low[0]:g}, so they show no scatter to "
                "fit. For a constant, give that number as the input."
            )
        raise InputError(
            f"all {len(self)} values may be equal to {self.high.min():g}, as far as their bounds "
            "tell, so they show no scatter to fit."
        )


def sample_of(given: Any, missing: object) -> tuple[Sample, int]:
    """The values that are not `missing`, and the number of those that are."""
    from scipy.stats import CensoredData

    codes = _checked_codes(missing)
    censored = isinstance(given, CensoredData)
    # SciPy has no public way to read its censored data.
    column = _as_column(given._uncensored if censored else given)
    absent = _is_missing(column, codes)
    values = _as_numbers(column, absent)
    _check_finite(values, absent)
    low = high = values[~absent]
    if censored:
        below, above, between = given._left, given._right, given._interval
        low = np.concatenate([low, np.full(len(below), -np.inf), above, between[:, 0]])
        high = np.concatenate([high, below, np.full(len(above), np.inf), between[:, 1]])
    return Sample.ordered(low, high), int(absent.sum())


def _checked_codes(missing: Any) -> list[Any]:
    if missing is None:
        return []
    several = isinstance(missing, Iterable) and not isinstance(missing, str | bytes | dict)
    codes = list(missing) if several else [missing]
    if not all(isinstance(code, str) or _is_number(code) for code in codes):
        raise InputError(
            "missing must be the number or the text that stands for no value, or a list of them, "
            f"not {missing!r:.80}"
        )
    return [code.strip() if isinstance(code, str) else float(code) for code in codes]


def _is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool | np.timedelta64)


def _as_column(given: Any) -> Any:
    if isinstance(given, np.ma.MaskedArray):
        given = np.array(given.tolist(), dtype=object)  # With None for what is masked.
    if not hasattr(given, "__array__"):
        if isinstance(given, str | bytes | dict | set) or not isinstance(given, Iterable):
            raise InputError(f"values must be a list or an array of numbers, not {given!r:.80}")
        given = np.fromiter(given, dtype=object)
    values = np.asarray(given)
    if values.size != max(values.shape, default=1) and values.size:
        raise InputError(
            f"values must be one column of numbers, but they have the shape {values.shape}. "
            "Choose a column, or flatten them if all are of one quantity."
        )
    return values.ravel()


def _is_missing(column: Any, codes: list[Any]) -> Mask:
    absent = np.zeros(len(column), dtype=bool)
    if not codes:
        return absent
    if column.dtype.kind not in "iuf":
        absent[:] = [isinstance(value, str) and value.strip() in codes for value in column]
        column = _as_numbers(column, absent)
    for code in codes:
        if isinstance(code, float):
            # Compared in the column's own precision, since 99.9 is another number in 32 bits.
            absent |= np.isnan(column) if math.isnan(code) else column == code
    return absent


def _as_numbers(column: Any, absent: Mask) -> Array:
    if column.dtype.kind in "iuf":
        return column.astype(float)
    values = np.full(len(column), np.nan)
    for index, value in enumerate(column):
        if _is_number(value):
            values[index] = value
        elif value is not None and not absent[index]:
            raise InputError(
                f"values must be numbers, but the one at index {index} is {value!r:.80}"
            )
    return values


def _check_finite(values: Array, absent: Mask) -> None:
    faulty = np.flatnonzero(~np.isfinite(values) & ~absent)
    if not len(faulty):
        return
    first = values[faulty[0]]
    raise InputError(
        f"values must be finite, but the one at index {faulty[0]} is "
        f"{'NaN or missing' if np.isnan(first) else first} ({len(faulty)} of {len(values)} are not "
        f"finite). Correct them, or leave them out with missing={first} if they are missing for "
        "a reason that is unrelated to their size."
    )
