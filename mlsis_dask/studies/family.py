"""The problems that a number stands for, and whether they can share their solves."""

import inspect
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..definition.problem import Problem, splits
from ..errors import InputError, MlsisError
from ..results.studies import figure
from ..runtime.varied import Labelled, hiding_levels, labelled_levels
from ..usercode.fingerprint import fingerprint

_IN_CODE = (
    "No solve can be shared between the values, since the value is part of the model's code. To "
    "share them, pass it to the model as a constant input, or state it as a limit with above() or "
    "below()."
)
_IN_FIELD = (
    "No solve can be shared between the values, since the value changes a random field. To share "
    "them, keep the field as it is, and let the model scale or shift it by a constant input."
)


class Sharing(NamedTuple):
    """Whether the values of a sweep or design share their solves."""

    shared: bool
    warnings: list[str]
    hidden: frozenset[int] = frozenset()
    """The levels whose solver changes with the value, behind a `version`."""


@dataclass(frozen=True)
class Family:
    """The problems that a number stands for."""

    make: Callable[[Any], Problem]
    name: str = "value"
    in_code: str = _IN_CODE
    """What to say if the number is part of the solver."""

    def __call__(self, value: float) -> Problem:
        with self.naming(value):
            problem = self.make(value)
        if not isinstance(problem, Problem):
            raise InputError(
                f"make_problem({value!r}) must return a Problem(function, inputs), "
                f"not {problem!r:.80}"
            )
        return problem

    def label(self, value: float) -> str:
        return f"{self.name} = {figure(value)}"

    @contextmanager
    def naming(self, value: float) -> Iterator[None]:
        try:
            yield
        except Exception as error:
            if isinstance(error, MlsisError):
                raise type(error)(f"at {self.label(value)}: {error}") from error
            error.add_note(f"This happened at {self.label(value)}.")
            raise

    def examine(self, values: Iterable[float]) -> Sharing:
        """Refuse a bad value before any solve, and find out what the values share."""
        distinct, parts = dict.fromkeys(values), []
        labelled: set[Labelled] = set()
        for problem in map(self, distinct):
            labelled |= labelled_levels(problem)
            finest = splits(problem)[-1]
            identities = finest.identities() | {"parameters": finest.parameters}
            parts.append({name: fingerprint(x) for name, x in identities.items()})
        if hidden := hiding_levels(labelled, distinct, self):
            return Sharing(False, [self.in_code] if parts[1:] else [], hidden)
        differing = {name for own in parts for name in own if own[name] != parts[0].get(name)}
        if len(parts) > 1 and not differing:
            unused = f"The problem looks the same whatever {self.name} is. Is it used?"
            return Sharing(True, [unused])
        differing.discard("laws and limits")
        if not differing:
            return Sharing(True, [])
        in_field = all(name.startswith("field") for name in differing)
        return Sharing(False, [_IN_FIELD if in_field else self.in_code])


def as_family(make_problem: object) -> Family:
    if isinstance(make_problem, Family):
        return make_problem
    if isinstance(make_problem, Problem) or not callable(make_problem):
        raise InputError(
            "make_problem must be a function that takes a value and returns a Problem, "
            f"not {make_problem!r:.80}"
        )
    return Family(make_problem, argument_name(make_problem))


def argument_name(function: Callable[..., object]) -> str:
    """What a function calls the value, so that a report can say which number was varied."""
    try:
        first, *_ = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return Family.name
    return Family.name if first.kind is first.VAR_POSITIONAL else first.name
