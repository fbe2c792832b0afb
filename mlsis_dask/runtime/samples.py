"""What the outputs at a run's failure samples add to its record."""

import math
from dataclasses import replace

import numpy as np

from ..analyses import limit_shares
from ..analyses.learned_limits import LearnedLimits, from_learned
from ..analyses.record import RunRecord
from ..analyses.thinning import failing
from ..arrays import Array, Mask
from ..definition.level import sized_levels
from ..definition.problem import limit_names, splits
from ..estimators.interface import Estimate, LearnedTerms, Samples
from .evaluator import Evaluator
from .session import Session

_LONGEST_OUTPUT = 2000
"""At a result's 2,000 failure samples, a vector of this length takes 32 MB."""


def with_outputs(
    record: RunRecord, estimate: Estimate, session: Session, evaluator: Evaluator, stand_in: float
) -> RunRecord:
    """`estimate` still has all its samples, of which `record` keeps a part."""
    split, names = splits(session.problem)[-1], limit_names(session.problem)
    if split.gives_g:
        return record
    record = replace(record, limits=limit_shares.unknown(len(names)))
    if estimate.level != split.index:
        return record
    if names and estimate.binomial:
        # Under on_failure="fail", a failed solve counts against every limit.
        failed = record.failed[-1] if stand_in < 0 else 0
        counted = limit_shares.from_counts(
            evaluator.failing_by_limit + failed, estimate.binomial[1]
        )
        record = replace(record, limits=counted)
    elif names and (found := _from_learned(estimate, session, evaluator, record.repeats)):
        record = replace(record, limits=found[0], learned=found[1])
    elif names and estimate.samples is not None and math.isfinite(estimate.cov):
        samples = failing(estimate.samples, len(estimate.samples.weights))
        _, fails, known = _at(samples, session, evaluator)
        record = replace(
            record, limits=limit_shares.from_samples(estimate, samples.weights, fails, known)
        )
    if record.estimate.samples is None:
        return record
    outputs, fails, _ = _at(record.estimate.samples, session, evaluator)
    short = {
        name: y.copy() for name, y in outputs.items() if np.prod(y.shape[1:]) <= _LONGEST_OUTPUT
    }
    record = replace(record, outputs=short, fails=fails if names else None)
    return _with_margins(record, estimate.learned_terms, session, evaluator)


def _with_margins(
    record: RunRecord, learned: LearnedTerms | None, session: Session, evaluator: Evaluator
) -> RunRecord:
    """With each leaf's margins, if there are several and the levels with sizes have the same."""
    samples, predicted = record.estimate.samples, record.estimate.predicted
    levels = [splits(session.problem)[k] for k in sized_levels(session.problem.levels)]
    counts = {len(level.limits.leaves) for level in levels}
    if samples is None or len(counts) != 1 or counts == {1}:
        return record
    true = _least_margins(samples.points, session, evaluator)
    known = np.isfinite(true).all(axis=1)
    if samples.weights[~known].sum() >= limit_shares.MOST_UNKNOWN * samples.weights.sum():
        return record
    record = replace(record, margins=true)
    if not (learned and predicted and len(predicted.points)):
        return record
    own, many = (learned.margins(x, False) for x in (samples.points[known], predicted.points))
    if own.shape != true[known].shape or not np.isfinite(own).all():
        return record
    # The model may be that of a coarse mesh, whose margins each have an offset of their own.
    nearest = abs(true[known]) <= np.median(abs(true[known]), axis=0)
    offsets = np.nanmedian(np.where(nearest, true[known] - own, np.nan), axis=0)
    return replace(record, predicted_margins=many + offsets)


def _least_margins(points: Array, session: Session, evaluator: Evaluator) -> Array:
    """(N, leaves) on the finest level, with NaN where the outputs are no longer known."""
    split = splits(session.problem)[-1]
    least = np.full((len(points), len(split.limits.leaves)), np.nan)
    values = evaluator.outputs(split.index, points) if len(points) else least
    if (known := ~np.isnan(values).all(axis=1)).any():
        margins = split.margins(points[known], session.layouts[-1].named(values[known]))
        least[known] = np.column_stack([x.min(axis=1) for x in margins])
    return least


def _from_learned(
    estimate: Estimate, session: Session, evaluator: Evaluator, repeats: int
) -> tuple[limit_shares.LimitEstimates, LearnedLimits] | None:
    learned, split = estimate.learned_terms, splits(session.problem)[-1]
    if not (learned and len(learned.terms.values) and math.isfinite(estimate.cov)):
        return None
    predicted = learned.margins(learned.terms.points, True)
    # The model may be of a coarse level that is a system of other components.
    if predicted.shape[1] != len(split.limits.leaves):
        return None
    true = _least_margins(learned.solved.points, session, evaluator)
    return from_learned(estimate, split.limits, predicted, true, repeats)


def _at(
    samples: Samples, session: Session, evaluator: Evaluator
) -> tuple[dict[str, Array], Mask, Mask]:
    """The outputs at failure samples, which limits each fails, and for which that is known."""
    split, layout = splits(session.problem)[-1], session.layouts[-1]
    values = evaluator.outputs(split.index, samples.points)
    solved = ~np.isnan(values).all(axis=1)
    fails = np.zeros((len(values), len(split.limits.named)), dtype=bool)
    if solved.any():
        margins = split.margins(samples.points[solved], layout.named(values[solved]))
        fails[solved] = np.transpose(split.limits.each(margins)) <= 0
    failed_solves = ~fails.any(axis=1) & (samples.values == -math.inf)
    fails[failed_solves | (fails.shape[1] == 1)] = True
    return layout.named(values), fails, fails.sum(axis=1) > 0
