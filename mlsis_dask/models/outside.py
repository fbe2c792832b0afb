"""What programs and servers have in common: named outputs, a threshold, and shared launches."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .. import checks
from ..definition.limits import Bound
from ..definition.solver import ITSELF, Solver
from ..errors import InputError

VALUE = "value"
"""The name of the one output of a solver that was given no ``outputs``."""
_THRESHOLDS = ("fails_above", "fails_below")


class OutsideSolver(Solver):
    """It gives named outputs, or else one value that its threshold turns into g."""

    takes_batches, plain_integers = False, True
    _outputs: dict[str, Any]
    """Where each output is found."""
    _named: bool
    """Whether it was given ``outputs``."""
    _threshold: Bound | None
    """None with named outputs, and in the copy that gives the bare value."""
    _timeout: float | None
    _parameters: Mapping[str, Any] = {}
    """What a threshold may name besides the inputs."""

    def __init__(
        self, outputs: object, place_of: Callable[[object], Any], place: Any, **single: Any
    ) -> None:
        """`place_of` checks an entry of `outputs`. Without those, the one value is at `place`.

        `single` are the options for that one value, with `fails_above` and `fails_below`.
        """
        given = {option: value for option, value in single.items() if value is not None}
        self._named, self._threshold = outputs is not None, None
        if outputs is None:
            self._outputs, self._threshold = {VALUE: place}, _threshold(given)
            return
        for option in given:
            advice = "Give one for each entry of outputs."
            if option in _THRESHOLDS:
                advice = "State failure in the problem's limits."
            raise InputError(f"{option} is for a single value, so not for outputs. {advice}")
        if not isinstance(outputs, Mapping) or not outputs:
            raise InputError(f"outputs must be a dict with at least one name, not {outputs!r:.80}")
        self._outputs = {}
        for name, entry in outputs.items():
            if not isinstance(name, str) or not name:
                raise InputError(f"the name of an output must be text, not {name!r}")
            with checks.at(f"the output {name!r}"):
                self._outputs[name] = place_of(entry)

    def _launch(self, point: Any, readers: Sequence[Self], timeout: float | None) -> list[Any]:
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
        readers = [self, *others]
        # Run one by one, they would fail as soon as the least patient of them did.
        timeout = min((x._timeout for x in readers if x._timeout), default=None)
        found = zip(readers, self._launch(point, readers, timeout), strict=True)
        return [outputs if reader._named else outputs[VALUE] for reader, outputs in found]


@dataclass(frozen=True)
class _StoredBound:
    """The fields that a solver's own threshold has in the fingerprints of released stores."""

    limit: object
    above: bool


def _threshold(given: Mapping[str, object]) -> Bound:
    """With neither option, the value is g itself."""
    if given.keys() >= {*_THRESHOLDS}:
        raise InputError("give fails_above or fails_below, not both")
    option = "fails_above" if "fails_above" in given else "fails_below"
    limit = given.get(option, 0.0)
    checked = limit if isinstance(limit, str) else checks.number(option, limit)
    return Bound(VALUE, checked, above=option == "fails_above")


def _with_number(bound: Bound, values: Mapping[str, Any]) -> Bound:
    """With the value in place of the name that it is compared with."""
    limit: Any = values.get(bound.limit) if isinstance(bound.limit, str) else bound.limit
    if limit is None or isinstance(limit, str) or np.ndim(limit):
        raise InputError(f"the threshold {bound.limit!r} must be the name of a scalar input")
    return replace(bound, limit=float(limit))
