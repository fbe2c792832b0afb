"""The phases of `Auto` that check a frozen learned level with true solves, or give it up."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array, Mask
from ...errors import SolveError
from ..interface import OutOfBudget, Step
from ..scouts import draw_scouts
from .accuracy import assess_checks
from .calibration import typical_errors
from .cascade import CascadeDraws
from .design import missing_scouts
from .exploration import Context
from .failed_solves import FailedSolves
from .phases import estimate_from
from .state import Cause, State
from .training import Learning, ModelFit, Training
from .tuning import TUNING


def check(context: Context, state: State) -> State:
    """Send a wave of fresh draws through the frozen learned level, and solve some of them."""
    model, learning, draws = context.model, state.learning, state.draws
    assert learning and learning.fit and draws is not None
    fit, plan, first = learning.fit, learning.fit.plan, not len(draws)
    # The first checks come before the scouts, so that even a small budget gets an interval.
    wanted = plan.draws * min(TUNING.first_checks / plan.cost, 1.0)
    if not first:
        needed = min(
            assess_checks(draws, learning.aim(context.cov)).needed,
            max(plan.draws, 1.5 * len(draws)),
        )
        wanted = max(needed - len(draws), 0.0)
    # One batch more, since the wave is then cut back to a whole number of batches.
    wanted += context.batch / plan.solved_share
    count = min(math.ceil(wanted), TUNING.wave_numbers // model.dims[-1])
    draws = draws.extended(model, count, context.rng, context.batch)
    learning = _with_checks(context, learning, draws)
    state = replace(state, draws=draws, learning=learning)

    judged = assess_checks(draws, learning.aim(context.cov))
    if draws.checks >= TUNING.fewest_checks and judged.probability > 0:
        estimate = estimate_from(context, fit.proposal, draws, judged)
        state = replace(state, estimate=replace(estimate, learned_errors=draws.wrong_verdicts()))
    if draws.cut_short:
        return replace(state, cause=Cause.BUDGET_SPENT)
    if draws.checks < TUNING.fewest_checks:
        return replace(state, cause=Cause.MORE_CHECKS_NEEDED)
    to_come = _reported(context, state, draws)
    if noise := learning.solver_noise:
        if to_come > TUNING.noisy_work / context.cov**2:
            estimate = replace(state.estimate, reason=noise.reason)
            return replace(state, estimate=estimate, cause=Cause.SOLVER_TOO_NOISY)
    elif to_come > max(TUNING.worse_than_planned * plan.cost, model.cost):
        return _sent_back(state, Cause.MODEL_OFTEN_WRONG)
    if not state.scouted:
        return replace(state, cause=Cause.FIRST_CHECKS_PASSED)
    return replace(state, cause=Cause.MORE_CHECKS_NEEDED if to_come else Cause.CHECKS_PASSED)


def scout_early(context: Context, state: State) -> State:
    """Send half of the scouts before any check, where the stored solves are for other constants.

    The model then knows today's constants only near the limit state. Scouts would often send it
    back to learn, and the checks would be lost. These count towards the guard like any solve.
    """
    model, learning = context.model, state.learning
    assert learning and learning.fit
    count = context.in_batches(context.scouts / 2)
    points = draw_scouts(context.rng, count, model.dims[-1], learning.fit.proposal.beta)
    training, _ = learning.training.solved(model, points, on_finest=True)
    state = replace(state, learning=replace(learning, training=training, early_scouts=count))
    if len(found := _unexplained(context, learning.fit, training)):
        return _sent_back(replace(state, unexplained=found), Cause.MODEL_MISSES_A_MODE)
    return replace(state, cause=Cause.NEW_SOLVES)


def scout_learned(context: Context, state: State) -> State:
    """Look all around for failures that the learned level does not know of."""
    model, learning, draws = context.model, state.learning, state.draws
    assert learning and learning.fit and draws is not None
    training, learned = learning.training, learning.fit.learned
    if context.scouts and not learning.fit.proposal.crude:
        points = _scouts(context, learning)
        if len(points) and learned.mesh:
            training.solves.solve([(model.finest, training.solves.add(points))], tolerant=True)
        elif len(points):
            training, _ = training.solved(model, points, on_finest=True)
        context.report(Step("check", model.finest))
        found = _unexplained(context, learning.fit, training)
        if len(found):
            lacking = False
            if learned.mesh:
                training, values = training.solved(model, found, on_finest=False)
                lacking = bool((learned.mesh.forecast(found, values)[0] > 0).any())
            state = replace(state, learning=replace(learning, training=training), unexplained=found)
            # No amount of learning finds a mode that the mesh to be learnt does not have.
            return _sent_back(state, Cause.MODEL_IS_POOR if lacking else Cause.MODEL_MISSES_A_MODE)
        state = replace(state, learning=replace(learning, training=training))
    done = not _reported(context, replace(state, scouted=True), draws)
    cause = Cause.CHECKS_PASSED if done else Cause.MORE_CHECKS_NEEDED
    return replace(state, scouted=True, cause=cause)


def accept(context: Context, state: State) -> State:
    """End the run, unless failures without a value may matter. No model learns those.

    They are failed solves that count as failures, and values of g that are infinite.
    """
    model, learning, estimate = context.model, state.learning, state.estimate
    assert learning
    points = learning.training.finest_points[learning.training.finest_values == -math.inf]
    negligible = TUNING.negligible * estimate.cov * estimate.probability
    try:
        FailedSolves(model, {model.finest: list(points)}).bound(negligible, context.rng)
    except SolveError:
        return replace(state, unexplained=points, cause=Cause.MODEL_IS_POOR)
    except OutOfBudget:
        return replace(state, estimate=replace(estimate, cov=math.inf), cause=Cause.BUDGET_SPENT)
    return replace(state, cause=Cause.FINISHED)


def hand_over(context: Context, state: State) -> State:
    """Go on without a learned level, from the solves that were made for it."""
    learning = state.learning
    assert learning
    estimate = replace(state.estimate, cov=math.inf, learned_errors=None)
    state = replace(state, estimate=estimate, draws=None, scouted=False)
    if (noise := learning.solver_noise) and noise.share > TUNING.harmless_noise:
        # Markov chains would stick wherever the noise happened to be low.
        estimate = replace(state.estimate, reason=noise.reason)
        return replace(state, estimate=estimate, cause=Cause.SOLVER_TOO_NOISY)
    if fit := learning.fit:
        earlier = [] if state.unexplained is None else [state.unexplained]
        found = np.vstack([*earlier, _unexplained(context, fit, learning.training)])
        start = fit.proposal.proposal if fit.plan.doubt < TUNING.most_starting_doubt else None
        state = replace(state, start=start, unexplained=found if len(found) else None)
    return replace(state, cause=Cause.NO_LEARNED_LEVEL)


def _reported(context: Context, state: State, draws: CascadeDraws) -> float:
    """Report the estimate from the checks so far. Gives the cost of the checks still to come."""
    assert state.learning
    model, judged = context.model, assess_checks(draws, state.learning.aim(context.cov))
    to_come = max(judged.needed / len(draws) - 1, 0.0) * draws.cost(model)
    expected = model.cost + to_come + TUNING.usual_scouts * context.scouts * (not state.scouted)
    step = Step("sample", model.finest, threshold=0.0, probability=min(judged.probability, 1.0))
    context.report(replace(step, cov=judged.cov, expected_cost=expected))
    return to_come


def _has_many_modes(fit: ModelFit) -> bool:
    """Whether known modes hide most scouts' failures, with room left for others beside them."""
    return min(len(fit.proposal.modes), fit.candidates.points.shape[1] - 1) >= TUNING.hiding_modes


