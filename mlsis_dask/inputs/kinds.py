"""From whatever a user gives as a random scalar input to its law."""

import warnings
from numbers import Real
from typing import Any

import numpy as np

from .. import checks
from ..errors import InputError
from ..notices import told_if_slow
from .discrete import Counts, Steps, discrete_law, is_discrete
from .intermittent import Intermittent, Sometimes
from .marginals import Marginal, marginal


def scalar_law(name: str, given: Any) -> Marginal:
    if isinstance(given, Sometimes):
        return _intermittent(name, given)
    notice = (
        f"Still setting up the law of input {name!r}, whose quantiles are slow to compute. A law "
        "that has formulas for its distribution function and its quantiles is much quicker, in "
        "the run too."
    )
    # SciPy warns freely about the far values at which it is probed here.
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"), told_if_slow(notice):
        if not is_discrete(given):
            return marginal(name, given)
        try:
            return discrete_law(name, given)
        except TypeError:
            raise InputError(f"input {name!r} has parameters that are not numbers") from None


def _intermittent(name: str, given: Sometimes) -> Intermittent:
    present = given.distribution
    if np.ndim(given.chance):
        raise InputError(f"input {name!r} has an array as its chance, but needs one number")
    if hasattr(present, "parents_among"):
        raise InputError(
            f"input {name!r} has a conditional inside sometimes. Turn it round: let the "
            "conditional's function return sometimes(...)."
        )
    if hasattr(present, "modes_on"):
        raise InputError(
            f"input {name!r} has a random field inside sometimes. Multiply the field in the model "
            "by an input of its own, sometimes(1, chance)."
        )
    if isinstance(present, Real):
        size = checks.number(f"the size of input {name!r}", present)
        return Intermittent(Steps(np.array([size]), np.empty(0)), given.chance)
    return Intermittent(scalar_law(name, present), given.chance)


def has_steps(law: Marginal) -> bool:
    """Whether single values have a probability above 0."""
    return isinstance(law, Steps | Counts | Intermittent)


def is_whole(law: Marginal) -> bool:
    """Whether all values are whole numbers."""
    if isinstance(law, Intermittent):
        return is_whole(law.present)
    return isinstance(law, Steps | Counts) and law.whole
