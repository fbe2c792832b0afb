"""A digest of everything visible that decides a model's values, the same in every process.

Pickles will not do: they hold file names and line numbers, name importable functions instead of
holding their code, and order sets by chance. When in doubt this errs towards a new fingerprint,
which costs solves but never a wrong answer.
"""

import copyreg
import ctypes
import hashlib
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from enum import Enum, auto
from functools import cached_property
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from types import CodeType, FunctionType, MappingProxyType, MethodType, ModuleType
from typing import Any, TypeVar

import numpy as np

from ..definition.problem import Problem
from ..errors import InputError
from . import bytecode, labels, lazy
from .loading import is_local, late_imports

K = TypeVar("K")

_PLAIN = (type(None), bool, float, complex, str, bytes, type(Ellipsis), range)
_GLOBAL_READS = ("LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS")

_before_running: dict[str, str] = {}
"""For the state that a run left a model in, the fingerprint that the model began with."""


class Detail(Enum):
    """How much of the functions and classes in a thing counts."""

    NAMES = auto()
    """Their names and the values that they capture. No edit and no other Python changes these."""
    CODE = auto()
    DOCSTRINGS = auto()
    """Their code and their docstrings."""


Buffers = dict[int, tuple[object, bytes]]
Things = Mapping[K, tuple[object, Detail]]


@contextmanager
def fingerprints(things: Callable[[], Things[K]]) -> Iterator[dict[K, str]]:
    """The fingerprint of each of the things, for the length of a run.

    A model may change itself as it runs, by counting calls or keeping a mesh. In a notebook the
    next run would then not know it, so its state after this run stands for its state before.
    """
    before = {key: _before_running.get(now, now) for key, now in _each(things()).items()}
    try:
        yield before
    finally:
        with suppress(InputError):
            after = _each(things())
            _before_running.update({after[key]: before[key] for key in before.keys() & after})


def _each(things: Things[K]) -> dict[K, str]:
    buffers: Buffers = {}
    return {key: fingerprint(thing, detail, buffers) for key, (thing, detail) in things.items()}


def fingerprint(thing: object, detail: Detail = Detail.CODE, buffers: Buffers | None = None) -> str:
    """`buffers` lets several calls share the digests of large arrays."""
    walk = _Walk(detail, {} if buffers is None else buffers)
    try:
        digest = walk.digest(thing).hex()[:24]
    except RecursionError:
        raise InputError(
            "the model holds objects nested too deeply to fingerprint for the store. Give their "
            "class a method __mlsis_identity__() that returns what decides the model's values."
        ) from None
    return fingerprint(thing, Detail.DOCSTRINGS, buffers) if walk.needs_docstrings else digest


