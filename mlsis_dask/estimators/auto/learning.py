"""The phases of `Auto` that build a learned level, in waves of `batch` solves."""

import math
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...surrogates.gaussian_process import MOST_CURVED
from ..interface import Estimate, Model, Step
from ..outputs import Solver
from ..solves import Solves
from .calibration import chance_below, doubt, fit_line, typical_errors
from .cascade import CascadeDraws, Draws
from .design import doubtful_rows, first_design, weak_spots
from .exploration import Context
from .learned import LearnedLevel, learn_outputs
from .model_proposal import proposal_for
from .noise import differ, measure_noise, twins
from .planning import plan_checks
from .state import Cause, State
from .training import Learning, ModelFit, Training
from .tuning import TUNING


def begin_learning(context: Context, state: State) -> State:
    """Gather the store's solves, and add a first design where they are too few."""
    model, solver, finest = context.model, context.model.solver, context.model.finest
    if not (context.surrogate and solver) or model.dims[0] > TUNING.most_learned_inputs:
        return replace(state, cause=Cause.NO_LEARNED_LEVEL)
    # The first points go to every level that may be worth learning, to show which one is.
    levels = [*_coarse_candidates(context, solver), finest]
    several = len(levels) > 1
    wanted = TUNING.design_sizes[0] if several else _design_size(solver, finest, model.dims[-1])
    solves = Solves.with_stored(model)
    stored = np.array([solves.g(level, solves.ids(finest)) for level in levels])
    shared = stored[:, ~np.isnan(stored).any(axis=0)]
    # Those furthest from the limit state are most like a design.
    shared = shared[:, np.argsort(-abs(shared[-1]), kind="stable")[:wanted]]
    # One of an earlier design's points is a twin, and a changed law may rule out a few more.
    enough = shared.shape[1] >= 0.75 * wanted if several else stored.shape[1] >= wanted
    level = _level_to_learn(context, solver, levels, list(shared)) if enough else finest
    if enough and model.dims[level] <= TUNING.most_learned_inputs:
        learning = Learning(Training(solver, solves, level, finest))
        return replace(state, learning=learning, cause=Cause.NEW_SOLVES)

    points = first_design(context.rng, context.in_batches(wanted), model.dims[-1])
    points[-1] = twins(points[0])
    ids = solves.add(points)
    solves.solve([(level, ids) for level in levels], tolerant=True)
    values = [solves.g(level, ids) for level in levels]
    level = _level_to_learn(context, solver, levels, values)
    if model.dims[level] > TUNING.most_learned_inputs:
        return replace(state, cause=Cause.NO_LEARNED_LEVEL)
    learning = Learning(Training(solver, solves, level, finest))
    context.report(Step("learn", finest))
    if differ(values[-1][:1], values[-1][-1:], values[-1]):
        learning = replace(learning, solver_noise=measure_noise(model, finest, points, values[-1]))
    return replace(state, learning=learning, cause=Cause.NEW_SOLVES)


def fit_model(context: Context, state: State) -> State:
    """Fit the learned level and a proposal for it, and decide whether to learn more."""
    model, learning = context.model, state.learning
    assert learning
    training, poor = learning.training, replace(state, cause=Cause.MODEL_IS_POOR)
    if len(training.rows) < _first_rows(context, training):
        return replace(state, cause=Cause.TOO_FEW_SOLVES)
    rows = training.rows
    rows = replace(rows, points=rows.points[:, : model.dims[training.level]])
    learned = learn_outputs(training.solver, training.level, rows, training.shift, learning.learned)
    if learned and training.level < model.finest:
        pairs = training.finest_points, training.paired, training.finest_values
        learned = learned.with_difference(model.finest, *pairs)
    if learned is None:
        return poor
    learning = replace(learning, learned=learned)
    if _design_to_add(context, learning):
        return replace(state, learning=learning, cause=Cause.TOO_FEW_SOLVES)
    many = training.rows.inputs.shape[1] > MOST_CURVED
    if many and not learning.fit and learned.held_out_error > TUNING.hopeless_error:
        return replace(poor, learning=learning)
    fit = _with_proposal(context, learning, learning.calibrated(learned))
    if isinstance(fit, Cause):
        return replace(state, learning=learning, cause=fit)
    history = (*learning.history, (model.cost, len(training.rows), fit.plan.cost))
    learning = replace(learning, fit=fit, history=history)
    rough = Estimate(min(fit.plan.cascade.probability, 1.0), math.inf, model.finest)
    state = replace(state, learning=learning, estimate=rough, cause=_progress(context, learning))
    context.report(Step("learn", training.level, expected_cost=_forecast(context, state)))
    return state


