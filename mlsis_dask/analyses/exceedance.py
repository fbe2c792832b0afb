"""How likely each limited output is to pass other values than its limit, in its own unit.

A run's samples stand for the failure domain, so a curve begins at the limit and goes further out.
Only where the output's margin is g itself does the curve of thresholds give the safe side too.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..arrays import Array
from ..definition.limits import Bound, Combined, Limit
from ..definition.problem import splits
from ..estimators.draws import Column, Draws
from ..estimators.interface import Curve, Estimate
from ..estimators.pool import pool_thresholds
from ..results.groups import Facts, Groups, group, text_array
from ..results.interval import intervals
from .events import probabilities, with_known_margins
from .record import learned_errors
from .section import Analysis, Chart, FinishedRuns, Found, Section, Series, Text
from .statement import bound_in_words, quantity

_LARGEST_COV = 0.5
"""That of four samples. A point with fewer has a band that flattens the rest."""
_SHARES = np.array([0.85, 0.7, 0.55, 0.4, 0.3, 0.2, 0.12, 0.07, 0.04, 0.02, 0.01])
"""The shares of a limit's failures that lie beyond the points of its curve."""
_LEAST_SPAN = 2
"""A curve that falls by a smaller factor is lost in its own band."""
_MOST_CURVES, _MOST_CHARTS = 24, 6
"""In the dataset, and on a screen."""


def find(runs: FinishedRuns) -> Found:
    def datasets() -> Groups:
        curves = [run.estimate.by_threshold for run in runs.records]
        of_g = pool_thresholds([curve for curve in curves if curve is not None])
        thresholds = group(
            threshold=("threshold", of_g.at),
            probability=("threshold", of_g.probability),
            cov=("threshold", of_g.cov),
        )
        return {"thresholds": thresholds} | _of_outputs(runs, of_g)

    return Found(datasets=datasets)


def _of_outputs(runs: FinishedRuns, of_g: Curve) -> Groups:
    estimate, failures, limits = runs.estimate, runs.failures, splits(runs.problem)[-1].limits
    outputs = failures.outputs
    if not (outputs and estimate.converged and math.isfinite(estimate.cov)):
        return {}
    draws = with_known_margins(runs, failed_solves=False)
    leaves, curves = [leaf for _, leaf in limits.leaves], []
    for name, limit in limits.named.items():
        for bound in _sufficient(limit):
            if bound.output not in outputs:
                continue
            cov_at_limit = 0.0
            if _is_g(failures):
                curve = np.array([of_g.at, of_g.probability, of_g.cov])
                curve, cov_at_limit = curve[:, curve[1] < 1], estimate.cov
            elif draws:
                curve = _from_draws(draws, leaves.index(bound), estimate)
            else:
                continue
            if learned_errors(runs.records):
                curve[2] = cautious_cov(curve, cov_at_limit)
            curve = curve[:, curve[2] <= _LARGEST_COV]
            if curve.size and curve[1].max() >= _LEAST_SPAN * curve[1].min():
                curves.append((name, bound, outputs[bound.output].ndim > 1, curve))
    curves = sorted(curves, key=lambda each: -each[3][1].max())[:_MOST_CURVES]
    return {"exceedance": _dataset(curves)} if curves else {}


def _sufficient(limit: Limit) -> Iterator[Bound]:
    """The bounds that fail the limit on their own."""
    if isinstance(limit, Bound):
        yield limit
    elif isinstance(limit, Combined) and limit.kind == "series":
        for part in limit.parts:
            yield from _sufficient(part)


def _is_g(failures: Draws) -> bool:
    """Whether there is one margin, and it is g itself."""
    margins = failures.columns[Column.MARGINS]
    known = np.isfinite(margins[:, 0])
    return bool(known.any()) and np.array_equal(margins[known], failures.values[known, None])


def cautious_cov(curve: Array, cov_at_limit: float) -> Array:
    """The coefficients of variation for a curve (3, points) that comes from a learned model.

    A point's error shows only in the few checks at which the model is on the wrong side of that
    point. Where the model has not learnt the output, their number varies much by chance.
    """
    at, p, own = curve
    if not len(at):
        return own
    limit = int(abs(at).argmin())
    # What the stated error at the limit has beyond the curve's stands for a wrong verdict that no
    # check met. That could fall at any point, and on the safe side it would have a larger weight.
    unseen = max(cov_at_limit**2 - own[limit] ** 2, 0.0)
    own = np.sqrt(own**2 + unseen * np.maximum(p[limit] / p, 1.0) ** 2)
    # The checks thin out away from the limit, so no point is better known than one nearer to it.
    beyond, safe = np.maximum.accumulate(own[limit::-1]), np.maximum.accumulate(own[limit:])
    return np.concatenate([beyond[:0:-1], safe])


