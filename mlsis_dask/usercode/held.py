"""The numbers that a solver was made with, such as `cap` in ``lambda x: cap - x``.

They differ between two solvers that have the same code, so a label of the code cannot stand for
them. Global numbers are written in the code, and those that the solver assigns to are its state.
"""

import inspect
from collections.abc import Iterable
from functools import partial
from numbers import Real
from types import FunctionType, MethodType
from typing import Any

from .bytecode import captured, instructions


def numbers_held(solver: Any) -> dict[str, Real]:
    """By name, the numbers among a function's captured variables or an object's attributes."""
    if isinstance(solver, partial):
        return numbers_held(solver.func)
    if isinstance(solver, FunctionType):
        held, code = captured(solver) | _defaults(solver), [solver]
    else:
        owner = solver.__self__ if isinstance(solver, MethodType) else solver
        if hasattr(type(owner), "__mlsis_identity__"):
            return {}
        members = {k: x for kind in type(owner).__mro__[::-1] for k, x in vars(kind).items()}
        slots = [name for name, x in members.items() if inspect.ismemberdescriptor(x)]
        names = [*slots, *getattr(owner, "__dict__", ()), *getattr(owner, "_fields", ())]
        held = {name: getattr(owner, name, None) for name in names}
        code = [x for name, x in members.items() if name not in ("__init__", "__post_init__")]
    state = _assigned_by(code)
    return {
        name: value
        for name, value in held.items()
        if isinstance(value, Real) and not isinstance(value, bool) and name not in state
    }


def _defaults(function: FunctionType) -> dict[str, object]:
    """A lambda or an inner function may capture a value as a default: ``lambda x, k=k: ...``."""
    if "<" not in function.__code__.co_qualname:
        return {}
    arguments = inspect.signature(function, follow_wrapped=False).parameters
    return {name: argument.default for name, argument in arguments.items()}


def _assigned_by(members: Iterable[object]) -> set[str]:
    return {
        step.argval
        for member in members
        if isinstance(member, FunctionType)
        for step in instructions(member.__code__)
        if step.opname in ("STORE_ATTR", "STORE_DEREF")
    }