def extend_design(context: Context, state: State) -> State:
    """Solve more points from all over, since the model has too few to point anywhere."""
    model, learning = context.model, state.learning
    assert learning
    count = context.in_batches(_design_to_add(context, learning))
    points = first_design(context.rng, count, model.dims[-1])
    training, _ = learning.training.solved(model, points, on_finest=False)
    context.report(Step("learn", training.level))
    return replace(state, learning=replace(learning, training=training), cause=Cause.NEW_SOLVES)


def learn(context: Context, state: State) -> State:
    """Solve one wave of the points whose verdict the learned level is most in doubt about."""
    learning = state.learning
    assert learning and learning.fit and learning.learned
    draws, on_finest = learning.fit.candidates, _needs_pairs(context, learning)
    # The floor on the noise keeps a model that claims to be exact from asking for no point.
    noise = np.maximum(learning.fit.noise, 0.02 * np.median(abs(draws.values)))
    doubts = draws.weights * doubt(draws.values, noise) ** TUNING.doubt_power
    wanted = context.batch if on_finest else _wave(context, learning)
    rows = doubtful_rows(context.rng, draws.points, doubts, context.in_batches(wanted))
    training, values = learning.training.solved(
        context.model, draws.points[rows], on_finest=on_finest
    )
    errors = typical_errors(values, *learning.learned.on_source(draws.points[rows]))
    lost = learning.lost_waves + (np.mean(~np.isfinite(values)) > TUNING.lost_share)
    learning = replace(
        learning, training=training, errors=(*learning.errors, errors), lost_waves=int(lost)
    )
    # A model cannot learn a limit state at which the solver gives no outputs.
    cause = Cause.MODEL_IS_POOR if lost > TUNING.most_lost_waves else Cause.NEW_SOLVES
    return replace(state, learning=learning, cause=cause)


def probe(context: Context, state: State) -> State:
    """Solve where the learned level has a minor failure mode that no solve has come near."""
    learning = state.learning
    assert learning and learning.fit
    training, recent = learning.training, slice(-TUNING.most_old_scouts, None)
    if context.scouts and training.is_for_other_constants and not learning.early_scouts:
        return replace(state, cause=Cause.CONSTANTS_ARE_NEW)
    solved, values = training.finest_points[recent], training.finest_values[recent]
    count = context.in_batches(TUNING.spots_per_wave)
    points = weak_spots(context.rng, learning.fit, solved, solved[values <= 0], count)
    if not len(points):
        fit = learning.fit
        draws = CascadeDraws.none(fit.proposal.proposal, fit.plan.cascade)
        return replace(state, draws=draws, cause=Cause.NO_WEAK_SPOTS)
    if learning.probes >= TUNING.most_probes:
        return replace(state, cause=Cause.MODEL_IS_POOR)
    training, _ = training.solved(context.model, points, on_finest=True)
    learning = replace(learning, training=training, probes=learning.probes + 1)
    return replace(state, learning=learning, cause=Cause.NEW_SOLVES)


