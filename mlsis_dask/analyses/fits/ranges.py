"""The range of the failure probability over the fits that the measurements cannot tell apart."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...arrays import Array, Mask
from ...definition.problem import Problem
from ...errors import InputError
from ...estimators.draws import Draws
from ...estimators.interface import Estimate
from ...inputs.measured.fitting import Measurements
from ...inputs.words import listed
from ...results.groups import Group, group, text_array
from ..failure_modes.description import effective_size
from .alternatives import Alternatives
from .reweighting import Reweighted, reweight

_LAWS = 1000
"""With five plausible families, five laws of each lie beyond either end of its 95% interval."""
_FEWEST = 5
"""The effective failure samples without which not even a direction of failure is known."""
_COVERED = 0.5
"""An end of the range is called extrapolated if the samples vouch for less of it than this."""
_UNSEEN = 1e-3
"""A run need not see a mode with this share of its estimate, which may decide so low an end."""
_WIDE = 10
"""An upper end this many times the estimate earns a warning wherever the best fits fail."""


@dataclass(frozen=True)
class FitRange:
    facts: dict[str, Any]
    """What the summary shows; empty if the run has too few failure samples for a range."""
    warnings: tuple[str, ...]
    dataset: Group


@dataclass(frozen=True)
class _Interval:
    """The central 95% of the probabilities under one family of one input."""

    lower: float = math.nan
    median: float = math.nan
    upper: float = math.nan
    lower_covered: float = math.nan
    upper_covered: float = math.nan


def fit_range(
    problem: Problem, measured: Mapping[str, Measurements], samples: Draws, pooled: Estimate
) -> FitRange:
    """For a converged result of a problem that has fitted inputs, from its failure samples."""
    probability = pooled.probability
    if effective_size(samples.weights) < _FEWEST or not probability > 0:
        return _without_range(measured, probability, "the run has too few failure samples")
    try:
        intervals = _intervals(problem, measured, samples, pooled)
    except (InputError, np.linalg.LinAlgError) as error:
        # A conditional law may be undefined further out than the run went. The estimate stands.
        return _without_range(measured, probability, f"further out than the run went, {error}")
    lowest = min(intervals.values(), key=lambda interval: interval.lower)
    highest = max(intervals.values(), key=lambda interval: interval.upper)
    facts = {
        "lower": min(lowest.lower, probability),
        "upper": max(highest.upper, min(probability, 1.0)),
        "lower_extrapolated": lowest.lower_covered < _COVERED
        or lowest.lower < _UNSEEN * probability,
        "upper_extrapolated": highest.upper_covered < _COVERED,
    }
    beyond = _shares_beyond(problem, measured, samples)
    warnings = _warnings(measured, beyond, probability, facts)
    return FitRange(facts, warnings, _dataset(measured, intervals, beyond, facts))


def _without_range(measured: Mapping[str, Measurements], probability: float, why: str) -> FitRange:
    scarce = [name for name, one in measured.items() if one.count * probability < 1]
    warnings = []
    if scarce:
        warnings.append(
            f"The estimate rests on the law fitted to the measurements of {listed(scarce)}, and "
            "beyond the data other fits can differ by orders of magnitude. Their range is not "
            f"known: {why.rstrip('.')}."
        )
    return FitRange({}, tuple(warnings), _dataset(measured, {}, {}, {}))


def _intervals(
    problem: Problem, measured: Mapping[str, Measurements], samples: Draws, pooled: Estimate
) -> dict[tuple[str, str], _Interval]:
    """For each input and each of its plausible families, while the other inputs' laws vary too."""
    rng = np.random.default_rng(0)
    # Inputs that were fitted to the same values share one unknown law.
    drawn = {one: Alternatives.draw(one, _LAWS, rng) for one in dict.fromkeys(measured.values())}
    laws = {name: drawn[one] for name, one in measured.items()}
    probability, cov = pooled.probability, pooled.cov
    found = reweight(problem, samples, laws)
    error = math.sqrt(math.log1p(cov**2)) if math.isfinite(cov) else 0.0
    each = np.minimum(probability * found.ratio * np.exp(error * rng.standard_normal(_LAWS)), 1.0)
    each[each < found.resolution] = 0.0
    return {
        (name, fit.name): _interval(each, found, law.family == index)
        for name, law in laws.items()
        for index, fit in enumerate(law.measurements.plausible)
    }


