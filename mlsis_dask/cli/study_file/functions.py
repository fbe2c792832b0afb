"""Python functions that a study names as ``file.py:name``."""

import inspect
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from types import ModuleType
from typing import Any

from ...checks import suggestion
from ...errors import InputError
from ..references import python_object
from .keys import path_in


@dataclass(frozen=True)
class StudyScope:
    folder: Path
    inputs: Collection[str]
    load: Callable[[Path], ModuleType]
    """Runs each Python file once, however many levels and limits name it."""

    def check_parameters(self, parameters: Collection[str]) -> None:
        for name in parameters:
            if name in self.inputs:
                raise InputError(f"{name} is both an input and a parameter: rename or remove one")


def read_function(
    reference: str, given: Mapping[str, Any], context: StudyScope
) -> Callable[..., Any]:
    file, colon, name = reference.rpartition(":")
    if not (colon and file.endswith(".py")):
        raise InputError(f'python must be like "model.py:function", not {reference!r}')
    module = context.load(path_in(context.folder, "python", file))
    function = python_object(module, name, "function", callable)
    parameters = given.get("parameters")
    if not parameters:
        return function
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
