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
from .faults import fault_of_exception, machine_fault
from .level import Level
from .outputs import POINTWISE, Solved, checked_outputs, failed_solve, joined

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
    output: str | None
    """The name of the function's only output, or None if it returns a dict of them."""

    def solve(self, u: Array) -> Solved:
        if self.level.vectorized:
            return self._batch(u)
        arguments = self.arguments(u)
        return joined([self._one(point_of(arguments, row)) for row in range(len(u))], self.who)

    def _one(self, point: Any) -> Solved:
        returned, message = self._attempt(point)
        return self._checked(returned, None) if message is None else failed_solve(message)

    def _batch(self, u: Array) -> Solved:
        arguments = self.arguments(u)
        # On a square batch, x[0] in place of x[:, 0] would have the right shape and go unseen.
        if isinstance(arguments, dict) or not len(u) == arguments.shape[1] > 1:
            returned, message = self._attempt(arguments)
            if message is None:
                return self._checked(returned, len(u))
            if _BATCH_ERRORS.search(message) and self._is_pointwise(u[:1]):
                raise InputError(f"{self.who} fails on a batch of points: {message}\n{POINTWISE}")
            if len(u) == 1:
                return failed_solve(message)
        return joined([self._batch(half) for half in np.array_split(u, 2)], self.who)

    def _checked(self, returned: object, count: int | None) -> Solved:
        return checked_outputs(returned, count, self.who, self.output)

    def _is_pointwise(self, u: Array) -> bool:
        """Whether the function solves this one point alone, but not a batch of copies of it."""
        copies = 3 if u.shape[1] == 2 else 2  # The batch must not be square.
        point, batch = point_of(self.arguments(u), 0), self.arguments(u.repeat(copies, axis=0))
        return self._solves(point, None) and not self._solves(batch, copies)

    def _solves(self, arguments: Any, count: int | None) -> bool:
        with suppress(Exception, SystemExit):
            self._checked(call(self.level.function, arguments), count)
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
            if fault := fault_of_exception(error):
                raise machine_fault(f"{fault} ({place})") from error
            return None, f"{type(error).__name__}: {error} ({place})"


def point_of(arguments: Arguments, row: int) -> Array | dict[str, Any]:
    if isinstance(arguments, dict):
        return {name: x[row] if x.ndim > 1 else x[row].item() for name, x in arguments.items()}
    return arguments[row]
