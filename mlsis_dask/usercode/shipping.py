"""A problem as bytes that a worker can load without having the user's files.

The user's own modules travel by value, as they are in this process now. A worker that imported
them instead might find no file, an older one, or a parameter without the change made to it here.
"""

import hashlib
import importlib
import io
import marshal
import operator
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import _lru_cache_wrapper, lru_cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import cloudpickle

from ..errors import ClusterError, InputError
from ..inputs.laws import VariablePickler
from . import lazy
from .loading import is_local, is_local_path, late_imports, load_file

if TYPE_CHECKING:
    from ..definition.problem import Problem

_DRIVER = uuid.uuid4().bytes
"""Part of each token: a new driver must not meet what a model cached on a worker for the last."""
_PYTHON = "{}.{}".format(*sys.version_info)
_LOCK = type(threading.Lock())
_registry = threading.Lock()
"""Guards cloudpickle's process-wide list of modules to send by value."""
_originals: "WeakValueDictionary[str, Problem]" = WeakValueDictionary()
"""By token, for workers that are threads of the driver's own process."""


@dataclass(frozen=True)
class PackedProblem:
    token: str
    data: bytes
    folders: tuple[str, ...]
    """Where the user's modules lie, for what cannot travel, such as compiled extensions."""
    python: str = _PYTHON


def pack(problem: "Problem") -> PackedProblem:
    try:
        try:
            data = _dumps(problem, {})
        except Exception:
            data = _dumps(problem, _unpicklable_globals())
    except Exception as error:
        raise InputError(
            f"the model cannot be sent to the workers: {error}. Make such objects (open files, "
            "connections, factorisations) inside the function, or at the top of a module that the "
            "workers can read."
        ) from error
    folders = tuple(str(Path(entry).resolve()) for entry in sys.path if is_local_path(entry or "."))
    token = hashlib.sha256(_DRIVER + data).hexdigest()
    _originals[token] = problem
    return PackedProblem(token, data, folders)


class Unpacker:
    """Loads a packed problem on first use, and keeps it."""

    def __init__(self, packed: PackedProblem) -> None:
        self._packed = packed
        self._unpacking = threading.Lock()
        self._contents: tuple[Problem, dict[str, ModuleType]] | None = None

    def problem(self) -> "Problem":
        if original := _originals.get(self._packed.token):
            return original
        with self._unpacking:
            self._contents = self._contents or _unpack(self._packed)
        problem, modules = self._contents
        # This is done each time, since another model may have brought modules of the same names.
        sys.modules.update(modules)
        return problem


def _unpack(packed: PackedProblem) -> tuple["Problem", dict[str, ModuleType]]:
    if packed.python != _PYTHON:
        raise ClusterError(
            f"a worker runs Python {_PYTHON}, and cannot run code from Python {packed.python}. "
            "Start the workers in the same environment as this process."
        )
    sys.path.extend([folder for folder in packed.folders if folder not in sys.path])
    reader = pickle.Unpickler(io.BytesIO(packed.data))
    try:
        problem = reader.load()
        modules: dict[str, ModuleType] = {}
        while more := reader.load():
            modules |= more
    except Exception as error:
        raise ClusterError(
            f"a worker cannot load the model: {type(error).__name__}: {error}. Workers need the "
            "same installed packages as this process."
        ) from error
    return problem, modules


def _dumps(problem: "Problem", handles: Mapping[int, Any]) -> bytes:
    """The problem, then the modules that its functions import when called, then None."""
    stream = io.BytesIO()
    pickler = _ByValue(stream, handles)
    with _registry:
        try:
            pickler.dump(problem)
            sent: set[str] = set()
            while modules := {k: v for k, v in pickler.imports.items() if k not in sent}:
                sent |= modules.keys()
                pickler.dump(modules)
            pickler.dump(None)
        finally:
            for module in pickler.registered:
                cloudpickle.unregister_pickle_by_value(module)
    return stream.getvalue()


class _ByValue(VariablePickler):
    def __init__(self, stream: io.BytesIO, handles: Mapping[int, Any]) -> None:
        super().__init__(stream)
        self._handles = handles
        self.registered: list[ModuleType] = []
        self.imports: dict[str, ModuleType] = {}

    def reducer_override(self, obj: Any) -> Any:
        if id(obj) in self._handles:
            return getattr, self._handles[id(obj)]
        if lazy.is_lazy(obj):
            return operator.getitem, ([lazy.resolve(obj)], 0)
        if isinstance(obj, _LOCK):
            return _new_lock, ()
        if isinstance(obj, CodeType):
            # cloudpickle drops the file's name, which the message of a failed solve shows.
            return marshal.loads, (marshal.dumps(obj),)
        if isinstance(obj, ModuleType):
            if self._register(sys.modules.get(obj.__name__)):
                lazy.import_submodules(obj)
        elif isinstance(obj, FunctionType | type | _lru_cache_wrapper):
            home = sys.modules.get(obj.__module__)
            if self._register(home) or home is None or obj.__module__ == "__main__":
                if isinstance(obj, FunctionType):
                    lazy.import_globals(obj)
                    self.imports |= {k: v for k, v in late_imports(obj).items() if _is_own(v)}
                elif isinstance(obj, _lru_cache_wrapper):
                    # Pickle would send a cached function by name, even one from a notebook.
                    return _cached, (obj.__wrapped__, obj.cache_parameters())
        recipe = super().reducer_override(obj)
        if isinstance(obj, type) and isinstance(recipe, tuple) and len(recipe) > 2:
            # The class goes without cloudpickle's tracking id. With it, two models on a worker
            # would share the class, and the earlier would get the later's methods and globals.
            build, (*arguments, _, extra), *state = recipe
            return build, (*arguments, None, extra), *state
        return recipe

    def _register(self, module: Any) -> bool:
        if not _is_own(module):
            return False
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)
        return True


def _is_own(module: object) -> bool:
    return is_local(module) and (getattr(module, "__file__", None) or ".py").endswith(".py")


def _new_lock() -> object:
    return threading.Lock()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)


def _unpicklable_globals() -> dict[int, tuple["_ReloadedModule", str]]:
    """By id, the globals of users' modules that cannot be pickled, such as a C library.

    A worker gets its own by running the module's file.
    """
    found = {}
    for module in filter(_is_own, list(sys.modules.values())):
        if module.__name__ in ("__main__", "__mp_main__"):
            continue
        reloaded, members = _ReloadedModule(module), vars(module)
        for name, value in list(members.items()):
            if not name.startswith("__") and id(value) not in found:
                try:
                    _Shallow(value, members).dump(value)
                except Exception:
                    found[id(value)] = reloaded, name
    return found


class _Shallow(cloudpickle.Pickler):
    """Tries one global's own state, without the code and the other globals that it refers to."""

    def __init__(self, value: object, members: Mapping[str, object]) -> None:
        super().__init__(io.BytesIO())
        plain = (dict, list, tuple, set)
        self._others = {id(v) for v in members.values() if not isinstance(v, plain)} - {id(value)}

    def persistent_id(self, obj: object) -> int | None:
        code = isinstance(obj, FunctionType | type | ModuleType | _lru_cache_wrapper | _LOCK)
        return 1 if code or id(obj) in self._others else None


@dataclass(frozen=True)
class _ReloadedModule:
    """Unpickles as the module that results from running its file on the worker."""

    module: ModuleType

    def __reduce__(self) -> tuple[Any, ...]:
        if self.module.__package__:
            return importlib.import_module, (self.module.__name__,)
        return load_file, (self.module.__file__,)
