"""Signs in a few solves that a limit has the wrong sign or the wrong unit."""

import numpy as np

from ..arrays import Array
from ..definition.limits import Bound

_UNIT_RATIO = 100
"""A wrong prefix makes a factor of 1000, of which a safety margin may hide a tenth."""
_OUT_OF_REACH = 10
"""Standard deviations. A reliability index of 10 means a probability of 1e-23."""
_FAR_MARGIN = 2000
"""Standard deviations of g. A lognormal load with a CoV of 2 reaches about as far at β = 6."""
_NOISE = 1e-9
"""Relative to a vector's largest entry, what a solver writes for 0 stays well below this."""


def margin_doubts(at_median: float, g: Array) -> list[str]:
    """Why a margin can hardly be meant. `g` holds its finite values at the random points."""
    if len(g) > 1 and len(set(g)) == 1:
        return ["gave the same value at every point, so no method can tell where failure lies."]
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


def bound_doubt(bound: Bound, output: Array, threshold: Array, prefix: str) -> str | None:
    """Why a threshold does not suit the output. Both are (N, K).

    `prefix` makes the user's own word of "above" and "below".
    """
    values, limits = _deciding_entries(bound, output, threshold)
    if len(set(values)) < 3 or not (limit := np.median(limits)):
        return None
    key, other = f"{prefix}above", f"{prefix}below"
    if not bound.above:
        key, other = other, key
    stated = (
        f"{bound.limit} (about {limit:.4g})" if isinstance(bound.limit, str) else f"{limit:.4g}"
    )
    of = "" if prefix else f" of {bound.output!r}"
    facts = f"gave values{of} from {values.min():.4g} to {values.max():.4g}, but {key} is {stated}."
    if (values * limit < 0).all():
        # A temperature of -10 ± 3 may well fail above 2, but a deflection of -10 ± 3 not above 20.
        mirrored = abs(limit) >= np.median(abs(values)) and bound.above == (limit > 0)
        if mirrored or _distance(values - limits) > _OUT_OF_REACH:
            right = other if bound.above == (limit > 0) else key
            return f"{facts} They have the opposite sign: is {right} = {-limit:.4g} meant?"
    sizes = abs(values)
    if abs(limit) > _UNIT_RATIO * sizes.max() or sizes.min() > _UNIT_RATIO * abs(limit):
        # A fatigue life may span orders of magnitude, so values of one sign are judged by ratios.
        one_sign = (values * limits > 0).all()
        if _distance(np.log(values / limits) if one_sign else values - limits) > _OUT_OF_REACH:
            return f"{facts} That is orders of magnitude away: are both in the same unit?"
    return None


def _deciding_entries(bound: Bound, output: Array, threshold: Array) -> tuple[Array, Array]:
    """At each point, the entry that is nearest to failure, and its threshold."""
    output = abs(output) if bound.magnitude else output
    entries = (threshold - output if bound.above else output - threshold).argmin(axis=1)
    # Where all have the wrong sign, the nearest is a support's 0, and the largest was meant.
    if (output * threshold <= _NOISE * abs(output * threshold).max(initial=0)).all():
        entries = abs(output).argmax(axis=1)
    rows = np.arange(len(output))
    return output[rows, entries], threshold[rows, entries]


def _distance(margins: Array) -> float:
    """How many standard deviations the margins lie from zero."""
    with np.errstate(all="ignore"):
        return float(abs(margins.mean()) / margins.std(ddof=1))
