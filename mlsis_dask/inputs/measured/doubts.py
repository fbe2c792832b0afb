"""Whether the best fit is poor, and why.

AIC only ranks the families, so one of them wins however badly all fit. The Anderson-Darling
distance shows a misfit in the bulk of the values, but not always the few values that decide a tail.
So each usual cause has a test of its own, and the distance catches the rest. Together they raise a
false alarm for one or two clean sets in a hundred.
"""

from collections.abc import Sequence

import numpy as np
from scipy import special

from ...arrays import Array, Mask
from ...errors import InputError
from ..words import listed
from .families import FAMILIES
from .likelihood import (
    PLAUSIBLE,
    Fit,
    allowed_with_bounds,
    anderson_darling,
    log_between,
    log_likelihood,
    plausible_among,
    ranked_fits,
)
from .sample import FEWEST, Sample

_REJECTED = 1.5
"""An Anderson-Darling distance that the right family exceeds about once in a thousand fits."""
_RARE = 0.01
"""A value is out of place if a set of this size holds one like it with less than this chance."""
_WIDE_SPREAD = 0.95
"""Far values are judged by this upper confidence limit of the spread of the rest."""
_GAPS_TRIED = 3
"""At each end. Each costs a fit of every family, and a file seldom has more codes."""
_RARE_TIES = 1e-3
"""Below `_RARE`, since a fit gives the chance of its outermost values only roughly."""
_RARE_ZEROS = 0.1
"""Above `_RARE`, since only a set whose least value is exactly 0 can raise this alarm."""
_COARSE = 1.5
"""Rounding to steps of this many standard deviations adds a tenth to the standard deviation."""

_AS_BOUND = (
    'give such values as bounds: "{}" in a study file or its table, scipy.stats.CensoredData in '
    "Python"
)


def doubt_about(sample: Sample, fits: Sequence[Fit], names: Sequence[str]) -> str | None:
    """The likeliest reason not to trust the best of the `fits`. `names` were all tried."""
    far, rest = _far_values(sample, names)
    # A code such as -999 also rules out families, but that it is far from the rest says more.
    if not (far < 0).any() and (doubt := _rules_out_families(sample, fits, names)):
        # Great values may have seemed far only for want of the families that were ruled out.
        far, rest = _far_values(sample[sample.high > 0], names)
        if not len(far):
            return doubt
    if doubt := _ties_at_an_end(sample, fits[0], far):
        return doubt
    if len(far):
        return _about_far_values(far, rest, names)
    return _misfit(sample, fits[0], names)


