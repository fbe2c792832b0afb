"""A problem as bytes that a worker can load without having the user's files."""

import hashlib
import io
import pickle
import sys
import threading
from collections.abc import Callable
from dataclasses import dataclass
from functools import _lru_cache_wrapper, lru_cache
from pathlib import Path
from types import FunctionType, ModuleType
from typing import TYPE_CHECKING, Any

import cloudpickle

from ..errors import ClusterError, InputError
from .loading import is_local, is_local_path, late_imports

if TYPE_CHECKING:
    from ..problem.problem import Problem

_registry = threading.Lock()
"""Guards cloudpickle's process-wide list of modules to send by value."""


@dataclass(frozen=True)
class Shipment:
    token: str
    data: bytes
    folders: tuple[str, ...]
    """Where the user's modules lie, for what cannot travel, such as compiled extensions."""


def pack(problem: "Problem") -> Shipment:
    """The user's own modules go by value if they can, and by name if not."""
    try:
        data = _dumps(problem)
    except Exception as error:
        try:
            data = cloudpickle.dumps(problem) + pickle.dumps(None)
        except Exception:
            raise InputError(
                f"the model cannot be sent to the workers: {error}. Make such objects (open files, "
                "connections, handles) inside the function, or run without a cluster."
            ) from error
    folders = tuple(str(Path(entry).resolve()) for entry in sys.path if is_local_path(entry or "."))
    return Shipment(hashlib.sha256(data).hexdigest(), data, folders)


def unpack(shipment: Shipment) -> "Problem":
    sys.path.extend(folder for folder in shipment.folders if folder not in sys.path)
    reader = pickle.Unpickler(io.BytesIO(shipment.data))
    try:
        problem = reader.load()
        while modules := reader.load():
            sys.modules.update(modules)
    except Exception as error:
        raise ClusterError(
            f"a worker cannot load the model: {type(error).__name__}: {error}. Workers need the "
            "same Python version and installed packages as this process."
        ) from error
    return problem


def _dumps(problem: "Problem") -> bytes:
    stream = io.BytesIO()
    pickler = _ByValue(stream)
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


class _ByValue(cloudpickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.registered: list[ModuleType] = []
        self.imports: dict[str, ModuleType] = {}

    def reducer_override(self, obj: Any) -> Any:
        if isinstance(obj, ModuleType):
            self._register(sys.modules.get(obj.__name__))
        elif isinstance(obj, FunctionType | type | _lru_cache_wrapper):
            own = self._register(sys.modules.get(obj.__module__)) or obj.__module__ == "__main__"
            if isinstance(obj, FunctionType) and (own or obj.__module__ not in sys.modules):
                self.imports |= {k: v for k, v in late_imports(obj).items() if _is_source(v)}
            # These pickle by name, even from a notebook.
            if isinstance(obj, _lru_cache_wrapper) and own:
                return _cached, (obj.__wrapped__, obj.cache_parameters())
        elif isinstance(obj, _LOCK):
            return _new_lock, ()
        return super().reducer_override(obj)

    def _register(self, module: ModuleType | None) -> bool:
        if module is None or not is_local(module) or not _is_source(module):
            return False
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registered.append(module)
        return True


_LOCK = type(threading.Lock())


def _is_source(module: ModuleType) -> bool:
    return (getattr(module, "__file__", None) or ".py").endswith(".py")


def _new_lock() -> object:
    return threading.Lock()


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return lru_cache(**parameters)(function)
