"""Objects that users name as ``file.py:name``."""

from collections.abc import Callable
from types import ModuleType
from typing import Any

from ..checks import suggestion
from ..errors import InputError


def python_object(module: ModuleType, name: str, kind: str, fits: Callable[[object], bool]) -> Any:
    found, file = vars(module), module.__file__
    if name in found and fits(found[name]):
        return found[name]
    if name in found:
        raise InputError(f"{name} in {file} must be a {kind}, not a {type(found[name]).__name__}")
    others = [key for key, value in found.items() if fits(value) and not key.startswith("_")]
    advice = suggestion(name, others) if others else f"It has no {kind} at all."
    raise InputError(f"{file} has nothing named {name!r}. {advice}")