def _from_draws(draws: Draws, leaf: int, estimate: Estimate) -> Array:
    """(3, points): rising t ≤ 0, P(margin ≤ t) and its coefficient of variation."""
    margin = draws.columns[Column.MARGINS][:, leaf]
    rows = np.flatnonzero(np.isfinite(margin) & (margin <= 0) & (draws.values <= 0))
    if not len(rows):
        return np.empty((3, 0))
    rows = rows[np.argsort(margin[rows])]
    below = np.cumsum(draws.weights[rows]) / draws.weights[rows].sum()
    at = np.unique(np.append(margin[rows][below[:-1].searchsorted(_SHARES)], 0.0))
    probability, cov = probabilities(draws, lambda margins: margins[:, [leaf]] <= at, estimate)
    kept = np.isfinite(probability)
    # The corrections' noise must not make a value further out more likely.
    rising = np.minimum.accumulate(probability[kept][::-1])[::-1]
    return np.array([at[kept], rising, cov[kept] * probability[kept] / rising])


def _dataset(curves: list[tuple[str, Bound, bool, Array]]) -> Any:
    """Shorter curves are filled up with NaN."""
    table = np.full((3, len(curves), max(curve.shape[1] for *_, curve in curves)), math.nan)
    labels, limits = [], []
    for row, (_, bound, is_vector, curve) in enumerate(curves):
        label, limit = quantity(bound), bound.limit
        if not isinstance(limit, float):
            label += f" - {bound_in_words(bound) if isinstance(limit, str) else 'its limit'}"
            limit = 0.0
        labels.append(f"{'greatest' if bound.above else 'least'} {label}" if is_vector else label)
        limits.append(limit)
        table[:, row, : curve.shape[1]] = curve
        table[0, row] = limit - table[0, row] if bound.above else limit + table[0, row]
    return group(
        limit=("curve", text_array(name for name, *_ in curves)),
        quantity=("curve", text_array(labels)),
        above=("curve", [bound.above for _, bound, *_ in curves]),
        at=("curve", np.array(limits, dtype=float)),
        value=("curve point", table[0]),
        probability=("curve point", table[1]),
        cov=("curve point", table[2]),
    )


def section(facts: Facts, data: Any) -> Section | None:
    """The outputs' curves, or else that of g."""
    if "exceedance" not in data:
        return _section_of_g(facts, data["thresholds"])
    curves, charts = data["exceedance"].to_dataset(), []
    for row in range(min(curves.sizes["curve"], _MOST_CHARTS)):
        own = curves.isel(curve=row).dropna("point", subset=["value"])
        title, side = f"Exceedance: {own['limit'].item()}", "more" if own["above"] else "less"
        band = _band(*(own[name].values for name in ("value", "probability", "cov")))
        y_label = f"P(that or {side})"
        charts.append(Chart(title, own["quantity"].item(), y_label, band, float(own["at"])))
    note = (
        "How likely each output is to reach other values, in its own unit, with the 95% band. The "
        "dashed line is the limit. A curve covers the range that the samples support, which with "
        "several limits begins at the limit."
    )
    if len(facts.get("limits", {})) > len(charts):
        note += " Only the likeliest limits on single outputs have a curve."
    return Section("exceedance", "Exceedance of the outputs", [[*charts], Text(note, "note")])


def _section_of_g(facts: Facts, thresholds: Any) -> Section | None:
    curve = np.array([thresholds[name] for name in ("threshold", "probability", "cov")])
    if curve.shape[1] < 2:
        return None
    if facts.get("learned_errors"):
        curve[2] = cautious_cov(curve, math.inf if facts["cov"] is None else facts["cov"])
    chart = Chart("Failure probability by threshold", "threshold t", "P(g ≤ t)", _band(*curve), 0.0)
    note = (
        "The probability if failure were g ≤ t, with its 95% band, over the range that the samples "
        "support. The dashed line is the actual threshold."
    )
    return Section("threshold", "Sensitivity to the threshold", [chart, Text(note, "note")])


def _band(at: Array, probability: Array, cov: Array) -> list[Series]:
    return [Series("curve", at, probability, intervals(probability, cov))]


ANALYSIS = Analysis(find, section=section)
