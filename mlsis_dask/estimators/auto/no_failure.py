"""The phase of `Auto` for a learned level that never fails: true solves test whether it is right.

Without it the run would go on to a subset simulation that gives up only after tens of thousands of
solves. A sweep meets such problems wherever its values are very safe.
"""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ..interface import Estimate, Step
from ..scouts import draw_scouts
from .design import lowest_on_spheres
from .exploration import Context
from .learned import LearnedLevel
from .state import Cause, State
from .tuning import TUNING


def seek_failure(context: Context, state: State) -> State:
    """Solve where the learned level comes nearest to failing, and then scout all around."""
    model, learning = context.model, state.learning
    assert learning and learning.learned
    learned, training = learning.learned, learning.training
    if learning.searches >= TUNING.most_failure_searches or (training.finest_values <= 0).any():
        return replace(state, cause=Cause.MODEL_IS_POOR)
    usual = float(learned.forecast(np.zeros((1, model.dims[-1])))[0][0])
    waves = [_lowest_points(context, learned)]
    if context.scouts:
        spreads = TUNING.blind_distances[1:]
        waves += [draw_scouts(context.rng, context.scouts, model.dims[-1], x) for x in spreads]
    for points in waves:
        known = len(training.finest_values)
        training, _ = training.solved(model, points, on_finest=True)
        context.report(Step("check", model.finest))
        values, expected = training.finest_values[known:], learned.forecast(points)[0]
        if len(values) < len(points) or not np.isfinite(values).all():
            # The solver gives no outputs there, so the model cannot be tested.
            cause = Cause.MODEL_IS_POOR
        elif not _foreseen(values, expected, usual, exactly=points is waves[0]):
            cause = Cause.NEW_SOLVES
        else:
            continue
        learning = replace(learning, training=training, searches=learning.searches + 1)
        return replace(state, learning=learning, cause=cause)
    return without_failure(context, state, float(training.finest_values.min()))


def without_failure(context: Context, state: State, lowest: float) -> State:
    reason = (
        f"no failure was found: the search could not bring g below {lowest:.3g}, "
        "so the model may never fail"
    )
    estimate = Estimate(0.0, math.inf, context.model.finest, reason)
    return replace(state, estimate=estimate, cause=Cause.NO_FAILURE_FOUND)


def _lowest_points(context: Context, learned: LearnedLevel) -> Array:
    """One at each of several distances from the origin."""
    count, dim = max(context.batch, TUNING.spots_per_wave), context.model.dims[-1]
    tries = max(min(TUNING.most_searches, TUNING.search_evaluations // (dim + 1)) // count, 1)
    radii = np.linspace(*TUNING.search_distances, count).repeat(tries)[:, None]
    starts = context.rng.standard_normal((count * tries, dim))
    points = lowest_on_spheres(learned, starts, radii).reshape(count, tries, dim)
    margins = learned.optimistic(points.reshape(-1, dim)).reshape(count, tries)
    return points[np.arange(count), margins.argmin(axis=1)]


def _foreseen(values: Array, expected: Array, usual: float, *, exactly: bool) -> bool:
    """Whether no value is much nearer to failure than forecast, or, if `exactly`, far from it."""
    if not (values > 0).all():
        return False
    if not exactly:
        return bool((values > TUNING.unsurprising_share * np.minimum(expected, usual)).all())
    # A model that is right only because g hardly changes has not shown that it knows g's slopes.
    fall = usual - min(values.min(), expected.min())
    allowed = TUNING.foreseen_error * np.minimum(values, fall if fall > 0 else usual)
    return bool((abs(values - expected) <= allowed).all())
