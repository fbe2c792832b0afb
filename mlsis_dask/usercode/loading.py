"""Users' own Python files: loading one by its path, and telling them from installed code."""

import hashlib
import importlib
import importlib.util
import os
import site
import sys
import sysconfig
import traceback
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from types import FunctionType, ModuleType

from ..errors import InputError
from ..text import read_text
from .bytecode import instructions

_PACKAGE = Path(__file__).resolve().parents[1]
_last_load: tuple[Path, set[str]] | None = None
"""The folder that `load_file` last ran a file in, and the modules that were there before it."""


def load_file(path: str | os.PathLike[str]) -> ModuleType:
    """Run a file afresh as a module. It can import the files beside it, now and during solves."""
    file = Path(path).resolve()
    source = read_text(path)
    _forget_last_load(file.parent)
    with suppress(ValueError):
        sys.path.remove(str(file.parent))
    sys.path.insert(0, str(file.parent))
    importlib.invalidate_caches()
    module = ModuleType(_module_name(file))
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    try:
        with no_bytecode():
            exec(compile(source, file, "exec", dont_inherit=True), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(_explain(path, error)) from error
    return module


@contextmanager
def no_bytecode() -> Iterator[None]:
    """Write no .pyc files: Python would reuse one after an edit of equal size within a second."""
    writes, sys.dont_write_bytecode = sys.dont_write_bytecode, True
    try:
        yield
    finally:
        sys.dont_write_bytecode = writes


def _forget_last_load(folder: Path) -> None:
    """Two folders may each have their own `mesh.py`, and a file may have changed since."""
    global _last_load
    if _last_load:
        last, before = _last_load
        # A namespace package finds its path through its parent, so all are found before any goes.
        new = {name: sys.modules[name] for name in sys.modules.keys() - before}
        origins = {name: _origin(module) for name, module in new.items() if is_local(module)}
        for name, origin in origins.items():
            if Path(origin).resolve().is_relative_to(last):
                del sys.modules[name]
    _last_load = folder, set(sys.modules)


def _module_name(file: Path) -> str:
    """The file's own name, unless that would hide another module."""
    if file.stem.isidentifier() and file.stem not in sys.modules.keys() | sys.stdlib_module_names:
        return file.stem
    return "_mlsis_" + hashlib.sha256(os.fsencode(file)).hexdigest()[:12]


def _explain(path: object, error: BaseException) -> str:
    if isinstance(error, SyntaxError):
        return f"{error.filename or path}, line {error.lineno}: {error.msg}"
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if is_local_path(frame.filename)]
    place = f"{own[-1].filename}, line {own[-1].lineno}" if own else path
    kind = "" if isinstance(error, InputError) else f"{type(error).__name__}: "
    return f"{place}: {kind}{error}"


def is_local(module: object) -> bool:
    """Whether a module comes from the user's own files rather than from an installed package."""
    return isinstance(module, ModuleType) and is_local_path(_origin(module))


def _origin(module: ModuleType) -> str:
    with suppress(Exception):
        # An ordinary attribute access would make a lazy module load itself.
        names = object.__getattribute__(module, "__dict__")
        return str(names.get("__file__") or next(iter(names["__path__"])))
    return ""


@cache
def is_local_path(origin: str) -> bool:
    if not origin or origin.startswith("<"):
        return False
    if "site-packages" in origin or "dist-packages" in origin:
        return False
    path = Path(origin).resolve()
    return not any(path.is_relative_to(root) for root in _installed_roots())


@cache
def _installed_roots() -> list[Path]:
    roots = [sysconfig.get_path(kind) for kind in ("stdlib", "platstdlib", "purelib", "platlib")]
    return [_PACKAGE, *(Path(root).resolve() for root in roots + site.getsitepackages())]


def late_imports(function: FunctionType) -> dict[str, ModuleType]:
    """The user's modules that a function imports only when it is called, imported now."""
    found: dict[str, ModuleType] = {}
    steps = [step for step in instructions(function.__code__) if step.opname != "EXTENDED_ARG"]
    for dots, members, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname != "IMPORT_NAME":
            continue
        # An import that fails here may be one that the function never reaches.
        with suppress(Exception), no_bytecode():
            package = function.__globals__.get("__package__")
            name = importlib.util.resolve_name("." * dots.argval + step.argval, package)
            if not _is_local_package(name.partition(".")[0]):
                continue
            __import__(name, fromlist=members.argval or ())
            while name:
                found[name] = sys.modules[name]
                name = name.rpartition(".")[0]
    return found


def _is_local_package(name: str) -> bool:
    if name in sys.modules:
        return is_local(sys.modules[name])
    spec = importlib.util.find_spec(name)
    if spec is None:
        return False
    folders = spec.submodule_search_locations or [""]
    return is_local_path(spec.origin if spec.has_location and spec.origin else next(iter(folders)))
