"""Parts of the failure probability, from a run in which a learned model saw most of the draws.

Such a run solves too few failures to take shares of them. A draw has the term y in the estimate,
and the weight t if it was solved and failed, or else 0. For an event within the failure domain, let
s be 1 where the predicted outputs are in it, and e be 1 where the true ones are. Its term is

    s · y + t · (e − s).

At each point, y and t have the same mean. So the term's mean is that of t · e, which is the event's
probability whatever the model predicts.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from ..arrays import Array, Mask
from ..definition.limits import Bound, Limits
from ..estimators.interface import Curve, Estimate, LearnedTerms, Samples
from .limit_shares import MOST_UNKNOWN, LimitEstimates, curve_points, pool_limits
from .thinning import capacity, failing, thin


@dataclass(frozen=True)
class LearnedLimits:
    """What a run keeps of its terms for the limits."""

    points: Array
    """(M, dim)"""
    terms: Array
    """(M, limits), which sum to about each limit's probability."""
    curves: Mapping[Bound, Curve]
    """P(margin ≤ t, and the problem fails) against rising t ≤ 0, in the output's own unit."""
    predicted: Samples | None
    """Draws that are predicted to fail, from which the modes are found."""
    fails: Mask | None
    """(those draws, limits): which limits each is predicted to fail."""


def from_learned(
    estimate: Estimate, limits: Limits, predicted: Array, true: Array, repeats: int
) -> tuple[LimitEstimates, LearnedLimits] | None:
    """From each leaf's least margin: `predicted` for all terms, and `true` for the solved failures.

    None if the outputs of too many of those are no longer known.
    """
    learned = estimate.learned_terms
    assert learned
    weights, total = learned.solved.weights, learned.terms.values.sum()
    failed, lost = learned.solved.values == -math.inf, np.isnan(true.min(axis=1))
    if not total > 0 or weights[lost & ~failed].sum() > MOST_UNKNOWN * total:
        return None
    true = np.where(lost[:, None], predicted[learned.rows], true)

    def fails(margins: Array) -> Mask:
        each = np.transpose(limits.each(list(margins.T[:, :, None])))
        return (each <= 0) | (len(limits.named) == 1)

    # Under on_failure="fail", a failed solve counts against every limit, but it has no outputs.
    terms, corrections = _terms(learned, fails(predicted), fails(true) | failed[:, None])
    curves = {
        leaf: _curve(estimate, predicted[:, k], true[:, k])
        for k, (_, leaf) in enumerate(limits.leaves)
        if isinstance(leaf, Bound) and weights[lost].sum() <= MOST_UNKNOWN * total
    }
    sizes, points = abs(terms).max(axis=1), learned.terms.points
    rows = np.flatnonzero(sizes)
    kept, new_sizes = thin(sizes[rows], math.ceil(capacity(points.shape[1]) / repeats))
    rows = rows[kept]
    few = terms[rows] / sizes[rows, None] * (new_sizes * estimate.probability / total)[:, None]
    draws = verdicts = None
    if estimate.predicted and len(limits.named) > 1:
        draws = failing(estimate.predicted, math.ceil(capacity(points.shape[1]) / repeats))
        verdicts = fails(learned.margins(draws.points, True))
    kept_terms = LearnedLimits(points[rows], few, curves, draws, verdicts)
    return _estimates(estimate, terms, corrections), kept_terms


def _terms(learned: LearnedTerms, predicted: Mask, true: Mask) -> tuple[Array, Array]:
    """The terms (M, events), and the solved failures' corrections t · (e − s) within them."""
    terms = predicted * learned.terms.values[:, None]
    wrong = true.astype(float) - predicted[learned.rows]
    corrections = learned.solved.weights[:, None] * wrong
    terms[learned.rows] += corrections
    return terms, corrections


def _estimates(estimate: Estimate, terms: Array, corrections: Array) -> LimitEstimates:
    learned = estimate.learned_terms
    assert learned
    total, draws = learned.terms.values.sum(), learned.draws
    terms, corrections = terms / total, corrections / total
    share, squares = terms.sum(axis=0), (terms**2).sum(axis=0)
    seen = np.maximum(squares - share**2 / draws, 0.0) * draws / (draws - 1)
    # Wrong verdicts are few, so their part of the variance is raised by its own standard error.
    seen += np.sqrt((corrections**4).sum(axis=0))
    # The unseen part allows for one more wrong verdict than the checks met. That could fall in any
    # event, however small, so each takes all of it.
    variance = estimate.probability**2 * (seen + learned.terms.unseen)
    effective = np.divide(share**2, squares, out=np.zeros_like(share), where=squares > 0)
    # A negative share stays, so that the mean of several runs has no bias from it.
    return LimitEstimates(estimate.probability * np.minimum(share, 1.0), variance, effective)


def _curve(estimate: Estimate, predicted: Array, true: Array) -> Curve:
    learned = estimate.learned_terms
    assert learned
    # The checks' large terms would bunch the points, so those draws are left out in placing them.
    weights = learned.terms.values.clip(0.0)
    weights[learned.rows] = 0.0
    at = curve_points(predicted, weights)
    terms = _terms(learned, predicted[:, None] <= at, true[:, None] <= at)
    probability, cov = pool_limits([_estimates(estimate, *terms)])
    kept = np.isfinite(probability)
    # The corrections' noise must not make a value further out more likely.
    rising = np.minimum.accumulate(probability[kept][::-1])[::-1]
    return Curve(at[kept], rising, cov[kept] * probability[kept] / rising)
