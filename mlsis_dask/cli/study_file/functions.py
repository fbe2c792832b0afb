"""Python objects that a study or a command names as ``file.py:name``."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from ...checks import suggestion
from ...errors import InputError
from .keys import path_in


@dataclass(frozen=True)
class StudyScope:
    folder: Path
    inputs: Collection[str]
    load: Callable[[Path], ModuleType]
    """Runs each Python file once, however many levels and limits name it."""

    def check_parameters(self, parameters: Collection[str]) -> None:
        for name in filter(self.inputs.__contains__, parameters):
            raise InputError(f"{name} is both an input and a parameter: rename or remove one")


def read_function(
    reference: str, given: Mapping[str, Any], scope: StudyScope
) -> Callable[..., Any]:
    file, colon, name = reference.rpartition(":")
    if not (colon and file.endswith(".py")):
        raise InputError(f'python must be like "model.py:function", not {reference!r}')
    module = scope.load(path_in(scope.folder, "python", file))
    function = python_object(module, name, "function", callable)
    parameters = given.get("parameters")
    if not parameters:
        return function
    scope.check_parameters(parameters)
    try:
        signature = inspect.signature(function, follow_wrapped=False)
        signature.bind_partial(**parameters)
    except TypeError as error:
        unknown = next((key for key in parameters if key not in signature.parameters), "")
        advice = suggestion(unknown, signature.parameters)
        raise InputError(f"the parameters do not fit {name}: {error}. {advice}") from None
    except ValueError:
        pass  # A compiled function need not show its arguments.
    return partial(function, **parameters)


def python_object(module: ModuleType, name: str, kind: str, fits: Callable[[object], bool]) -> Any:
    found, file = vars(module), module.__file__
    if name in found and fits(found[name]):
        return found[name]
    if name in found:
        raise InputError(f"{name} in {file} must be a {kind}, not a {type(found[name]).__name__}")
    others = [key for key, value in found.items() if fits(value) and not key.startswith("_")]
    advice = suggestion(name, others) if others else f"It has no {kind} at all."
    raise InputError(f"{file} has nothing named {name!r}. {advice}")
