"""Calling a user's function so that one bad point costs no other point its value."""

import re
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from ..errors import ClusterError, InputError, SolveError
from ..inputs.transform import Arguments
from .arguments import call
from .level import Level

Solved = tuple[Array, dict[int, str]]
"""Values (N,), and the message for each row that is NaN."""

_POINTWISE = "If it takes one point at a time, pass it as Level(function, vectorized=False)."

# What Python and NumPy say when code for one point meets a batch.
_BATCH_ERRORS = re.compile(
    "truth value of an array|values to unpack|arrays can be converted|out of bounds for axis 0"
    "|with a sequence|core dimension|not aligned|be broadcast|could not broadcast|numpy.ndarray"
)


@dataclass(frozen=True)
class Caller:
    level: Level
    arguments: Callable[[Array], Arguments]
    """Makes new arrays each time, so a function that writes into them harms nothing."""
    who: str

    def solve(self, u: Array) -> Solved:
        values, failures = self._batch(u) if self.level.vectorized else self._one_by_one(u)
        for row in np.flatnonzero(np.isnan(values)).tolist():
            failures.setdefault(row, "the model returned NaN")
        return values, failures

    def _one_by_one(self, u: Array) -> Solved:
        arguments = self.arguments(u)
        values, failures = np.full(len(u), np.nan), {}
        for row in range(len(u)):
            output, message = self._attempt(point_of(arguments, row))
            if message is not None:
                failures[row] = message
            else:
                values[row] = checked_values(output, None, self.who)[0]
        return values, failures

    def _batch(self, u: Array) -> Solved:
        arguments = self.arguments(u)
        # On a square batch, x[0] in place of x[:, 0] would have the right shape and go unseen.
        if isinstance(arguments, dict) or not len(u) == arguments.shape[1] > 1:
            output, message = self._attempt(arguments)
            if message is None:
                return checked_values(output, len(u), self.who), {}
            if _BATCH_ERRORS.search(message) and self._is_pointwise(u[:1]):
                raise InputError(f"{self.who} fails on a batch of points: {message}\n{_POINTWISE}")
            if len(u) == 1:
                return np.array([np.nan]), {0: message}
        return in_parts(self._batch, u, (len(u) + 1) // 2)

    def _is_pointwise(self, u: Array) -> bool:
        """Whether the function solves this one point alone, but not a batch of copies of it."""
        copies = 3 if u.shape[1] == 2 else 2  # The batch must not be square.
        point, batch = point_of(self.arguments(u), 0), self.arguments(u.repeat(copies, axis=0))
        return self._solves(point, None) and not self._solves(batch, copies)

    def _solves(self, arguments: Any, count: int | None) -> bool:
        with suppress(Exception, SystemExit):
            checked_values(call(self.level.function, arguments), count, self.who)
            return True
        return False

    def _attempt(self, arguments: Any) -> tuple[object, str | None]:
        """The function's output, or else the message of its failure."""
        try:
            return call(self.level.function, arguments), None
        except (InputError, ClusterError):
            # These are no fault of the point: counted as failed solves, they would bias the result.
            raise
        except SolveError as error:
            return None, str(error)
        except (Exception, SystemExit) as error:
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"in {frame.name}, {frame.filename}:{frame.lineno}"
            return None, f"{type(error).__name__}: {error} ({place})"


def in_parts(solve: Callable[[Array], Solved], u: Array, size: int) -> Solved:
    """Solve `size` rows at a time."""
    values, failures = np.empty(len(u)), {}
    for start in range(0, len(u), size):
        values[start : start + size], failed = solve(u[start : start + size])
        failures.update({start + row: message for row, message in failed.items()})
    return values, failures


def checked_values(output: Any, count: int | None, who: str) -> Array:
    """A function's output for `count` points as (count,), or for a single point (None) as (1,)."""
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
    if values.shape != (count or 1,) and not (values.shape == () and count in (None, 1)):
        if count is None:
            raise InputError(f"{who} must return one number, but it returned shape {values.shape}")
        advice = "Return one value per point" + ("." if values.ndim > 1 else f". {_POINTWISE}")
        raise InputError(
            f"{who} returned shape {values.shape} for a batch of {count}, "
            f"where ({count},) is needed. {advice}"
        )
    # Python gives a complex number for the root of a negative float, where NumPy gives NaN.
    if values.dtype.kind == "c":
        values = np.where(values.imag == 0, values.real, np.nan)
    if hasattr(output, "mask") and isinstance(output, np.ma.MaskedArray):
        values = np.where(output.mask, np.nan, values)
    return np.array(values, dtype=float, ndmin=1)


def point_of(arguments: Arguments, row: int) -> Array | dict[str, Any]:
    if isinstance(arguments, dict):
        return {name: x[row] if x.ndim > 1 else x[row].item() for name, x in arguments.items()}
    return arguments[row]
