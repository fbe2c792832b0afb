"""The probabilities of events that the limits' margins decide, as shares of the estimate."""

from collections.abc import Callable

import numpy as np

from ..arrays import Array, Mask
from ..definition.limits import Limits
from ..estimators.draws import Column, Draws
from ..estimators.interface import Estimate
from .section import FinishedRuns

MOST_UNKNOWN = 0.01
"""The share of the failures' weight for which the outputs may be missing."""
_FEWEST_SAMPLES = 5
"""With fewer effective samples in an event, its error cannot be judged."""
_LARGEST_COV = 1.0


def with_known_margins(runs: FinishedRuns, *, failed_solves: bool) -> Draws | None:
    """The runs' draws with both a true and a predicted margin, or None if too many lack them.

    Under on_failure="fail" a failed solve has no outputs. With `failed_solves` it fails every leaf.
    """
    parts = []
    for draws in (run.estimate.draws for run in runs.records):
        if draws is None or Column.MARGINS not in draws.columns:
            return None
        if Column.PREDICTED_MARGINS not in draws.columns:
            draws = draws.failures()
        true = draws.columns[Column.MARGINS]
        if failed_solves:
            true = np.where(draws.values[:, None] == -np.inf, -np.inf, true)
        lost = np.isnan(true.min(axis=1))
        if not draws.failed[lost].sum() < MOST_UNKNOWN * draws.terms.sum():
            return None
        predicted = draws.columns.get(Column.PREDICTED_MARGINS, true)
        true = np.where(lost[:, None], predicted, true)
        draws = draws.noting({Column.MARGINS: true, Column.PREDICTED_MARGINS: predicted})
        parts.append(draws.take(~np.isnan(true.min(axis=1))).scaled(draws.terms.sum()))
    return Draws.pooled(parts, runs.estimate.probability)


def probabilities(
    draws: Draws, event: Callable[[Array], Mask], estimate: Estimate
) -> tuple[Array, Array]:
    """With their coefficients of variation. `event` gives (M, K) from margins (M, leaves)."""
    true, predicted = (event(draws.columns[k]) for k in (Column.MARGINS, Column.PREDICTED_MARGINS))
    share, variance, samples = draws.share(true, predicted, estimate.cov)
    return where_learnt(estimate.probability * share, estimate.probability**2 * variance, samples)


def where_learnt(probability: Array, variance: Array, samples: Array) -> tuple[Array, Array]:
    """The probabilities and their coefficients of variation, NaN where too little was learnt."""
    with np.errstate(invalid="ignore", divide="ignore"):
        cov = np.sqrt(variance) / probability
    learnt = (samples >= _FEWEST_SAMPLES) & (probability > 0) & (cov <= _LARGEST_COV)
    return np.where(learnt, probability, np.nan), np.where(learnt, cov, np.nan)


def failing_limits(limits: Limits, margins: Array) -> Mask:
    """(M, limits) from margins (M, leaves) of failing draws, which all fail a lone limit."""
    each = np.transpose(limits.each(list(margins.T[:, :, None])))
    return (each <= 0) | (len(limits.named) == 1)