class _Walk:
    def __init__(self, detail: Detail, buffers: Buffers) -> None:
        self.needs_docstrings = False
        self._detail = detail
        # Objects are held beside their digests so that no id is used twice.
        self._buffers = buffers
        self._done: dict[int, tuple[object, bytes]] = {}
        self._depth = 0

    def digest(self, thing: Any) -> bytes:
        if lazy.is_lazy(thing):
            thing = lazy.resolve(thing)
        kind = type(thing)
        if kind is int:
            return _hash(b"int", hex(thing).encode())
        if kind in _PLAIN:
            return _hash(kind.__name__.encode(), repr(thing).encode())
        if kind in (np.ndarray, np.memmap) and thing.dtype.kind not in "OT":
            if id(thing) not in self._buffers:
                data = np.ascontiguousarray(thing).reshape(-1).view(np.uint8)
                layout = repr((thing.dtype.descr, thing.shape)).encode()
                self._buffers[id(thing)] = thing, _hash(layout, hashlib.sha256(data.data).digest())
            return self._buffers[id(thing)][1]
        ours = kind is FunctionType and labels.is_ours(thing.__globals__.get("__name__"))
        released = labels.released_digest(thing.__qualname__) if ours else None
        if released and self._detail is not Detail.NAMES:
            return released
        if id(thing) not in self._done:
            # A reference that leads back to this object gets this digest, which ends the cycle.
            self._done[id(thing)] = thing, _hash(b"cycle", str(self._depth).encode())
            self._depth += 1
            parts = [self.digest(part) for part in self._parts(thing)]
            self._depth -= 1
            if kind in (set, frozenset):
                parts.sort()
            self._done[id(thing)] = thing, _hash(_class_name(kind).encode(), *parts)
        return self._done[id(thing)][1]

    def _parts(self, thing: Any) -> Any:
        match self._detail, thing:
            case Detail.CODE, CodeType():
                self.needs_docstrings |= bytecode.reads_docstrings(thing)
                return bytecode.without_docstring(thing)
            case Detail.DOCSTRINGS, CodeType():
                return bytecode.with_docstring(thing)
            case Detail.NAMES, FunctionType():
                return [thing.__qualname__, thing.__defaults__, _captured(thing)]
            case Detail.NAMES, type() | ModuleType():
                return [_class_name(thing) if isinstance(thing, type) else thing.__name__]
            case Detail.CODE | Detail.NAMES, dict() if type(thing) is dict:
                # An object that wraps a function holds a copy of its docstring.
                return [item for item in thing.items() if not _is_docstring(*item)]
        return _parts(thing)


def _is_docstring(key: object, value: object) -> bool:
    return isinstance(key, str) and key == "__doc__" and isinstance(value, str | None)


def _hash(label: bytes, *parts: bytes) -> bytes:
    return hashlib.sha256(b"".join([label, b"\0", *parts])).digest()


def _parts(thing: Any) -> Any:
    """What an object is made of, as far as it can change a value."""
    kind = type(thing)
    if kind in (tuple, list, set, frozenset):
        return thing
    if kind in (dict, MappingProxyType):
        return list(thing.items())
    if isinstance(thing, type):
        return _class_parts(thing)
    if kind is Problem:
        levels = [thing.identity(level) for level in range(len(thing.levels))]
        return [labels.label_of("Problem").release, levels]
    if hasattr(kind, "__mlsis_identity__"):
        return [kind, thing.__mlsis_identity__()]
    match thing:
        case FunctionType():
            return _function_parts(thing)
        case ModuleType():
            return _module_parts(thing)
        case MethodType():
            return [thing.__func__, thing.__self__]
        case staticmethod() | classmethod():
            return [thing.__func__]
        case property():
            return [thing.fget, thing.fset]
        case cached_property():
            return [thing.func]
        case ctypes.CDLL():
            return [_contents(str(thing._name)) or thing._name]
        case np.ndarray() if kind is np.ndarray:
            return [thing.shape, thing.tolist()]
    return _instance_parts(thing)


def _is_installed(name: object) -> bool:
    module = sys.modules.get(name) if isinstance(name, str) and name != "__main__" else None
    if module is None or is_local(module):
        return False
    return getattr(module, "__spec__", None) is not None or name == "builtins"


def _class_name(kind: type) -> str:
    ours = labels.is_ours(kind.__module__)
    return labels.label_of(kind.__qualname__).name if ours else kind.__name__


def _installed_name(module: str, name: str) -> list[object]:
    """What stands for a class or a function of an installed package."""
    if labels.is_ours(module):
        return [labels.release_of(name), labels.label_of(name).name]
    return [_release(module), name]


def _release(module: str) -> object:
    if labels.is_ours(module):
        return labels.module_release(module)
    package = sys.modules.get(module.partition(".")[0])
    version = getattr(package, "__version__", None) if _is_third_party(module) else None
    return module, version if isinstance(version, str) else None


def _is_third_party(module: str) -> bool:
    return module.partition(".")[0] not in sys.stdlib_module_names


