"""Handing the inputs to a user's function, with whole numbers in a form that it can use.

They go as the integers of `integers.py`. Where the function cannot work with one, the call is begun
again with a plain number in its place, and that choice is kept for later calls in this process:

- a float, if the function writes into it or passes it to compiled code;
- an int, if compiled code then refuses the float, or if the function asks for its exact type.
"""

import dis
import re
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, islice, pairwise
from types import CodeType
from typing import Any

import numpy as np

from .integers import FloatsNeeded, Integer, IntegerArray, guarded
from .solver import as_solver

# The libraries raise the same classes for these errors as for a solve that fails, which must not
# be paid for twice. So only their words can tell.
# What NumPy, Cython and ctypes say about an integer array that was made from an input.
_WANTS_FLOATS = re.compile(
    r"Integers to negative integer powers|Cannot cast ufunc .* to dtype\('int64'\)"
    "|Buffer dtype mismatch, expected 'double'|array must have data type float64"
)
# What numba, Python and NumPy say about a float in the place of a count or an index.
_WANTS_INTEGERS = re.compile(
    "Failed in nopython mode|No matching definition|cannot be interpreted as an integer"
    "|indices must be|are valid indices"
)
_MOST_TRIALS = 16
"""Each trial makes numba compile. This allows every choice among four inputs."""


@dataclass(frozen=True)
class _Form:
    """Which whole numbers a function gets as plain numbers."""

    function: Callable[..., Any]
    exact: frozenset[str] = frozenset()
    """Those whose type it asks for."""
    floats: frozenset[str] = frozenset()
    counts: tuple[str, ...] = ()
    """Those of `floats` that go as integers after all, since compiled code counts with them."""
    untried: tuple[tuple[str, ...], ...] = ()
    """Other choices of `counts`. Plain integers can overflow, so the fewest come first."""

    def call(self, arguments: dict[str, Any], whole: set[str]) -> Any:
        # A call that is begun again must not see what the first one wrote into its arguments.
        given = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
        for name in whole.difference(self.counts):
            value = given[name]
            if name in self.floats:
                given[name] = value * 1.0
            elif name not in self.exact or isinstance(value, np.ndarray):
                given[name] = guarded(value, frozenset([name]))
        return self.function(**given)

    def after(self, error: BaseException, whole: set[str]) -> "_Form | None":
        """The form to try next, or None if the error has nothing to do with whole numbers."""
        rest = whole - self.floats
        if rest and (isinstance(error, FloatsNeeded) or _WANTS_FLOATS.search(str(error))):
            # A value that the function kept from an earlier call may name no input of this one.
            named = rest & error.inputs if isinstance(error, FloatsNeeded) else None
            floats = self.floats | (named or rest)
            choices = (x for k in range(len(floats)) for x in combinations(sorted(floats), k + 1))
            # If no choice helps, the last call is in floats again, and its error is the one shown.
            untried = (*islice(choices, _MOST_TRIALS), ())
            return replace(self, floats=floats, counts=(), untried=untried)
        if self.untried and _WANTS_INTEGERS.search(str(error)):
            return replace(self, counts=self.untried[0], untried=self.untried[1:])
        frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
        asked = [frame.f_locals.get(name) for frame in frames for name in _typed(frame.f_code)]
        exact = self.exact.union(*(x.inputs for x in asked if isinstance(x, Integer)))
        return replace(self, exact=exact) if exact != self.exact else None


_forms: dict[int, _Form] = {}
"""By the function's id. An entry holds its function, so that the id is not used again."""


def call(function: Callable[..., Any], arguments: Any) -> Any:
    """`arguments` is one array, or a dict of named inputs with whole numbers as plain integers."""
    if not isinstance(arguments, dict):
        return function(arguments)
    whole = {name for name, value in arguments.items() if _is_integer(value)}
    if not whole or as_solver(function).plain_integers:
        return function(**arguments)
    _introduce_integers()
    code = getattr(getattr(function, "func", function), "__code__", None)
    form = first = _forms.get(id(function)) or _Form(function, _typed(code))
    while True:
        try:
            output = form.call(arguments, whole)
        except (FloatsNeeded, Exception) as error:
            if following := form.after(error, whole):
                form = following
                continue
            _forms[id(function)] = replace(form, exact=first.exact)
            if isinstance(error, FloatsNeeded):
                raise TypeError("a whole number from an earlier call cannot be used here") from None
            raise
        if form is not first:
            _forms[id(function)] = replace(form, untried=()) if form.counts else form
        return output


@cache
def _typed(code: CodeType | None) -> frozenset[str]:
    """The variables that the code passes to ``type``, where no subclass can pass for an int."""
    steps = dis.get_instructions(code) if isinstance(code, CodeType) else ()
    pairs = pairwise((step.opname, step.argval) for step in steps)
    return frozenset(name for step, (_, name) in pairs if step == ("LOAD_GLOBAL", "type"))


def _is_integer(value: Any) -> bool:
    return value.dtype.kind == "i" if isinstance(value, np.ndarray) else isinstance(value, int)


@cache
def _introduce_integers() -> None:
    """Make YAML write our integers as numbers, and numba refuse them instead of overflowing.

    This cannot wait until they are in use, since a function may import them during its first call.
    """
    from yaml.representer import Representer, SafeRepresenter

    for writer in (SafeRepresenter, Representer):
        writer.add_representer(Integer, SafeRepresenter.represent_int)

    def refuse(value: Integer | IntegerArray, context: object) -> None:
        raise FloatsNeeded(value.inputs)

    with suppress(ImportError):
        from numba.extending import typeof_impl

        typeof_impl.register(Integer, refuse)
        typeof_impl.register(IntegerArray, refuse)
