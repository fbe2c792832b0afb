"""Python 3.15's lazy imports, which leave a placeholder in a module until its first use.

A fingerprint or a pickle reads a module's dict, and so meets the placeholder instead of the code.
On older versions of Python these functions find nothing to do.
"""

import sys
import types
from contextlib import suppress
from types import FunctionType, ModuleType
from typing import Any, NoReturn

from .bytecode import instructions
from .loading import no_bytecode

_PLACEHOLDER = getattr(types, "LazyImportType", None)


def is_lazy(thing: object) -> bool:
    return type(thing) is _PLACEHOLDER


def resolve(placeholder: Any) -> object:
    """What a lazy import names, imported now."""
    try:
        with no_bytecode():
            return placeholder.resolve()
    except Exception as error:
        # The model may never reach this import, as with a plotting library that is not installed.
        return FailedImport(f"{placeholder!r} failed: {type(error).__name__}: {error}")


def import_globals(function: FunctionType) -> None:
    """Carry out the lazy imports that a function reads, as calling it would."""
    if _PLACEHOLDER is None:
        return
    namespace = function.__globals__
    reads = [step for step in instructions(function.__code__) if "GLOBAL" in step.opname]
    for name in {step.argval for step in reads}:
        value = namespace.get(name)
        if is_lazy(value) and not isinstance(value := resolve(value), FailedImport):
            namespace[name] = value
        if isinstance(value, ModuleType):
            import_submodules(value)


def import_submodules(package: ModuleType) -> None:
    """Import what `lazy import package.module` has put off."""
    prefix = f"{package.__name__}."
    waiting = [name for name in list(getattr(sys, "lazy_modules", ())) if name.startswith(prefix)]
    for name in waiting:
        with suppress(Exception), no_bytecode():
            member = package
            for part in name.removeprefix(prefix).split("."):
                member = getattr(member, part)


class FailedImport:
    """Stands for a lazy import that fails, and raises its error only when it is used."""

    def __init__(self, message: str) -> None:
        self._message = message

    def __mlsis_identity__(self) -> object:
        return None  # The message may hold paths.

    def __call__(self, *arguments: object, **options: object) -> NoReturn:
        raise ImportError(self._message)

    def __getattr__(self, name: str) -> NoReturn:
        if name.startswith("_"):
            raise AttributeError(name)  # Pickle asks for optional methods.
        self()