def _far_values(sample: Sample, names: Sequence[str]) -> tuple[Array, Sample]:
    """The exact values that no plausible fit to the rest would give, and that rest."""
    far, rest = np.empty(0), sample
    # Values far out at one end widen the fits enough to hide those at the other, so look again.
    while (outer := _beyond_a_gap(rest, names, len(sample) // 2 - len(far))) is not None:
        far, rest = np.append(far, rest.low[outer]), rest[~outer]
    return far, rest


def _beyond_a_gap(sample: Sample, names: Sequence[str], most: int) -> Mask | None:
    for side, first in _gaps(sample.low[sample.exact]):
        outer = sample.exact & (side * sample.low >= side * first)
        rest = sample[~outer]
        if outer.sum() > most or not _can_be_fitted(rest):
            continue
        score = -side * special.ndtri(np.array([_RARE / len(sample)]))
        fits = plausible_among(ranked_fits(names, rest)[0])
        if fits and all(side * first > side * _reach(fit, rest, score) for fit in fits):
            return outer
    return None


def _gaps(values: Array) -> list[tuple[int, float]]:
    """The side and the outer value of the widest gaps, from the middle outwards on each side.

    Only a gap that is wider than the middle half of the values counts. Positive values are also
    looked at by their logarithms, since 0.0001 is far from 1, 2 and 3 for a law that begins at 0.
    """
    if len(values) < FEWEST:
        return []
    widths = np.zeros(len(values) - 1)
    for scaled in (values, np.log(values)) if values[0] > 0 else (values,):
        quartiles = np.quantile(scaled, [0.25, 0.5, 0.75])
        # The nearer quartile is still among the true values if a third of all are a code.
        middle = 2 * np.diff(quartiles).min()
        widths = np.maximum(widths, np.diff(scaled) / max(middle, 1e-15 * np.ptp(scaled), 1e-200))
    widest = np.argsort(-widths, kind="stable")[: int((widths > 1).sum())]
    upper = np.sort(widest[widest >= len(widths) // 2][:_GAPS_TRIED])
    lower = np.sort(widest[widest < len(widths) // 2][:_GAPS_TRIED])[::-1]
    return [(1, values[k + 1]) for k in upper] + [(-1, values[k]) for k in lower]


def _can_be_fitted(sample: Sample) -> bool:
    try:
        sample.check()
    except InputError:
        return False
    return True


def _reach(fit: Fit, sample: Sample, score: Array) -> float:
    """The quantile at this normal score, with a spread at the upper end of what is allowed."""
    confidences = np.array([_WIDE_SPREAD]), np.array([0.5])
    if sample.exact.all():
        parameters = fit.family.allowed(fit.parameters, len(sample), *confidences)
    else:
        parameters = allowed_with_bounds(fit, sample, *confidences)
    return float(fit.family.quantile(parameters, score)[0])


def _about_far_values(far: Array, rest: Sample, names: Sequence[str]) -> str:
    least, greatest = rest.extent
    text = (
        f"Far from the other {len(rest):,} values, which run from {least:g} to {greatest:g}, "
        f"{'lies' if np.ptp(far) == 0 else 'lie'} {_counted(far)}"
    )
    if far.min() <= 0 < least:
        text += ", so that the families that begin at 0 are ruled out"
    return (
        f"{text}. {_as_missing(np.unique(far))} Correct a slip or a wrong unit. True values that "
        f"far out need a law with a longer tail.{_untried(names)}"
    )


def _rules_out_families(sample: Sample, fits: Sequence[Fit], names: Sequence[str]) -> str | None:
    """Values of 0 or less that keep out a family which the other values call for."""
    barring = sample.high <= 0
    rest = sample[~barring]
    if not barring.any() or not _can_be_fitted(rest):
        return None
    values = sample.high[barring]
    if len(np.unique(values)) > 2 and len(values) > len(sample) / 10:
        return None  # The quantity plainly takes both signs.
    barred, _ = ranked_fits([name for name in names if FAMILIES[name].positive], rest)
    if not barred:
        return None
    # The families that remain are judged on the same values, given that those lie above 0, or
    # above what rounds to 0.
    edge = np.array([max(values.max() + rest.high.min(), 0.0) / 2])
    remaining = max(
        float(log_likelihood(fit.family, fit.parameters, rest))
        - len(rest) * float(fit.family.log_tails(fit.parameters, edge)[1][0])
        for fit in fits
    )
    lead = 2 * (barred[0].log_likelihood - remaining)
    # A zero that the fit does not explain is suspect by itself, so the family need only be
    # plausible. Otherwise it must be clearly better.
    suspect = not values.any() and not _zeros_by_rounding(sample, fits[0])
    if lead < (-PLAUSIBLE if suspect else PLAUSIBLE):
        return None
    text = (
        f"The {barred[0].name} family suits the other {len(rest):,} values, but it holds only "
        f"values above 0, and is ruled out by {_counted(values)}. {_as_missing(np.unique(values))} "
        f"If it means too small to measure, {_AS_BOUND.format(f'<{rest.extent[0]:g}')}."
    )
    if not values.any():
        text += " If the quantity is at times absent, fit the other values, and use sometimes."
    return text


def _zeros_by_rounding(sample: Sample, fit: Fit) -> bool:
    """Whether the fit explains that the least values round to 0, at the finest step seen."""
    gaps = np.diff(sample.distinct[0][0])
    half = gaps.min(initial=np.ptp(sample.extent)) / 2
    zeros = int((sample.high == 0).sum())
    none_below = np.exp(len(sample) * fit.family.log_tails(fit.parameters, np.array([-half]))[1][0])
    return bool(none_below * _chance_of(zeros, len(sample), fit, -half, half) > _RARE_ZEROS)


def _ties_at_an_end(sample: Sample, fit: Fit, far: Array) -> str | None:
    """More equal values at one end than rounding explains."""
    values, repeats = sample.distinct[0]
    if len(values) < 2:
        return None
    low, high = _rounding_cells(values)
    for end, word, sign in ((0, "least", "<"), (-1, "greatest", ">")):
        value, count = values[end], int(repeats[end])
        if count < 3 or value in far:
            continue
        if _chance_of(count, len(sample), fit, low[end], high[end]) < _RARE_TIES:
            return (
                f"The {word} value, {value:g}, occurs {count:,} times among {len(sample):,}. If it "
                f"stands for a limit of detection or of the instrument's range, "
                f"{_AS_BOUND.format(f'{sign}{value:g}')}. {_as_missing(values[[end]])}"
            )
    return None


def _misfit(sample: Sample, fit: Fit, names: Sequence[str]) -> str | None:
    """The Anderson-Darling test, in which equal values stand for all that round to them."""
    values, repeats = sample.distinct[0]
    tied = repeats > 1
    if len(values) > 1 and tied.any():
        step = np.diff(values).min()
        if step > _COARSE * sample.points.std() and sample.exact.all():
            return (
                f"The {len(sample):,} values take only {len(values)} levels, in steps of "
                f"{step:g}, which is coarse beside their scatter. If they were rounded, give each "
                "as the interval that rounds to it. If they are exact, state a discrete law."
            )
        ends = sample.low.copy(), sample.high.copy()
        for end, cell in zip(ends, _rounding_cells(values), strict=True):
            end[sample.exact] = np.repeat(np.where(tied, cell, values), repeats.astype(int))
        sample = Sample(*ends)
    distance = anderson_darling(fit.family, fit.parameters, sample)
    if distance <= _REJECTED:
        return None
    return (
        f"Even the best family, {fit.name}, is at an Anderson-Darling distance of {distance:.3g}, "
        f"where a right one stays below {_REJECTED}. The values may mix several populations, "
        "follow a trend, or have a law of another shape. Fit each population by itself, or state "
        f"the law.{_untried(names)}"
    )


def _untried(names: Sequence[str]) -> str:
    others = [name for name in FAMILIES if name not in names]
    return f" Families that were not tried: {', '.join(others)}." if others else ""


def _rounding_cells(distinct: Array) -> tuple[Array, Array]:
    """The ends of what may have been rounded to each value: halfway to its neighbours.

    A gap counts as no wider than those around it. No single step is assumed, since an instrument
    that shows a fixed number of digits has wider steps for greater values.
    """
    from scipy.ndimage import median_filter

    gaps = np.diff(distinct)
    halves = np.minimum(gaps, median_filter(gaps, size=5, mode="mirror")) / 2
    return distinct - np.append(halves[0], halves), distinct + np.append(halves, halves[-1])


def _chance_of(count: int, total: int, fit: Fit, low: float, high: float) -> float:
    """The probability that at least `count` of `total` values lie between two ends."""
    each = np.exp(log_between(fit.family, fit.parameters, np.array([low]), np.array([high])))[0]
    return float(special.bdtrc(count - 1, total, each))


def _counted(values: Array) -> str:
    distinct, counts = np.unique(values, return_counts=True)
    pairs = zip(distinct + 0.0, counts, strict=True)
    words = [
        f"{value:g}" if count == 1 else f"{value:g} ({count:,} times)" for value, count in pairs
    ]
    return f"the value {words[0]}" if len(words) == 1 else f"the values {listed(words)}"


def _as_missing(distinct: Array) -> str:
    if len(distinct) == 1:
        return f"If that is a code for no value, name it with missing = {distinct[0] + 0.0:.15g}."
    return "If those are codes for no value, name them with missing = [...]."