def _design_size(solver: Solver, level: int, dim: int) -> int:
    inputs = solver.inputs(level, np.zeros((1, dim))).shape[1]
    return int(np.clip(2 * min(inputs, dim) + 4, *TUNING.design_sizes))


def _first_rows(context: Context, training: Training) -> int:
    """The rows for a first fit. On a cheap mesh it costs little to settle every slope at once."""
    model, level = context.model, training.level
    cheap = min(TUNING.cheap_design / model.costs[level], 2 * model.dims[level] + TUNING.spare_rows)
    return max(
        _design_size(training.solver, level, model.dims[level]), int(cheap) * (level < model.finest)
    )


def _design_to_add(context: Context, learning: Learning) -> int:
    """With fewer rows than inputs, a poor model says nothing yet of how good it can become."""
    training, learned, rows = learning.training, learning.learned, len(learning.training.rows)
    if learned is None:
        return _first_rows(context, training) - rows
    if learning.fit or learned.held_out_error < TUNING.hopeless_error:
        return 0
    return max(min(rows // 2, training.rows.inputs.shape[1] + TUNING.spare_rows - rows), 0)


def _learning_cost(model: Model, solver: Solver, level: int) -> float:
    """The usual cost of learning a level, with what it adds to the checks if it is a coarse one."""
    inputs = solver.inputs(level, np.zeros((1, model.dims[level]))).shape[1]
    rows = TUNING.usual_rows[0] + TUNING.usual_rows[1] * inputs
    return model.costs[level] * rows + TUNING.coarse_overhead * (level < model.finest)


def _coarse_candidates(context: Context, solver: Solver) -> list[int]:
    """The coarse levels that would be cheaper to learn than the finest, if they agreed with it."""
    model = context.model
    finest = _learning_cost(model, solver, model.finest)
    cheap = [level for level in range(model.finest) if model.costs[level] <= TUNING.dearest_coarse]
    return [level for level in cheap if _learning_cost(model, solver, level) < finest]


def _level_to_learn(
    context: Context, solver: Solver, levels: list[int], values: list[Array]
) -> int:
    """The level that promises the least cost, in solves to learn it and to make up for it."""
    model = context.model
    costs = {model.finest: (finest := _learning_cost(model, solver, model.finest))}
    for level, coarse in zip(levels[:-1], values, strict=False):
        blur = _blur(coarse, values[-1])
        # The difference is either left to the checks or learnt. That is the easier the smaller it
        # is, and the fewer limits have a difference of their own.
        checks = (TUNING.doubt_per_noise * blur / context.cov) ** 2
        share = TUNING.learnt_per_noise * blur * len(solver.cut_sets(level))
        costs[level] = _learning_cost(model, solver, level) + min(checks, finest * min(share, 1.0))
    return min(costs, key=costs.__getitem__)


def _blur(coarse: Array, finest: Array) -> float:
    """The share of the finest level's spread that a coarse level leaves unexplained."""
    line, finite = fit_line(0, coarse, finest), finest[np.isfinite(finest)]
    if line is None:
        return math.inf
    # A quantile range, since a skewed g has its large spread far from the limit state.
    spread = np.ptp(np.quantile(finite, [0.07, 0.69])) / 2
    return line.noise / spread if spread else math.inf


def _with_proposal(context: Context, learning: Learning, learned: LearnedLevel) -> ModelFit | Cause:
    model, last = context.model, learning.fit
    fit = proposal_for(context, learned, last.proposal if last else None)
    if isinstance(fit, Cause):
        return fit
    points = fit.proposal.draw(TUNING.candidates, model.dims[-1], context.rng)
    mean, noise = learned.forecast(points)
    draws = Draws(points, np.exp(-fit.proposal.log_ratio(points)), mean)
    if not draws.weights @ chance_below(mean, noise) > 1e-200:
        return Cause.MODEL_NEVER_FAILS
    return ModelFit(
        learned,
        fit,
        draws,
        noise,
        plan_checks(model, learned, draws, noise, learning.aim(context.cov)),
    )


def _progress(context: Context, learning: Learning) -> Cause:
    """Whether more learning would save more checks than it costs."""
    training, fit = learning.training, learning.fit
    assert fit
    price, inputs = context.model.costs[training.level], training.rows.inputs.shape[1]
    tested = _is_tested(learning)
    noise = learning.solver_noise
    if tested and noise and noise.size > 0.5 * np.median(fit.noise):
        return Cause.MODEL_IS_GOOD
    # The more rows there are for today's constants, the less a further one teaches.
    own = len(training.rows) - training.earlier * training.is_for_other_constants
    fitted = min(len(fit.learned.margins), own)
    slow = fitted * min(fitted / TUNING.most_rows, 0.8)
    worth = max(TUNING.worth_a_wave * _wave(context, learning), slow)
    learnable = fit.plan.doubt_costs[0] > worth * price
    if tested and not (learnable or _needs_pairs(context, learning)):
        return Cause.MODEL_IS_GOOD
    (_, first_rows, _), (spent, rows, _) = learning.history[0], learning.history[-1]
    checks = min(checks for _, _, checks in learning.history[-2:])
    # Several waves are compared with what they saved, since single ones are erratic.
    before = [entry for entry in learning.history if entry[0] <= spent / TUNING.recent_growth]
    saved = min((checks for _, _, checks in before[-2:]), default=math.inf) - checks
    stalled = bool(before) and saved < spent - before[-1][0]
    # Doubt is cheaper to resolve on a coarse mesh, though the proposal must still fit.
    usable = tested and fit.plan.doubt < TUNING.most_doubt / math.sqrt(max(price, 0.25))
    cheap = usable and sum(fit.plan.doubt_costs) < TUNING.checks_per_solve * spent
    added = rows - first_rows
    if added > TUNING.most_rows or (stalled and (cheap or added > TUNING.patience_rows + inputs)):
        return Cause.MODEL_IS_GOOD if usable else Cause.MODEL_IS_POOR
    return Cause.MORE_TO_LEARN


def _is_tested(learning: Learning) -> bool:
    """Whether the model has met a true failure, and solves near the limit state have tried it."""
    training = learning.training
    # So many rows of an earlier run for the same constants have done so too.
    stored = training.stored > TUNING.first_checks and not learning.setbacks
    tried = bool(learning.errors) or stored
    return tried and bool((training.finest_values <= 0).any())


def _wave(context: Context, learning: Learning) -> float:
    """The solves in a wave: a batch, but more where they are cheap or the run has made many."""
    training = learning.training
    rows, price = len(training.rows) - training.earlier, context.model.costs[training.level]
    return max(context.batch, TUNING.wave_share * rows, min(context.batch / price, rows / 2))


def _needs_pairs(context: Context, learning: Learning) -> bool:
    """Whether the next wave should also teach the difference from the finest level."""
    assert learning.fit
    if learning.training.level == context.model.finest:
        return False
    pairs = float(np.count_nonzero(~np.isnan(learning.training.paired)))
    own, difference = learning.fit.plan.doubt_costs
    untested = not _is_tested(learning)
    # A difference that many pairs have not taught is mostly noise.
    return untested or (max(pairs, own) < difference and pairs < TUNING.most_pairs)


def _forecast(context: Context, state: State) -> float:
    """What the run will have cost at its end, if the learned level serves."""
    assert state.learning and state.learning.fit
    plan = state.learning.fit.plan
    checks = plan.cost
    if state.cause is Cause.MORE_TO_LEARN:
        # Learning usually removes the doubt for about as many solves as it has taken so far.
        floor = plan.cost - sum(plan.doubt_costs)
        checks = min(checks, max(floor, 2.5 / context.cov) + context.model.cost)
    return context.model.cost + checks + TUNING.usual_scouts * context.scouts * (not state.scouted)
