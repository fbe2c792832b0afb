"""What a solver gives: named outputs, each a number or a vector, held side by side in one array."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ..arrays import Array
from ..errors import InputError

POINTWISE = "If it takes one point at a time, pass it as Level(function, vectorized=False)."


@dataclass(frozen=True)
class Layout:
    """Which columns of an array belong to which name."""

    lengths: tuple[tuple[str, int | None], ...] = ()
    """Each name with the length of its vector, or with None for a number."""

    def __bool__(self) -> bool:
        return bool(self.lengths)

    def __str__(self) -> str:
        return ", ".join(
            f"{name!r} ({'a number' if length is None else f'{length} long'})"
            for name, length in self.lengths
        )

    @cached_property
    def places(self) -> dict[str, int | slice]:
        places: dict[str, int | slice] = {}
        start = 0
        for name, length in self.lengths:
            places[name] = start if length is None else slice(start, start + length)
            start += length or 1
        return places

    @cached_property
    def width(self) -> int:
        return sum(length or 1 for _, length in self.lengths)

    def named(self, values: Array) -> dict[str, Array]:
        """Views of `values` (N, width): (N,) for a number and (N, K) for a vector."""
        return {name: values[:, place] for name, place in self.places.items()}

    def vectors(self, values: Array) -> dict[str, Array]:
        """As `named`, but with a number as (N, 1)."""
        return {name: x if x.ndim > 1 else x[:, None] for name, x in self.named(values).items()}

    def agreed(self, other: "Layout", who: str) -> "Layout":
        """The layout that two solves share. That of a failed solve is empty, and fits any."""
        if self and other and self != other:
            first, second = (
                Layout(tuple(pair for pair in one.lengths if pair not in two.lengths)) or "nothing"
                for one, two in ((self, other), (other, self))
            )
            raise InputError(
                f"the outputs of {who} changed between solves: one gave {first} where another "
                f"gave {second}. Every solve of a level must give the same outputs, each with one "
                "length. Pad or reduce a vector, or raise an error where it is cut short."
            )
        return self or other


class Solved(NamedTuple):
    """The solves of N points."""

    values: Array
    """(N, width). A failed solve has NaN throughout. If none gave outputs, the width is 0."""
    failures: dict[int, str]
    """The message of each failed solve, by its row."""
    seconds: float = 0.0
    """The solver's time for all of them, where an executor has measured it."""
    layout: Layout = Layout()


def failed_solve(message: str) -> Solved:
    return Solved(np.empty((1, 0)), {0: message})


def joined(batches: Sequence[Solved], who: str) -> Solved:
    if len(batches) == 1:
        return batches[0]
    layout = Layout()
    for other in dict.fromkeys(batch.layout for batch in batches):
        layout = layout.agreed(other, who)
    values = np.full((sum(len(batch.values) for batch in batches), layout.width), np.nan)
    start, failures = 0, {}
    for batch in batches:
        if batch.layout:
            values[start : start + len(batch.values)] = batch.values
        failures.update({start + row: message for row, message in batch.failures.items()})
        start += len(batch.values)
    return Solved(values, failures, sum(batch.seconds for batch in batches), layout)


def checked_outputs(returned: Any, count: int | None, who: str, name: str | None) -> Solved:
    """What a function returned for `count` points, or for a single point (None).

    `name` is that of its only output, if it returns a bare value and no dict.
    """
    if name is not None:
        values, layout = checked_values(returned, count, who)[:, None], Layout(((name, None),))
    elif isinstance(returned, Mapping) and returned and all(isinstance(k, str) for k in returned):
        arrays = {
            key: checked_entries(returned[key], count, f"{who}, for its output {key!r},")
            for key in sorted(returned)
        }
        layout = Layout(tuple((k, x.shape[1] if x.ndim > 1 else None) for k, x in arrays.items()))
        values = np.column_stack(list(arrays.values()))
    else:
        raise InputError(
            f"{who} must return a dict of named outputs, such as {{'stress': stress}}, since the "
            f"problem has limits. It returned {returned!r:.80}"
        )
    gaps, failures = np.isnan(values), {}
    if gaps.any():
        owners = [key for key, length in layout.lengths for _ in range(length or 1)]
        for row in np.flatnonzero(gaps.any(axis=1)).tolist():
            place = "" if name else f" in its output {owners[gaps[row].argmax()]!r}"
            failures[row] = f"the model returned NaN{place}"
        values[list(failures)] = np.nan
    return Solved(values, failures, layout=layout)


def checked_values(output: Any, count: int | None, who: str) -> Array:
    """One number for each of `count` points as (count,), or for a single point (None) as (1,)."""
    if isinstance(output, Mapping):
        raise InputError(
            f"{who} must return numbers, but it returned a dict. State failure on named outputs "
            "with Problem(..., limits={'name': md.above('output', limit)})."
        )
    values = _numbers(output, who)
    if values.shape != (count or 1,) and not (values.shape == () and count in (None, 1)):
        if count is None:
            raise InputError(f"{who} must return one number, but it returned shape {values.shape}")
        advice = "Return one value per point" + ("." if values.ndim > 1 else f". {POINTWISE}")
        raise InputError(
            f"{who} returned shape {values.shape} for a batch of {count}, "
            f"where ({count},) is needed. {advice}"
        )
    return values.reshape(-1)


def checked_entries(output: Any, count: int | None, who: str, advice: str = POINTWISE) -> Array:
    """A number or a vector for each point, as (count,) or (count, K). None is a single point."""
    values = _numbers(output, who)
    if count is None and (values.ndim > 1 or not values.size):
        raise InputError(
            f"{who} must return a number or a vector that is not empty, but it returned shape "
            f"{values.shape}. Flatten an array with ravel()."
        )
    if count is None or (count == 1 and not values.ndim):
        return values[None]
    if values.shape[:1] != (count,) or values.ndim > 2 or not values.size:
        raise InputError(
            f"{who} returned shape {values.shape} for a batch of {count}, where ({count},) or "
            f"({count}, K) is needed, with a row for each point. {advice}"
        )
    return values


def _numbers(output: Any, who: str) -> Array:
    """A new array of floats."""
    try:
        values = np.asarray(output)
        if values.dtype == object and all(hasattr(item, "__float__") for item in values.flat):
            values = values.astype(float)
    except (TypeError, ValueError):
        values = np.empty(0, dtype=object)
    if values.dtype == bool:
        raise InputError(
            f"{who} returned True or False. It must return the margin g, a number that is 0 or "
            "less on failure, such as resistance - load."
        )
    if values.dtype.kind not in "fiuc":
        raise InputError(f"{who} must return numbers, but it returned {output!r:.80}")
    # Python gives a complex number for the root of a negative float, where NumPy gives NaN.
    if values.dtype.kind == "c":
        values = np.where(values.imag == 0, values.real, np.nan)
    if hasattr(output, "mask") and isinstance(output, np.ma.MaskedArray):
        values = np.where(output.mask, np.nan, values)
    return np.array(values, dtype=float)
