"""What programs and servers have in common: named outputs, a threshold, and shared launches."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self, TypeVar

import numpy as np

from .. import checks
from ..definition.limits import Bound
from ..definition.solver import ITSELF, Solver
from ..errors import InputError

Entry = TypeVar("Entry")

VALUE = "value"
"""The name of the one output of a solver that was given no ``outputs``."""


class OutsideSolver(Solver):
    """It gives named outputs, or else one value that its threshold turns into g."""

    takes_batches, plain_integers = False, True
    _outputs: Mapping[str, Any]
    """Where each output is found."""
    _named: bool
    """Whether it was given ``outputs``."""
    _threshold: Bound | None
    """None with named outputs, and in the copy that gives the bare value."""
    _timeout: float | None
    _parameters: Mapping[str, Any] = {}
    """What a threshold may name besides the inputs."""

    def _launch(self, point: Any, readers: Sequence[Self]) -> list[Any]:
        """Solve one point, and return the outputs by name that each of the readers finds."""
        raise NotImplementedError

    def __call__(self, x: Any = None, /, **inputs: Any) -> Any:
        """The named outputs, or else g, at one point that is given as an array or by name."""
        (value,) = self.launch_with([], inputs if x is None else x)
        if self._threshold is None:
            return value
        bound = _with_number(self._threshold, {**inputs, **self._parameters})
        return bound.margins({VALUE: np.array([value])}, {}, "").item()

    @property
    def _threshold_names(self) -> tuple[str, ...]:
        limit = self._threshold and self._threshold.limit
        return (limit,) if isinstance(limit, str) else ()

    @property
    def _threshold_identity(self) -> object:
        return self._threshold and _StoredBound(self._threshold.limit, self._threshold.above)

    def output_names(self) -> Collection[str]:
        return self._outputs if self._named else ()

    def without_threshold(self) -> tuple[Self, Bound]:
        if (bound := self._threshold) is None:
            return self, ITSELF
        bare, constants = copy.copy(self), self._parameters
        bare._threshold = None
        return bare, _with_number(bound, constants) if bound.limit in constants else bound

    def launch_with(self, others: Sequence[Self], point: Any) -> list[Any]:
        readers, launcher = [self, *others], copy.copy(self)
        # Run one by one, they would fail as soon as the least patient of them did.
        launcher._timeout = min((x._timeout for x in readers if x._timeout), default=None)
        found = zip(readers, launcher._launch(point, readers), strict=True)
        return [outputs if reader._named else outputs[VALUE] for reader, outputs in found]


@dataclass(frozen=True)
class _StoredBound:
    """The fields that a solver's own threshold has in the fingerprints of released stores."""

    limit: object
    above: bool


def threshold(fails_above: object, fails_below: object) -> Bound:
    """With neither limit, the value is g itself."""
    if fails_above is not None and fails_below is not None:
        raise InputError("give fails_above or fails_below, not both")
    above = fails_above is not None
    limit = fails_above if above else 0.0 if fails_below is None else fails_below
    option = "fails_above" if above else "fails_below"
    return Bound(VALUE, limit if isinstance(limit, str) else checks.number(option, limit), above)


def _with_number(bound: Bound, values: Mapping[str, Any]) -> Bound:
    """With the value in place of the name that it is compared with."""
    limit: Any = values.get(bound.limit) if isinstance(bound.limit, str) else bound.limit
    if limit is None or isinstance(limit, str) or np.ndim(limit):
        raise InputError(f"the threshold {bound.limit!r} must be the name of a scalar input")
    return replace(bound, limit=float(limit))


def named_outputs(
    outputs: object, entry: Callable[[object], Entry], **for_one_value: object
) -> dict[str, Entry]:
    """`outputs` with each entry checked. `for_one_value` are the options that it replaces."""
    for option, value in for_one_value.items():
        if value is not None:
            advice = (
                "State failure in the problem's limits."
                if option.startswith("fails_")
                else "Give one for each entry of outputs."
            )
            raise InputError(f"{option} is for a single value, so not for outputs. {advice}")
    if not isinstance(outputs, Mapping) or not outputs:
        raise InputError(f"outputs must be a dict with at least one name, not {outputs!r:.80}")
    checked = {}
    for name, given in outputs.items():
        if not isinstance(name, str) or not name:
            raise InputError(f"the name of an output must be text, not {name!r}")
        try:
            checked[name] = entry(given)
        except InputError as error:
            raise InputError(f"the output {name!r}: {error}") from None
    return checked
