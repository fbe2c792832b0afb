"""What programs and servers have in common: named outputs, a threshold, and shared launches."""

import copy
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from ..definition.level import Solver
from ..definition.limits import Bound
from ..errors import InputError
from .threshold import VALUE, Threshold

Entry = TypeVar("Entry")


class OutsideSolver(Solver):
    """It gives named outputs, or else one value that its threshold turns into g.

    A problem takes the second kind apart, into a copy that gives the bare value and a limit on
    that. `definition/components.py` describes the methods by which it does so.
    """

    _outputs: Mapping[str, Any]
    """Where each output is found."""
    _named: bool
    """Whether it was given ``outputs``."""
    _threshold: Threshold | None
    """None with named outputs, and in the copy that gives the bare value."""
    _timeout: float | None

    def _launch(self, x: Any, inputs: dict[str, Any], readers: Sequence[Self]) -> list[Any]:
        """Solve one point, and return the outputs by name that each of the readers finds."""
        # This is no abstract base class, since a metaclass would change stored fingerprints.
        raise NotImplementedError

    def __call__(self, x: Any = None, /, **inputs: Any) -> Any:
        """The named outputs, or else g, at one point that is given as an array or by name."""
        (outputs,) = self._launch(x, inputs, [self])
        if self._threshold:
            return self._threshold.margin(outputs[VALUE], {**inputs, **self._constants()})
        return outputs if self._named else outputs[VALUE]

    def _constants(self) -> Mapping[str, Any]:
        """What a threshold may name besides the inputs."""
        return {}

    def __mlsis_outputs__(self) -> Collection[str]:
        """The names of its outputs, so that a limit on another is refused before any solve."""
        return self._outputs if self._named else ()

    def __mlsis_split__(self) -> tuple[Self, Bound] | None:
        if self._threshold is None:
            return None
        bare = copy.copy(self)
        bare._threshold = None
        return bare, self._threshold.bound(self._constants())

    def __mlsis_together__(self, others: Sequence[Self]) -> "SharedLaunch":
        readers = [self, *others]
        launcher = copy.copy(self)
        # Run one by one, they would fail as soon as the least patient of them did.
        launcher._timeout = min((x._timeout for x in readers if x._timeout), default=None)
        return SharedLaunch(launcher, readers)


@dataclass(frozen=True)
class SharedLaunch:
    launcher: OutsideSolver
    readers: list[Any]
    __mlsis_plain_integers__ = True

    def __call__(self, x: Any = None, /, **inputs: Any) -> list[Any]:
        found = zip(self.readers, self.launcher._launch(x, inputs, self.readers), strict=True)
        return [outputs if reader._named else outputs[VALUE] for reader, outputs in found]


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
