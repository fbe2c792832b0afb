"""A method from its name and settings, as the command line and study files state them."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from importlib import import_module
from typing import Any

from ..checks import suggestion
from ..errors import InputError
from ..estimators.interface import Method

_CLASSES = {
    "auto": "Auto",
    "mlsis": "MLSIS",
    "sis": "SIS",
    "mlsus": "MLSuS",
    "sus": "SuS",
    "monte-carlo": "MonteCarlo",
}


def method_name(text: str) -> str:
    """The name of the method that `text` spells, in any letter case."""
    letters = "".join(filter(str.isalnum, text.lower()))
    for name, class_name in _CLASSES.items():
        if letters == class_name.lower():
            return name
    raise InputError(f"unknown method {text!r}. {suggestion(text, _CLASSES)}")


def method_class(name: str) -> Any:
    return getattr(import_module("mlsis_dask"), _CLASSES[name])


def settings_of(name: str) -> list[str]:
    return [field.name for field in fields(method_class(name))]


def build_method(name: str, settings: Mapping[str, Any], spell: Callable[[str], str]) -> Method:
    """`spell` writes a setting the way the user does, for the messages."""
    known = settings_of(name)
    for key in settings:
        if key in known:
            continue
        owners = [other for other in _CLASSES if key in settings_of(other)]
        raise InputError(
            f"{spell(key)} is not a setting of the method {name}, which takes "
            f"{', '.join(map(spell, known))}. It belongs to {', '.join(owners)}."
        )
    return method_class(name)(**settings)
