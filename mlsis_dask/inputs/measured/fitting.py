"""Fit each family to a set of measurements, and rank the fits by Akaike's criterion (AIC)."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from ... import checks
from ...arrays import Array
from ...errors import InputError
from ..words import listed
from .doubts import doubt_about
from .families import FAMILIES, USUAL, Parameters
from .likelihood import Fit, allowed_with_bounds, plausible_among, ranked_fits
from .sample import Sample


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
    censored: Sample | None = field(default=None, compare=False)
    """All values, if some are known only by bounds. Otherwise their count says enough."""
    missing: int = field(default=0, compare=False)
    """How many more were left out as missing."""
    source: str | None = field(default=None, compare=False)
    """Where the values were read, in words."""
    doubt: str | None = field(default=None, compare=False)
    """Why the best fit is not to be trusted, and what to do about it."""

    @property
    def plausible(self) -> tuple[Fit, ...]:
        return plausible_among(self.fits)

    @property
    def bounds(self) -> int:
        """How many of the values are known only by bounds."""
        return 0 if self.censored is None else int((~self.censored.exact).sum())

    def allowed(self, fit: Fit, first: Array, second: Array) -> Parameters:
        """The parameters at these probabilities of the spread's and the location's confidence."""
        if self.censored is None:
            return fit.family.allowed(fit.parameters, self.count, first, second)
        return allowed_with_bounds(fit, self.censored, first, second)

    @property
    def span(self) -> str:
        low, high = self.least, self.greatest
        digits = 6 + max(0, round(math.log10(max(abs(low), abs(high)) / (high - low))))
        return f"{self.count:,} values from {low:.{digits}g} to {high:.{digits}g}"

    def __str__(self) -> str:
        """What was read."""
        text = self.span
        if self.source:
            text += f" in {self.source}"
        if self.bounds:
            text += f", {self.bounds:,} of them known only by bounds"
        if self.missing:
            text += f"; {self.missing:,} more left out as missing"
        return text


def fit_all(
    sample: Sample, families: object, missing: int, source: str | None = None
) -> Measurements:
    sample.check()
    names = USUAL if families is None else _checked_families(families)
    fits, unfit = ranked_fits(names, sample)
    if unfit and (families is not None or not fits):
        name, reason = unfit[0]
        raise InputError(f"the {name} family cannot be fitted: {reason}. Leave it out of families.")
    least, greatest = sample.extent
    censored = None if sample.exact.all() else sample
    doubt = doubt_about(sample, fits, names)
    return Measurements(len(sample), least, greatest, fits, unfit, censored, missing, source, doubt)


def measured_among(inputs: Mapping[str, Any]) -> dict[str, Measurements]:
    """The measurements behind each input that is fitted, also if it is only sometimes there."""
    laws = {name: getattr(given, "distribution", given) for name, given in inputs.items()}
    found = {name: getattr(law, "_measurements", None) for name, law in laws.items()}
    return {name: one for name, one in found.items() if isinstance(one, Measurements)}


def fit_warnings(measured: Mapping[str, Measurements]) -> tuple[str, ...]:
    """A warning for each poor fit. Inputs that were fitted to the same values share one."""
    sharing: dict[Measurements, list[str]] = {}
    for name, one in measured.items():
        if one.doubt:
            sharing.setdefault(one, []).append(name)
    return tuple(
        f"The law of {listed(names)} fits its measurements poorly, so the failure probability may "
        f"be far off. {one.doubt}"
        for one, names in sharing.items()
    )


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
