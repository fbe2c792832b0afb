"""From the quantity that a solver gives to the limit state g."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from .. import checks
from ..definition.limits import Bound
from ..errors import InputError

VALUE = "value"
"""The name of the one output of a solver that was given no ``outputs``."""


@dataclass(frozen=True)
class Threshold:
    limit: float | str
    """A number, or the name of the input that holds it."""
    above: bool

    @classmethod
    def of(cls, fails_above: object, fails_below: object) -> Self:
        """With neither limit, the quantity is g itself."""
        if fails_above is not None and fails_below is not None:
            raise InputError("give fails_above or fails_below, not both")
        above = fails_above is not None
        limit = fails_above if above else 0.0 if fails_below is None else fails_below
        if isinstance(limit, str):
            return cls(limit, above)
        return cls(checks.number("fails_above" if above else "fails_below", limit), above)

    @property
    def names(self) -> tuple[str, ...]:
        return (self.limit,) if isinstance(self.limit, str) else ()

    def margin(self, quantity: float, inputs: Mapping[str, Any]) -> float:
        limit = self._number(inputs)
        return limit - quantity if self.above else quantity - limit

    def bound(self, constants: Mapping[str, Any]) -> Bound:
        """The same as a limit on the solver's value."""
        is_constant = self.limit in constants
        return Bound(
            VALUE, float(self._number(constants)) if is_constant else self.limit, self.above
        )

    def _number(self, values: Mapping[str, Any]) -> Any:
        limit: Any = values.get(self.limit) if isinstance(self.limit, str) else self.limit
        if limit is None or isinstance(limit, str) or np.ndim(limit):
            raise InputError(f"the threshold {self.limit!r} must be the name of a scalar input")
        return limit
