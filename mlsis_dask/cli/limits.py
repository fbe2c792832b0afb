"""Signs in a few solves that a limit has the wrong sign or the wrong unit."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array
from ..definition.systems import _System
from ..models.threshold import Threshold

_UNIT_RATIO = 100
"""A wrong prefix makes a factor of 1000, of which a safety margin may hide a tenth."""
_OUT_OF_REACH = 10
"""Standard deviations. A reliability index of 10 means a probability of 1e-23."""
_FAR_MARGIN = 2000
"""Standard deviations of g. A lognormal load with a CoV of 2 reaches about as far at β = 6."""


@dataclass(frozen=True)
class RecordedThreshold(Threshold):
    """Keeps the solver's values, which g alone does not show."""

    values: list[float] = field(default_factory=list)
    limits: list[float] = field(default_factory=list)

    def margin(self, quantity: float, inputs: Mapping[str, Any]) -> float:
        margin = super().margin(quantity, inputs)
        if np.isfinite(margin):
            self.values.append(quantity)
            self.limits.append(inputs[self.limit] if isinstance(self.limit, str) else self.limit)
        return margin


@contextmanager
def recorded_thresholds(function: Any) -> Iterator[list[RecordedThreshold]]:
    """Record what the programs and servers in a level's function compare with their limits."""
    originals = {id(solver): (solver, solver._threshold) for solver in _solvers(function)}.values()
    try:
        for solver, threshold in originals:
            solver._threshold = RecordedThreshold(threshold.limit, threshold.above)
        yield [solver._threshold for solver, _ in originals]
    finally:
        for solver, threshold in originals:
            solver._threshold = threshold


def _solvers(function: Any) -> list[Any]:
    if isinstance(getattr(function, "_threshold", None), Threshold):
        return [function]
    parts = function.parts if isinstance(function, _System) else ()
    return [solver for part in parts for solver in _solvers(part.function)]


def limit_doubts(at_median: float, g: Array, thresholds: list[RecordedThreshold]) -> list[str]:
    """Why the limit can hardly be meant. `g` holds the finite values at the random points."""
    if len(g) > 1 and len(set(g)) == 1:
        return ["gave the same value at every point. Do the inputs reach the solver?"]
    if doubts := [doubt for threshold in thresholds if (doubt := _misplaced(threshold))]:
        return doubts
    advice = "Failure is g <= 0: check the sign, the threshold and the units."
    # With many inputs the median point is far from typical, and may fail though failure is rare.
    if at_median <= 0 and (g <= 0).any():
        return [f"fails where every input is at its median. {advice}"]
    if 2 * (failing := int((g <= 0).sum())) > len(g):
        return [f"fails at {failing} of {len(g)} random points. {advice}"]
    if len(g) > 2 and g.mean() > _FAR_MARGIN * g.std(ddof=1):
        return [
            f"hardly varies: g lies {g.mean() / g.std(ddof=1):.2g} standard deviations above "
            f"failure. {advice}"
        ]
    return []


def _misplaced(threshold: RecordedThreshold) -> str | None:
    values, limits = np.array(threshold.values, float), np.array(threshold.limits, float)
    if len(set(values)) < 3 or not (limit := np.median(limits)):
        return None
    key, other = "fails_above", "fails_below"
    if not threshold.above:
        key, other = other, key
    stated = f"{threshold.limit} (about {limit:.4g})" if threshold.names else f"{limit:.4g}"
    facts = f"gave values from {values.min():.4g} to {values.max():.4g}, but {key} is {stated}."
    if (values * limit < 0).all():
        # A temperature of -10 ± 3 may well fail above 2, but a deflection of -10 ± 3 not above 20.
        mirrored = abs(limit) >= np.median(abs(values)) and threshold.above == (limit > 0)
        if mirrored or _distance(values - limits) > _OUT_OF_REACH:
            right = other if threshold.above == (limit > 0) else key
            return f"{facts} They have the opposite sign: is {right} = {-limit:.4g} meant?"
    sizes = abs(values)
    if abs(limit) > _UNIT_RATIO * sizes.max() or sizes.min() > _UNIT_RATIO * abs(limit):
        # A fatigue life may span orders of magnitude, so values of one sign are judged by ratios.
        one_sign = (values * limits > 0).all()
        if _distance(np.log(values / limits) if one_sign else values - limits) > _OUT_OF_REACH:
            return f"{facts} That is orders of magnitude away: are both in the same unit?"
    return None


def _distance(margins: Array) -> float:
    """How many standard deviations the margins lie from zero."""
    with np.errstate(all="ignore"):
        return float(abs(margins.mean()) / margins.std(ddof=1))
