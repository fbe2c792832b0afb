"""A method from its name and settings, as the command line and study files state them."""

from collections.abc import Callable, Mapping
from dataclasses import MISSING, Field, fields
from importlib import import_module
from typing import Any

from ..checks import suggestion
from ..errors import InputError
from ..estimators.seam import Method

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


def settings_of(name: str) -> dict[str, Field[Any]]:
    return {field.name: field for field in fields(method_class(name)) if field.init}


def build_method(name: str, settings: Mapping[str, Any], spell: Callable[[str], str]) -> Method:
    """`spell` writes a setting the way the user does, for the messages."""
    known = settings_of(name)
    for key in settings:
        if key in known:
            continue
        owners = [other for other in _CLASSES if key in settings_of(other)]
        own = [spell(setting) for setting in known]
        advice = (
            f"It belongs to {', '.join(owners)}; {name} takes {', '.join(own)}."
            if owners
            else suggestion(spell(key), own)
        )
        raise InputError(f"{spell(key)} is not a setting of the method {name}. {advice}")
    for key, field in known.items():
        if key not in settings and field.default is MISSING:
            raise InputError(f"the method {name} needs {spell(key)}")
    return method_class(name)(**settings)