def _captured(function: FunctionType) -> list[object]:
    # Since Python 3.14 a method's annotations hold their class's dict, with a line number.
    cells = bytecode.captured(function).items()
    return [_members(value) if name == "__classdict__" else value for name, value in cells]


def _function_parts(function: FunctionType) -> list[object]:
    parts = [function.__code__, function.__defaults__, function.__kwdefaults__, _captured(function)]
    namespace = function.__globals__
    home = namespace.get("__name__")
    # Our lambdas and inner functions have no name that tells them apart, and so keep their code.
    if labels.is_ours(home) and "<" not in function.__qualname__:
        parts = []
    if _is_installed(home):
        return [*parts, *_installed_name(str(home), function.__qualname__)]
    steps = bytecode.instructions(function.__code__)
    read = {step.argval for step in steps if step.opname in _GLOBAL_READS}
    used = {name: namespace[name] for name in sorted(read) if name in namespace}
    return [*parts, used, vars(function), late_imports(function)]


def _class_parts(kind: type) -> list[object]:
    if _is_installed(kind.__module__):
        return _installed_name(kind.__module__, kind.__qualname__)
    return [kind.__qualname__, kind.__bases__, _members(vars(kind))]


def _module_parts(module: ModuleType) -> list[object]:
    if sys.modules.get(module.__name__) is module and _is_installed(module.__name__):
        return [_release(module.__name__)]
    lazy.import_submodules(module)
    return [_compiled(module) or _members(vars(module))]


def _compiled(module: object) -> bytes | None:
    """The digest of a user's own extension module."""
    file = str(getattr(module, "__file__", ""))
    return (
        _contents(file) if is_local(module) and file.endswith(tuple(EXTENSION_SUFFIXES)) else None
    )


def _contents(file: str) -> bytes | None:
    with suppress(OSError), Path(file).open("rb") as stream:
        return hashlib.file_digest(stream, "sha256").digest()
    return None


def _members(namespace: Mapping[str, Any]) -> dict[str, Any]:
    """Without Python's own bookkeeping, which holds paths, line numbers and caches."""
    return {
        name: value
        for name, value in sorted(namespace.items())
        if name != "_abc_impl"
        and (not (name.startswith("__") and name.endswith("__")) or _is_method(name, value))
    }


def _is_method(name: str, value: object) -> bool:
    decides_no_value = name in ("__repr__", "__annotate_func__")
    return not decides_no_value and (callable(value) or isinstance(value, classmethod))


def _instance_parts(thing: Any) -> list[object]:
    kind = type(thing)
    home = kind.__module__ or ""
    # Compiled functions pickle with a random id and their machine code.
    if home.startswith("numba.") and hasattr(thing, "__wrapped__"):
        return [kind, thing.__wrapped__, getattr(thing, "targetoptions", None)]
    try:
        reducer = copyreg.dispatch_table.get(kind)
        recipe = reducer(thing) if reducer else thing.__reduce_ex__(4)
    except Exception:
        # Handles, locks and the like. What lies behind them is left to the check of a stored point.
        return [kind, getattr(thing, "__dict__", None)]
    if isinstance(recipe, str):
        owner = getattr(thing, "__module__", None)
        release = _release(str(owner)) if _is_installed(owner) else None
        release = release or _compiled(sys.modules.get(str(owner)))
        return [kind, recipe, release, getattr(thing, "__wrapped__", None)]
    build, arguments, state, items, pairs = (*recipe, None, None, None)[:5]
    if labels.is_ours(home) and kind.__qualname__ in labels.FIELDS:
        state = {name: getattr(thing, name) for name in labels.FIELDS[kind.__qualname__]}
    if isinstance(state, dict):
        # SciPy's distributions each hold the global generator, which any draw changes.
        state = {name: state[name] for name in sorted(state, key=str) if name != "_random_state"}
    name = getattr(build, "__qualname__", None)
    return [kind, name, arguments, state, list(items or ()), list(pairs or ())]
