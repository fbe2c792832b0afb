"""The TARGET of a command: a built-in problem, ``model.py:problem`` or a study file."""

from pathlib import Path

from .. import problems
from ..checks import suggestion
from ..definition.problem import Problem
from ..errors import InputError
from ..usercode.loading import load_file
from .invocation import Invocation
from .study_file.functions import python_object

_BUILT_IN = ("diffusion-1d", "flow-cell-2d")


def open_target(target: str) -> Invocation:
    if (name := target.lower().replace("_", "-")) in _BUILT_IN:
        return Invocation(getattr(problems, name.replace("-", "_"))())
    if name.endswith(".toml"):
        from .study_file.reading import read_study

        return read_study(Path(target))
    file, _, name = (f"{target}:problem" if target.endswith(".py") else target).rpartition(":")
    if file.endswith(".py"):
        module = load_file(file)
        return Invocation(python_object(module, name, "Problem", lambda x: isinstance(x, Problem)))
    forms = [*_BUILT_IN, "model.py:problem", "study.toml"]
    raise InputError(f"unknown target {target!r}. {suggestion(target, forms)}")
