"""The draws that a run's record keeps, with what the solver gave at them."""

from dataclasses import replace

import numpy as np

from ..analyses.record import RunRecord, room_for_draws, room_for_failures
from ..arrays import Array
from ..definition.level import sized_levels
from ..definition.problem import splits
from ..estimators.draws import Column, Draws
from .evaluator import Evaluator
from .session import Session

_LONGEST_OUTPUT = 2000
"""At a result's 2,000 failure samples, a vector of this length takes 32 MB."""


def with_kept_draws(
    record: RunRecord, repeats: int, session: Session, evaluator: Evaluator, stand_in: float
) -> RunRecord:
    """Repeats are all held until the last has ended, so each thins its draws at once."""
    estimate, dim, split = record.estimate, session.problem.dim, splits(session.problem)[-1]
    has_outputs = estimate.level == split.index and not split.gives_g
    if has_outputs and estimate.binomial:
        # Under on_failure="fail", a failed solve counts against every limit.
        failed = record.failed[-1] if stand_in < 0 else 0
        record = replace(record, failing_by_limit=evaluator.failing_by_limit + failed)
    if estimate.draws is None:
        return record
    draws = estimate.draws.thinned(room_for_draws(dim, repeats))
    failures = estimate.draws.failures().thinned(room_for_failures(dim, repeats))
    if has_outputs:
        draws = draws.noting({Column.MARGINS: _solved(draws, session, evaluator)[0]})
        margins, outputs = _solved(failures, session, evaluator)
        short = {k: y.copy() for k, y in outputs.items() if np.prod(y.shape[1:]) <= _LONGEST_OUTPUT}
        failures = failures.noting({Column.MARGINS: margins, **short})
    if has_outputs and (predict := estimate.draws.predict_margins) and len(failures.points):
        predicted, leaves = predict(draws.points, True), len(split.limits.leaves)
        # The model may be of a coarse level that is a system of other components.
        if predicted.shape[1] == leaves:
            draws = draws.noting({Column.PREDICTED_MARGINS: predicted})
            if leaves > 1 and sized_levels(session.problem.levels):
                draws, failures = (
                    own.noting({Column.MODEL_MARGINS: predict(own.points, False)})
                    for own in (draws, failures)
                )
    return replace(record, estimate=replace(estimate, draws=draws), failures=failures)


def _solved(draws: Draws, session: Session, evaluator: Evaluator) -> tuple[Array, dict[str, Array]]:
    """The least margins (M, leaves), and the outputs at the draws that were solved and failed.

    Both are NaN where the outputs are no longer known.
    """
    split, layout = splits(session.problem)[-1], session.layouts[-1]
    rows = np.flatnonzero(draws.failed)
    values = evaluator.outputs(split.index, draws.points[rows])
    least = np.full((len(draws.points), len(split.limits.leaves)), np.nan)
    if (known := ~np.isnan(values).all(axis=1)).any():
        margins = split.margins(draws.points[rows[known]], layout.named(values[known]))
        least[rows[known]] = np.column_stack([x.min(axis=1) for x in margins])
    return least, layout.named(values)
