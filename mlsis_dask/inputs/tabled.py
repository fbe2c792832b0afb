"""Laws whose parameters a study file states, as numbers or as a table over another input."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array
from .intermittent import sometimes

SCIPY = "scipy."


def law_from(family: str, parameters: dict[str, Any]) -> Any:
    """`family` is one of `distributions`, or SciPy's with its prefix. A chance makes it absent."""
    from scipy import stats

    from . import distributions

    given = dict(parameters)
    chance = given.pop("chance", None)
    if family.startswith(SCIPY):
        law = getattr(stats, family.removeprefix(SCIPY))(**given)
    elif "lower" in given:
        law = stats.uniform(given["lower"], given["upper"] - given["lower"])
    else:
        law = getattr(distributions, family)(**given)
    return law if chance is None else sometimes(law, chance)


@dataclass(frozen=True, eq=False)
class TabledLaw:
    """A conditional's function. Parameters are linear between the rows, and constant beyond."""

    family: str
    at: list[float]
    parameters: dict[str, float | list[float]]

    def __call__(self, /, **parent: Array) -> Any:
        (x,) = parent.values()
        return law_from(
            self.family,
            {
                name: np.interp(x, self.at, value) if isinstance(value, list) else value
                for name, value in self.parameters.items()
            },
        )
