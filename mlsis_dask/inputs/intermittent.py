"""An input that is often absent, such as an accidental load: a law with an extra step at 0."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import log_ndtr, ndtri_exp

from .. import checks
from ..arrays import Array
from ..errors import InputError
from .marginals import Marginal


@dataclass(frozen=True, eq=False)
class Sometimes:
    """What `sometimes` returns."""

    distribution: Any
    chance: Any


def sometimes(distribution: Any, chance: ArrayLike) -> Sometimes:
    """An input that follows `distribution` with this `chance`, and is 0 otherwise.

    Args:
        distribution: A SciPy distribution, or a number for a load of known size.
        chance: From 0 to 1. Inside a `conditional` it may be an array.
    """
    if isinstance(chance, np.ndarray) and chance.ndim:
        return Sometimes(distribution, chance)
    checked = checks.number("sometimes: chance", chance)
    if not 0 <= checked <= 1:
        raise InputError(
            f"sometimes: chance must be from 0 to 1, not {checked:g}. Write 20% as 0.2."
        )
    return Sometimes(distribution, checked)


@dataclass(frozen=True, eq=False)
class Intermittent:
    """Negative values lie below the step at 0 and positive ones above, so x still rises with u."""

    present: Marginal
    chance: Any

    def physical(self, u: Array) -> Array:
        x = np.zeros_like(u)
        for side in (-1, 1):
            with np.errstate(divide="ignore"):
                log_tail = log_ndtr(-side * u) - np.log(self.chance)
            own = self.present.physical(-side * ndtri_exp(np.minimum(log_tail, -1e-300)))
            x = np.where((log_tail < 0) & (side * own > 0), own, x)
        return x

    def __mlsis_identity__(self) -> object:
        return self.present, self.chance