def _scouts(context: Context, learning: Learning) -> Array:
    fit = learning.fit
    assert fit
    rng, solved, beta = context.rng, learning.training.finest_points, fit.proposal.beta
    if learning.training.solver.failed_earlier:
        solved = solved[learning.training.finest_ids >= learning.training.solves.earlier]
    if not _has_many_modes(fit):
        points = missing_scouts(rng, solved, context.scouts, beta, context.batch)
        if learning.setbacks or not learning.early_scouts:
            return points
        # The early scouts count too, so that the run sends no more than it was asked for.
        waves = math.ceil((context.scouts - learning.early_scouts) / context.batch)
        return points[: max(waves, 0) * context.batch]
    # A scout that a known mode makes fail tells nothing of another, so those are left out. Earlier
    # solves crowd at the known modes, and stand in for none.
    count = -(-context.scouts * 3 // 2 // context.batch) * context.batch
    points = draw_scouts(rng, 4 * count, solved.shape[1], beta)
    return points[fit.learned.forecast(points)[0] > 0][:count]


def _with_checks(context: Context, learning: Learning, draws: CascadeDraws) -> Learning:
    """With the latest checks among the rows, in case the model has to learn on."""
    points, values = draws.latest
    if len(points):
        solves, ids = learning.training.solves, learning.training.solves.add(points)
        for level, g in zip(draws.cascade.levels[1:], values, strict=True):
            assert level.level is not None
            solves.note(level.level, ids[~np.isnan(g)], g[~np.isnan(g)])
    return learning


def _sent_back(state: State, cause: Cause) -> State:
    """Drop the checks from the estimate, and learn on if the model may still be mended."""
    learning = state.learning
    assert learning
    state = replace(state, estimate=replace(state.estimate, cov=math.inf, learned_errors=None))
    if learning.setbacks >= TUNING.most_setbacks:
        return replace(state, cause=Cause.MODEL_IS_POOR)
    learning = replace(learning, setbacks=learning.setbacks + 1, history=(), errors=())
    return replace(state, learning=learning, cause=cause)


def _unexplained(context: Context, fit: ModelFit, training: Training) -> Array:
    """Failures on the finest level that the learned level neither foresaw nor can account for.

    A model can fit a lone failure by a dip around it, and still know nothing of its mode. So a
    failure is accounted for only if the model knows a straight way from it to a likely failure.
    """
    recent = slice(-TUNING.most_old_scouts, None)
    points, values = training.finest_points[recent], training.finest_values[recent]
    expected, failed = fit.learned.forecast(points)[0], values <= 0
    likely = fit.candidates.points[fit.candidates.values <= 0][:256]
    doubtful = failed & ~_foreseen(
        fit.learned.held_out(training.finest_ids[recent], expected), values
    )
    margins = np.full(len(points), -np.inf)
    if not len(likely):
        margins[doubtful] = expected[doubtful]
    elif doubtful.any():
        ends = likely[np.argsort(-points[doubtful] @ likely.T, axis=1)[:, :3]]
        shares = np.linspace(0, 0.8, 6)[:, None, None, None]
        ways = (1 - shares) * points[doubtful, None] + shares * ends
        mean, noise = fit.learned.forecast(ways.reshape(-1, points.shape[1]))
        safest = (mean - noise).reshape(ways.shape[:-1]).max(axis=0).min(axis=1)
        margins[doubtful] = np.where(safest > 0, np.maximum(safest, expected[doubtful]), 0.0)
    # A failure just beyond the forecast limit state is an error that the checks allow for.
    usual = np.median(fit.learned.forecast(context.rng.standard_normal((64, points.shape[1])))[0])
    least, most = np.multiply(TUNING.surprising_margins, max(usual, 0))
    # The latest points are the scouts, whose errors are the largest.
    latest = slice(-max(context.scouts // 2, 1), None)
    error = typical_errors(values[latest], expected[latest], expected[latest])[0]
    # Among many modes, no scout is far from all of them.
    return points[margins > (least if _has_many_modes(fit) else np.clip(3 * error, least, most))]


def _foreseen(forecasts: Array, values: Array) -> Mask:
    return abs(forecasts - values) < TUNING.foreseen_error * abs(values)
