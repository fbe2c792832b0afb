"""Integers that count and index as integers do, and otherwise compute as floats do.

An engineer writes both a number of bolts and a length in millimetres without a point. As plain
integers, the length's powers would overflow in silence, and an array made like it would cut off
fractions. So every operation here is done in floats, and its result is an integer again only if it
is a small one. Where that cannot be done, `FloatsNeeded` asks for the call to be made anew.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

LIMIT = 2**31
"""Larger numbers are floats. No count is so large, and two smaller ones multiply within int64."""

# NumPy's operations whose result stays an integer. The others, such as `zeros_like`, give floats.
_KEEP_INTEGERS = {
    *(np.add, np.subtract, np.multiply, np.floor_divide, np.remainder, np.power, np.square),
    *(np.negative, np.positive, np.absolute, np.sign, np.minimum, np.maximum, np.clip, np.where),
    *(np.min, np.max, np.sum, np.cumsum, np.unique, np.sort, np.take, np.repeat, np.copy),
    *(np.ravel, np.reshape, np.squeeze, np.expand_dims, np.atleast_1d, np.broadcast_to),
}
_WRITE_TO_FIRST = {np.copyto, np.put, np.putmask, np.place, np.put_along_axis, np.fill_diagonal}


class FloatsNeeded(BaseException):
    """These inputs must be real floats. It is no `Exception`, so that no model catches it."""

    def __init__(self, inputs: frozenset[str]) -> None:
        self.inputs = inputs


class _Guarded:
    inputs: frozenset[str] = frozenset()
    """The names of the inputs that this value was computed from."""

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **options: Any) -> Any:
        if method == "at":
            _refuse_writing(args[0])
        return _in_floats(getattr(ufunc, method), args, options, ufunc in _KEEP_INTEGERS)

    def __array_function__(self, function: Any, types: Any, args: Any, options: Any) -> Any:
        if function in _WRITE_TO_FIRST:
            _refuse_writing(args[:1])
        return _in_floats(function, args, options, function in _KEEP_INTEGERS)


def _in_float_arithmetic(method: str) -> Callable[..., Any]:
    def apply(self: int, *others: Any) -> Any:
        if len(others) > 1 or not all(isinstance(other, int) for other in others):
            return getattr(int(self), method)(*others)
        result = getattr(float(self), method)(*map(float, others))
        return guarded(result, _inputs_of([self, *others]))

    return apply


class Integer(_Guarded, int):
    def __getattr__(self, name: str) -> Any:
        """An array's entry has methods such as `item` and `astype`."""
        if name.startswith("_"):
            raise AttributeError(name)
        return getattr(np.int64(int(self)), name)


for _name in ("add", "sub", "mul", "pow", "mod", "floordiv", "neg", "pos", "abs"):
    for _method in {f"__{_name}__", f"__r{_name}__"} & vars(int).keys():
        setattr(Integer, _method, _in_float_arithmetic(_method))


class IntegerArray(_Guarded, np.ndarray):
    __numba_array_subtype_dispatch__ = True
    """Without this, numba takes it for a plain array and never asks for its type."""

    def __array_finalize__(self, source: Any) -> None:
        self.inputs = getattr(source, "inputs", self.inputs)

    def __getitem__(self, key: Any) -> Any:
        item = super().__getitem__(key)
        return guarded(item, self.inputs) if isinstance(item, np.integer) else item

    def __repr__(self) -> str:
        return repr(np.asarray(self))

    def __str__(self) -> str:
        return str(np.asarray(self))

    def astype(self, *args: Any, **options: Any) -> Any:
        return np.asarray(self).astype(*args, **options)

    def dot(self, *args: Any, **options: Any) -> Any:
        return np.dot(self, *args, **options)

    def _refuse(self, *_: Any, **__: Any) -> Any:
        raise FloatsNeeded(self.inputs)

    # What is written may have a fraction, and C code that is handed the memory expects doubles.
    __setitem__ = fill = put = _refuse
    ctypes = property(_refuse)


def guarded(value: Any, inputs: frozenset[str]) -> Any:
    """A number or an array as an `Integer` or an `IntegerArray` if it can be one, or in floats."""
    result: Any
    if isinstance(value, np.ndarray):
        if not ((abs(value) < LIMIT) & (value == np.trunc(value))).all():
            return value.astype(float)
        result = value.astype(np.int64).view(IntegerArray)
    elif abs(value) < LIMIT and value == int(value):
        result = Integer(value)
    else:
        return value * 1.0
    result.inputs = inputs
    return result


def _in_floats(function: Any, args: Any, options: dict[str, Any], keeps_integers: bool) -> Any:
    _refuse_writing(options.get("out"))

    def run(kind: type) -> Any:
        return function(*_plain(args, kind), **{k: _plain(v, kind) for k, v in options.items()})

    try:
        result = run(float)
    except (TypeError, ValueError, IndexError):
        # An argument is a count, an axis or an index, as in np.repeat(x, n).
        result = run(int)
    if (
        keeps_integers
        and options.get("out") is None
        and options.get("dtype") is None
        and type(result) in (np.ndarray, np.float64, np.int64)
        and all(np.asarray(arg).dtype.kind in "biu" for arg in args)
    ):
        return guarded(result, _inputs_of([args, list(options.values())]))
    return result


def _plain(value: Any, kind: type) -> Any:
    if isinstance(value, _Guarded):
        return value.astype(kind) if isinstance(value, IntegerArray) else kind(value)
    if isinstance(value, list | tuple):
        return (list if isinstance(value, list) else tuple)(_plain(item, kind) for item in value)
    return value


def _inputs_of(value: Any) -> frozenset[str]:
    if isinstance(value, list | tuple):
        return frozenset().union(*map(_inputs_of, value))
    return value.inputs if isinstance(value, _Guarded) else frozenset()


def _refuse_writing(target: Any) -> None:
    if inputs := _inputs_of(target):
        raise FloatsNeeded(inputs)
