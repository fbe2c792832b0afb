"""A method from its name and settings, as the command line and study files state them."""

from collections.abc import Callable, Mapping
from dataclasses import fields
from typing import Any

import mlsis_dask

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
    "form": "FORM",
    "sorm": "SORM",
}


def method_name(text: str) -> str:
    """The name of the method that `text` spells, in any letter case."""
    letters = "".join(filter(str.isalnum, text.lower()))
    for name, class_name in _CLASSES.items():
        if letters == class_name.lower():
            return name
    raise InputError(f"unknown method {text!r}. {suggestion(text, _CLASSES)}")


def _settings_of(name: str) -> list[str]:
    return [field.name for field in fields(getattr(mlsis_dask, _CLASSES[name]))]


def build_method(name: str, settings: Mapping[str, Any], spell: Callable[[str], str]) -> Method:
    """`spell` writes a setting the way the user does, for the messages."""
    known = _settings_of(name)
    for key in sorted(settings.keys() - known):
        owners = [other for other in _CLASSES if key in _settings_of(other)]
        raise InputError(
            f"{spell(key)} is not a setting of the method {name}, which takes "
            f"{', '.join(map(spell, known)) or 'none'}. It belongs to {', '.join(owners)}."
        )
    return getattr(mlsis_dask, _CLASSES[name])(**settings)
