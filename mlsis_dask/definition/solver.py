"""What a level calls, and all that the package asks of it besides its values."""

import inspect
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from .limits import Bound
from .signatures import Signature, signature_of

ITSELF = Bound("g", 0.0, above=False)
"""The limit on an output that is g."""


class Solver:
    """A callable that also tells its inputs, its outputs, its identity and its needs.

    The defaults are those of a plain function. Its code is identified by `__mlsis_identity__`, as
    for any class. This is no abstract base class, since a metaclass would change fingerprints.
    """

    resources: Mapping[str, float] | None = None
    takes_batches = True
    """If false, it gets one point at a time, whatever its level says."""
    plain_integers = False
    """Whether it only passes whole numbers on, so that they need no guard against overflow."""
    version: str | None = None
    """A label that stands for where the solver is reached."""

    __call__: Callable[..., Any]

    def _callable(self) -> Callable[..., Any]:
        return self

    def input_signature(self) -> Signature:
        return signature_of(self._callable())

    def output_names(self) -> Collection[str]:
        """Those that are known beforehand, so that a limit on another is refused at once."""
        return ()

    def without_threshold(self) -> tuple[Callable[..., Any], Bound]:
        """A solver of the bare quantity, whose solves serve any threshold, and the limit on it."""
        return self._callable(), ITSELF

    def fixed_values(self) -> Mapping[str, object]:
        """What it is given once and for all. A level's `version` never stands for these."""
        function = self._callable()
        if isinstance(function, partial):
            positional = {str(position): value for position, value in enumerate(function.args)}
            return {**as_solver(function.func).fixed_values(), **positional, **function.keywords}
        owner = getattr(function, "__self__", None)
        return owner.fixed_values() if isinstance(owner, Solver) else {}

    def input_files(self) -> Mapping[str, object]:
        """The contents of its files by name, so that a warning can tell which one has changed."""
        return {}

    def in_words(self) -> tuple[str, Mapping[str, Any]]:
        """What a report calls it, and the settings to show. A repr may be huge, or vary by run."""
        function = self._callable()
        if isinstance(function, partial):
            words, settings = as_solver(function.func).in_words()
            return words, {**settings, **function.keywords}
        if isinstance(owner := getattr(function, "__self__", None), Solver):
            return owner.in_words()
        name = function.__name__ if inspect.isroutine(function) else type(function).__name__
        return "Python function" if name == "<lambda>" else f"Python function {name}", {}

    def launch_key(self) -> object:
        """Equal for solvers of one class that can share a launch, or None if it shares none."""
        return None

    def launch_with(self, others: Sequence[Self], point: Any) -> list[Any]:
        """Its own value and those of the others, from one launch. `point` is a dict or an array."""
        raise NotImplementedError


def as_solver(function: Callable[..., Any]) -> Solver:
    """Only to ask questions of. What is called, sent and fingerprinted is the function itself."""
    return function if isinstance(function, Solver) else _PythonFunction(function)


@dataclass(frozen=True)
class _PythonFunction(Solver):
    function: Callable[..., Any]

    def _callable(self) -> Callable[..., Any]:
        return self.function
