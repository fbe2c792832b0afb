"""Fit each family to a set of measurements, and rank the fits by Akaike's criterion (AIC)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np

from ... import checks
from ...arrays import Array
from ...errors import InputError
from .families import FAMILIES, USUAL, Family, Parameters, Unfit

_FEWEST = 5
"""With fewer values, the spread is not known to within a factor of three."""
_PLAUSIBLE = 6.0
"""A fit whose AIC is this far above the best one's has a twentieth of its likelihood."""


@dataclass(frozen=True)
class Fit:
    name: str
    parameters: Parameters
    log_likelihood: float
    anderson_darling: float

    @property
    def family(self) -> Family:
        return FAMILIES[self.name]

    @property
    def aic(self) -> float:
        return 2 * (len(self.parameters) - self.log_likelihood)


@dataclass(frozen=True)
class Measurements:
    """What is kept of the values: enough to say how far their fits can be trusted."""

    count: int
    least: float
    greatest: float
    fits: tuple[Fit, ...]
    """The best one first."""
    unfit: tuple[tuple[str, str], ...]
    """The families that cannot hold the values, each with the reason."""

    @property
    def plausible(self) -> tuple[Fit, ...]:
        """The fits that the values cannot tell from the best one."""
        return tuple(fit for fit in self.fits if fit.aic - self.fits[0].aic < _PLAUSIBLE)


def fit_all(values: object, families: object) -> Measurements:
    ordered = np.sort(_checked_values(values))
    fits, unfit = [], []
    for name in USUAL if families is None else _checked_families(families):
        try:
            fits.append(_fit(name, ordered))
        except Unfit as reason:
            if families is not None:
                raise InputError(
                    f"the {name} family cannot be fitted: {reason}. Leave it out of families."
                ) from None
            unfit.append((name, str(reason)))
    fits.sort(key=lambda fit: (fit.aic, fit.name))
    least, greatest = float(ordered[0]), float(ordered[-1])
    return Measurements(len(ordered), least, greatest, tuple(fits), tuple(unfit))


def measured_among(inputs: Mapping[str, Any]) -> dict[str, Measurements]:
    """The measurements behind each input that is fitted, also if it is only sometimes there."""
    laws = {name: getattr(given, "distribution", given) for name, given in inputs.items()}
    found = {name: getattr(law, "_measurements", None) for name, law in laws.items()}
    return {name: one for name, one in found.items() if isinstance(one, Measurements)}


def _fit(name: str, ordered: Array) -> Fit:
    family, count = FAMILIES[name], len(ordered)
    first, second = family.fit(ordered)
    parameters = float(first), float(second)
    below, above = family.log_tails(parameters, ordered)
    distance = -count - np.sum((2 * np.arange(count) + 1) * (below + above[::-1])) / count
    log_likelihood = math.fsum(family.logpdf(parameters, ordered).tolist())
    return Fit(name, parameters, log_likelihood, float(distance))


def _checked_values(given: Any) -> Array:
    values = _as_column(given)
    for index in np.flatnonzero(~np.isfinite(values))[:1]:
        raise InputError(
            f"values must be finite, but the one at index {index} is "
            f"{'NaN or missing' if np.isnan(values[index]) else values[index]} "
            f"({np.sum(~np.isfinite(values))} of {len(values)} are not finite). Correct them, or "
            "leave them out if they are missing for a reason that is unrelated to their size."
        )
    if len(values) < _FEWEST:
        raise InputError(f"too few values: a fit needs at least {_FEWEST}, not {len(values)}")
    size = abs(values).max()
    if size and not 1e-100 < size < 1e100:
        raise InputError(f"values of the size {size:g} cannot be fitted. Choose another unit.")
    if np.ptp(values) <= 1e-13 * size:
        raise InputError(
            f"all {len(values)} values are equal to {values[0]:g}, so they show no scatter to "
            "fit. For a constant, give that number as the input."
        )
    return values


def _as_column(given: Any) -> Array:
    if isinstance(given, np.ma.MaskedArray):
        given = np.array(given.tolist(), dtype=object)  # With None for what is masked.
    if not hasattr(given, "__array__"):
        if isinstance(given, str | bytes | dict | set) or not isinstance(given, Iterable):
            raise InputError(f"values must be a list or an array of numbers, not {given!r:.80}")
        given = np.fromiter(given, dtype=object)
    values = np.asarray(given)
    if values.size != max(values.shape, default=1) and values.size:
        raise InputError(
            f"values must be one column of numbers, but they have the shape {values.shape}. "
            "Choose a column, or flatten them if all are of one quantity."
        )
    values = values.ravel()
    if values.dtype.kind in "iuf":
        return values.astype(float)
    for index, value in enumerate(values):
        if value is not None and (
            isinstance(value, bool | np.timedelta64) or not isinstance(value, Real)
        ):
            raise InputError(
                f"values must be numbers, but the one at index {index} is {value!r:.80}"
            )
    return np.array([math.nan if value is None else float(value) for value in values])


def _checked_families(given: Any) -> list[str]:
    """Our names for the families, which may also be given by SciPy's name or as functions."""
    listed = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    if not listed:
        raise InputError(f"families is empty. Choose from: {', '.join(FAMILIES)}.")
    ours = {family.scipy_name: name for name, family in FAMILIES.items()}
    names = []
    for entry in listed:
        word = getattr(entry, "name", None) or getattr(entry, "__name__", entry)
        if isinstance(word, str):
            word = word.strip().lower().replace("é", "e")
            word = ours.get(word.removeprefix("scipy.").removeprefix("stats."), word)
        names.append(checks.choice("family", word, FAMILIES))
    return list(dict.fromkeys(names))