def _interval(probabilities: Array, found: Reweighted, own: Mask) -> _Interval:
    lower, median, upper = np.quantile(probabilities[own], [0.025, 0.5, 0.975], method="hazen")
    covered = found.covered[own][np.argsort(probabilities[own])]
    outer = len(covered) // 20
    ends = np.median(covered[:outer]), np.median(covered[-outer:])
    return _Interval(*map(float, (lower, median, upper, *ends)))


def _shares_beyond(
    problem: Problem, measured: Mapping[str, Measurements], samples: Draws
) -> dict[str, float]:
    """The share of the failures that lie above, or else below, all measurements of each input."""
    values = problem.physical(samples.points, only=measured)
    weights, shares = samples.weights / samples.weights.sum(), {}
    for name, one in measured.items():
        x = values[name]
        # An input that is only sometimes there is not extrapolated where it is 0.
        sides = np.array([x > one.greatest, x < one.least]) & (x != 0)
        shares[name] = min(float((sides @ weights).max()), 1.0)
    return shares


def _warnings(
    measured: Mapping[str, Measurements],
    beyond: Mapping[str, float],
    probability: float,
    facts: Mapping[str, Any],
) -> tuple[str, ...]:
    # Where as many trials as there are measurements would show a failure, the data reach it.
    scarce = [name for name in measured if measured[name].count * probability < 1]
    names = sorted((name for name in scarce if beyond[name] > 0.5), key=lambda name: -beyond[name])
    if names:
        spans = [f"{name} ({measured[name].span})" for name in names]
        text = f"Failure lies beyond the measurements of {listed(spans)}"
    elif scarce and facts["upper"] > _WIDE * probability:
        spans = [f"{name} ({measured[name].span})" for name in scarce]
        text = f"The measurements of {listed(spans)} are too few for so rare a failure"
    else:
        return ()
    text += (
        f", so the estimate rests on the tail of a fitted law. Fits that the data cannot tell "
        f"apart give failure probabilities from {facts['lower']:.2g} to {facts['upper']:.2g}, "
        "with the uncertainty of their parameters."
    )
    if ends := [end for end in ("lower", "upper") if facts[f"{end}_extrapolated"]]:
        which = "Both ends are themselves" if ends[1:] else f"The {ends[0]} end is itself"
        text += f" {which} uncertain: those fits may fail mostly where this run has few samples."
    return (text,)


def _dataset(
    measured: Mapping[str, Measurements],
    intervals: Mapping[tuple[str, str], _Interval],
    beyond: Mapping[str, float],
    facts: dict[str, Any],
) -> Group:
    """NaN for a family that was not fitted to an input, or that its values rule out."""
    families = list(dict.fromkeys(fit.name for one in measured.values() for fit in one.fits))
    cells = [
        [intervals.get((name, family), _Interval()) for family in families] for name in measured
    ]
    gaps = [{fit.name: fit.aic - one.fits[0].aic for fit in one.fits} for one in measured.values()]

    def over_both(field: str) -> tuple[str, list[list[float]]]:
        return "input family", [[getattr(cell, field) for cell in row] for row in cells]

    return group(
        facts,
        input=("input", text_array(measured)),
        family=("family", text_array(families)),
        best=("input", text_array(one.fits[0].name for one in measured.values())),
        measurements=("input", [one.count for one in measured.values()]),
        beyond=("input", [beyond.get(name, math.nan) for name in measured]),
        delta_aic=(
            "input family",
            [[gap.get(name, math.nan) for name in families] for gap in gaps],
        ),
        **{field: over_both(field) for field in vars(_Interval())},
    )
