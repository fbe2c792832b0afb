"""The values that a solver is given once and for all. A `version` never stands for these."""

from functools import partial
from typing import Any


def parameters_of(solver: Any) -> dict[str, object]:
    """The arguments of a partial, or what an object's ``__mlsis_parameters__()`` returns."""
    if isinstance(solver, partial):
        positional = {str(position): value for position, value in enumerate(solver.args)}
        return parameters_of(solver.func) | positional | solver.keywords
    owner = getattr(solver, "__self__", solver)
    if hasattr(type(owner), "__mlsis_parameters__"):
        return dict(owner.__mlsis_parameters__())
    return {}
