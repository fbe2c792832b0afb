"""Handing the inputs to a user's function, with whole numbers in a form that it can use.

They go as the integers of `integers.py`. An input that the function writes into, or passes to
compiled code, goes as floats instead. That shows only during a call, so the call is then begun
again, and the form that worked is kept for the later ones in this process.
"""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache
from itertools import combinations, islice
from typing import Any

import numpy as np

from .integers import FloatsNeeded, Integer, IntegerArray, guarded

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
    """Which whole numbers a function does not get as guarded integers."""

    function: Callable[..., Any]
    floats: frozenset[str] = frozenset()
    plain: frozenset[str] = frozenset()
    """Those of `floats` that go as plain integers after all, since compiled code counts on them."""
    searched: bool = False

    def call(self, arguments: dict[str, Any], whole: list[str]) -> Any:
        # A call that is begun again must not see what the first one wrote into its arguments.
        given = {k: v.copy() if isinstance(v, np.ndarray) else v for k, v in arguments.items()}
        for name in set(whole) - self.plain:
            value = given[name]
            given[name] = value * 1.0 if name in self.floats else guarded(value, frozenset([name]))
        return self.function(**given)


_forms: dict[int, _Form] = {}
"""By the function's id. An entry holds its function, so that the id is not used again."""


def call(function: Callable[..., Any], arguments: Any) -> Any:
    """`arguments` is one array, or a dict of named inputs with whole numbers as plain integers.

    A callable that only passes its inputs on sets ``__mlsis_plain_integers__`` to get them so.
    """
    if not isinstance(arguments, dict):
        return function(arguments)
    whole = [name for name, value in arguments.items() if _is_integer(value)]
    if not whole or hasattr(type(function), "__mlsis_plain_integers__"):
        return function(**arguments)
    _guard_numba()
    form = _forms.get(id(function)) or _Form(function)
    while True:
        try:
            return form.call(arguments, whole)
        except FloatsNeeded as signal:
            # A value that the function kept from an earlier call may name no input of this one.
            floats = signal.inputs.intersection(whole) - form.floats or set(whole) - form.floats
            if not floats:
                raise TypeError("a whole number from an earlier call cannot be used here") from None
        except Exception as error:
            floats = set(whole) - form.floats if _WANTS_FLOATS.search(str(error)) else set()
            if not floats:
                if form.searched or not form.floats or not _WANTS_INTEGERS.search(str(error)):
                    raise
                return _with_fewest_integers(form, arguments, whole, error)
        form = _forms[id(function)] = replace(form, floats=form.floats | floats)


def _with_fewest_integers(
    form: _Form, arguments: dict[str, Any], whole: list[str], error: Exception
) -> Any:
    """Plain integers can overflow, so only the inputs without which the call fails become such."""
    for plain in islice(_subsets(sorted(form.floats)), _MOST_TRIALS):
        trial = replace(form, plain=frozenset(plain), searched=True)
        try:
            output = trial.call(arguments, whole)
        except FloatsNeeded as signal:
            if more := signal.inputs - form.floats:
                _forms[id(form.function)] = replace(form, floats=form.floats | more)
                return call(form.function, arguments)
        except Exception as other:
            if not _WANTS_INTEGERS.search(str(other)):
                raise
        else:
            _forms[id(form.function)] = trial
            return output
    _forms[id(form.function)] = replace(form, searched=True)
    raise error


def _subsets(names: list[str]) -> Iterator[tuple[str, ...]]:
    for size in range(1, len(names) + 1):
        yield from combinations(names, size)


def _is_integer(value: Any) -> bool:
    return value.dtype.kind == "i" if isinstance(value, np.ndarray) else isinstance(value, int)


@cache
def _guard_numba() -> None:
    """Make numba refuse guarded integers, which it would compile as plain ones.

    This cannot wait until numba is in use, since a function may import it during its first call.
    """

    def refuse(value: Integer | IntegerArray, context: object) -> None:
        raise FloatsNeeded(value.inputs)

    with suppress(ImportError):
        from numba.extending import typeof_impl

        typeof_impl.register(Integer, refuse)
        typeof_impl.register(IntegerArray, refuse)
