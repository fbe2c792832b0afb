"""The phases of `Auto`. Each takes a state, and returns a new one with the cause of its end."""

import math
from dataclasses import replace

import numpy as np

from ..interface import Estimate, Step
from ..scouts import WAVE, draw_scouts, in_waves, unexpected
from .accuracy import Assessment, assess, falls_short
from .calibration import Calibration, across_the_limit, first_guess, fit_line, rank_correlation
from .cascade import Cascade, CascadeDraws, moments
from .exploration import Context, Exploration, ProposalFit, draw_round, first_round
from .learned import LearnedLevel
from .no_failure import without_failure
from .planning import plan_meshes, with_spread
from .reaching import reach, subset_simulation, with_prior_draws, with_walk_from
from .state import Cause, State
from .tuning import TUNING


def compare_levels(context: Context, state: State) -> State:
    """List the coarse levels that are worth exploring on, in the order in which to try them."""
    model, costs = context.model, context.model.costs
    state = replace(state, cause=Cause.LEVELS_COMPARED)
    if not model.finest:
        return state
    points = context.rng.standard_normal((TUNING.pairs, model.dims[-1]))
    values = model.wave([(level, points) for level in range(model.finest + 1)])
    context.report(Step("check", model.finest))
    if np.mean(values[-1] <= 0) >= TUNING.frequent:
        return state
    alike = {
        level: rank_correlation(values[level], values[-1])
        for level in sorted(range(model.finest), key=costs.__getitem__)
        if costs[level] <= TUNING.dearest_coarse and model.dims[level] <= TUNING.largest_dimension
    }
    close = [level for level, value in alike.items() if value >= TUNING.close_correlation]
    # Among levels that are all nearly free, the finest predicts best.
    while len(close) > 1 and costs[close[1]] <= TUNING.nearly_free:
        close.pop(0)
    # A level that is only roughly alike is tried first, but only if that may save much.
    price = (costs[close[0]] if close else 1.0) / TUNING.rough_saving
    rough = [k for k in alike if alike[k] >= TUNING.rough_correlation and costs[k] <= price]
    levels = sorted({*close, *(rough[-1:] if price > TUNING.rough_saving**-2 else [])})
    guesses = (first_guess(level, values[level], values[-1]) for level in levels)
    return _keeping_levels_that_fail(context, replace(state, candidates=tuple(guesses)))


def choose_level(context: Context, state: State) -> State:
    """Take the next coarse level to explore on, or else the finest."""
    model, candidates = context.model, state.candidates
    chosen = candidates[0] if candidates else Calibration(model.finest)
    known = Exploration(chosen)
    if state.learning and state.learning.learned and state.learning.training.level == chosen.level:
        # The half of the solves for learning that lies nearest to the limit state helps to find
        # the modes' directions.
        points, margins = state.learning.learned.points, state.learning.learned.margins
        near = abs(margins) <= np.median(abs(margins))
        known = replace(known, solved=((points[near], margins[near]),))
    if not candidates and model.finest:
        # No coarse level has proved itself, so none of their proposals is taken on trust.
        state = replace(state, start=None)
    state = replace(state, exploration=known, candidates=candidates[1:], moves=0, draws=None)
    too_many = model.dims[chosen.level] > TUNING.largest_dimension
    return replace(state, cause=Cause.TOO_MANY_INPUTS if too_many else Cause.LEVEL_CHOSEN)


def reach_failure(context: Context, state: State) -> State:
    """Find some part of the failure domain, and fit a first proposal to it."""
    level, finest = state.exploration.level, context.model.finest
    scouts = TUNING.exploring_scouts * context.scouts
    known, found = reach(context, state.exploration, None if state.moves else state.start, scouts)
    if found:
        if math.isinf(state.estimate.cov):
            rough = Estimate(min(known.fit.probability, 1.0), math.inf, level)
            state = replace(state, estimate=rough)
        return replace(state, exploration=known, cause=Cause.FAILURE_REACHED)
    if state.moves:
        return _too_noisy(state, state.calibrations)
    if level < finest:
        return replace(state, cause=Cause.COARSE_LEVEL_NEVER_FAILS)
    lowest = min(float(values.min()) for _, values in known.solved)
    return without_failure(context, state, lowest)


def scout(context: Context, state: State) -> State:
    """Look all around for failures that the known modes do not explain, until there are none."""
    model, known = context.model, state.exploration
    level, dim = known.level, model.dims[known.level]
    count = TUNING.exploring_scouts * context.scouts
    if state.unexplained is not None and known.fit.modes and not state.moves:
        known = with_walk_from(context, known, state.unexplained[:, :dim], known.fit.beta).updated()
    for _ in range(TUNING.most_scoutings):
        fit = known.fit
        if not (count and fit.modes):
            break
        width = count * math.ceil(len(fit.modes) / TUNING.modes_per_batch)
        points = draw_scouts(context.rng, width, dim, fit.beta, known.widening)
        failed = known.calibration.predict(model.evaluate(level, points)) <= 0
        context.report(Step("check", level))
        if failed.mean() > TUNING.crowded and known.widening > TUNING.least_widening:
            known = replace(known, widening=known.widening * TUNING.narrowing)
            continue
        # Each known mode is taken as the half-space beyond its centre.
        centres = np.array([mode.close.mean for mode in fit.modes])
        distances = np.maximum(np.linalg.norm(centres, axis=1), 1e-9)
        new = unexpected(failed, np.min(distances - points @ centres.T / distances, axis=1))
        if not new.any():
            break
        known = with_walk_from(context, known, points[new], fit.beta).updated()
        if known.rare_weight(fit, known.chains[-1:]) < fit.outside_weight:
            break
    else:
        if level == model.finest:
            return replace(state, exploration=known, cause=Cause.ENDLESS_MODES)
        if state.moves:
            return _too_noisy(state, state.calibrations)
        return replace(state, candidates=(), cause=Cause.ENDLESS_MODES_ON_COARSE_LEVEL)
    return replace(state, exploration=known, scouted=True, cause=Cause.NO_FURTHER_MODES)


def fit_proposal(context: Context, state: State) -> State:
    """Draw and refit in growing rounds, while they cost little beside the sampling to come."""
    model, known = context.model, state.exploration
    coarse, cost, begun = known.level < model.finest, model.costs[known.level], model.cost
    price = (cost + TUNING.share_to_finest * coarse) / context.cov**2
    count, variances = first_round(model, known.level), [known.fit.variance]
    for _ in range(TUNING.most_rounds if known.fit.modes else 0):
        # A round more often understates its variance than overstates it, so the one before counts.
        to_come = price * max(variances[-1], 0.5 * max(variances[1:][-2:], default=0))
        enough = to_come < max(TUNING.worth_a_round * count * cost, 2 * (model.cost - begun))
        if known.draws and enough:
            break
        if not coarse and count > model.remaining:
            return _with_last_round(context, state, known, count)
        draws, mean, variance = draw_round(context, known.calibration, known.fit.proposal, count)
        known = known.with_draws(draws)
        known = known.refitted(mean or known.fit.probability, variance) or known
        variances.append(variance)
        count = min(2 * count, TUNING.largest_round)
    if coarse:
        return replace(state, exploration=known, cause=Cause.FITTED_ON_COARSE_LEVEL)
    empty = CascadeDraws.none(known.fit.proposal, Cascade((known.calibration,)))
    return replace(state, exploration=known, draws=empty, cause=Cause.FITTED_ON_FINEST_LEVEL)


def _with_last_round(context: Context, state: State, known: Exploration, count: int) -> State:
    """Solve as much of a round as the budget allows, and estimate from it or the round before."""
    empty = CascadeDraws.none(known.fit.proposal, Cascade((known.calibration,)))
    draws = empty.extended(context.model, count, context.rng)
    if known.draws and len((before := known.draws[-1]).weights) > len(draws):
        ones = np.ones_like(before.values)
        table = np.array([before.values, before.values, 0 * ones, ones])[:, None]
        draws = replace(empty, weights=before.weights, table=table, points=(before.points,))
    if len(draws) >= WAVE:
        judged = assess(draws.terms(), context.cov, known.rare_weight(known.fit, known.chains))
        state = replace(state, estimate=estimate_from(context, known.fit, draws, judged))
    return replace(state, cause=Cause.BUDGET_SPENT)


def scout_finest(context: Context, state: State) -> State:
    """Look for failures of the finest level where the exploring level gives no hint of them."""
    model, known = context.model, state.exploration
    if state.moves:
        # This level has passed before it was explored again.
        return replace(state, cause=Cause.COARSE_LEVEL_HAS_ALL_MODES)
    state = replace(state, start=known.fit.proposal)
    count = context.scouts
    points = draw_scouts(context.rng, count, model.dims[-1], known.fit.beta, known.widening)
    coarse, finest = model.wave([(known.level, points), (model.finest, points)])
    context.report(Step("check", model.finest))
    points = points[unexpected(finest <= 0, known.calibration.predict(coarse))]
    if not len(points):
        return replace(state, cause=Cause.COARSE_LEVEL_HAS_ALL_MODES)
    if state.unexplained is not None:
        points = np.vstack([points, state.unexplained])
    state = replace(state, unexplained=points, cause=Cause.COARSE_LEVEL_LACKS_A_MODE)
    return _keeping_levels_that_fail(context, state)


def _keeping_levels_that_fail(context: Context, state: State) -> State:
    """Without the candidates that do not fail wherever the finest level has failed unexplained."""
    if state.unexplained is None:
        return state
    values = context.model.wave([(c.level, state.unexplained) for c in state.candidates])
    pairs = zip(state.candidates, values, strict=True)
    candidates = tuple(candidate for candidate, g in pairs if (candidate.predict(g) <= 0).all())
    if not candidates:
        state = state.warned(
            "The finest level fails in places where the coarse levels are far from failing, so "
            "they were not used. They may lack a failure mode."
        )
    return replace(state, candidates=candidates)


def calibrate(context: Context, state: State) -> State:
    """Compare all levels near the limit state, and plan the cascade of least work."""
    model, known = context.model, state.exploration
    if state.moves == TUNING.most_moves:
        return _too_noisy(state, state.calibrations)
    draws = known.draws[-1]
    rows = across_the_limit(known.calibration.predict(draws.values), context.rng)
    points = context.rng.standard_normal((TUNING.pairs, model.dims[-1]))
    points[:, : model.dims[known.level]] = draws.points[rows]
    others = [level for level in range(model.finest + 1) if level != known.level]
    values = dict(zip(others, model.wave([(level, points) for level in others]), strict=True))
    values[known.level] = draws.values[rows]
    context.report(Step("check", model.finest))

    finest = values[model.finest]
    lines = tuple(filter(None, (fit_line(k, values[k], finest) for k in range(model.finest))))
    own = next((line for line in lines if line.level == known.level), None)
    if own is None:
        return _too_noisy(state, lines)
    low, high = TUNING.calibrated_failures
    if not low < np.mean(finest <= 0) < high:
        known = replace(known, calibration=replace(own, noise=0.0), draws=(), chains=())
        state = replace(state, exploration=known, calibrations=lines, moves=state.moves + 1)
        return replace(state, cause=Cause.LIMIT_STATE_LIES_ELSEWHERE)
    # Noise adds more failures than it removes, since the density rises towards the origin.
    margins = own.predict(draws.values)
    allowed = TUNING.most_blurring * draws.weights @ (margins <= 0)
    sharp = [c for c in lines if draws.weights @ c.unshifted().chance(margins) < allowed]
    known = replace(known, calibration=own).updated()
    if own not in sharp:
        return _too_noisy(state, tuple(sharp))
    cascade = plan_meshes(model, lines, own, draws, context.cov)
    empty = CascadeDraws.none(known.fit.proposal, cascade)
    return replace(state, exploration=known, draws=empty, cause=Cause.CASCADE_PLANNED)


def sample(context: Context, state: State) -> State:
    """Send one more wave of fresh draws through the cascade, and judge the estimate."""
    model, cov, known, draws = context.model, context.cov, state.exploration, state.draws
    assert draws is not None
    rare = known.rare_weight(known.fit, known.chains)
    if len(draws):
        wanted = min(
            assess(draws.terms(), cov, rare).needed - len(draws), TUNING.growth * len(draws)
        )
    else:
        # A first wave takes a quarter of the draws that seem to be needed.
        wanted = max(TUNING.fewest_draws, 0.25 * (draws.cascade.spread / cov) ** 2)
    widest = max(WAVE, TUNING.wave_numbers // model.dims[-1] // WAVE * WAVE)
    draws = draws.extended(model, min(in_waves(wanted), widest), context.rng)
    if draws.cut_short and len(draws) < WAVE:
        return replace(state, cause=Cause.BUDGET_SPENT)
    # π may follow earlier draws: each term still has the right mean, given those before it.
    mean, error = moments(draws.terms(top=0))
    if mean:
        spread = float(np.clip(error * math.sqrt(len(draws)), *TUNING.spreads))
        draws = replace(draws, cascade=with_spread(draws.cascade, spread, cov))
    judged = assess(draws.terms(), cov, rare)
    step = Step("sample", model.finest, threshold=0.0, probability=judged.probability)
    state, missing = replace(state, draws=draws), judged.needed - len(draws)
    expected = model.cost + max(missing, 0) * draws.price(model)
    context.report(replace(step, cov=judged.cov, expected_cost=expected))

    if missing <= 0 or draws.cut_short:
        state = replace(state, estimate=estimate_from(context, known.fit, draws, judged))
    if draws.cut_short:
        return replace(state, cause=Cause.BUDGET_SPENT)
    if missing <= 0:
        missed = known.level == model.finest and _misses_a_mode(context, known, judged.probability)
        return replace(state, cause=Cause.FAR_BELOW_EXPLORATION if missed else Cause.FINISHED)
    # Subset simulation has about this relative variance for each of its solves.
    subset_variance = 20 + 0.6 * math.log(known.fit.probability) ** 2
    hopeless = judged.needed > subset_variance * max(cov**-2, 400)
    # Exploring again costs at least as much as sampling from a good proposal.
    dear = missing * draws.price(model) > TUNING.patience * max(model.cost, 2.5 / cov**2, 1000)
    if not ((hopeless and len(draws) >= TUNING.fewest_draws) or (dear and not state.refitted)):
        return replace(state, cause=Cause.MORE_DRAWS_NEEDED)
    if known.level < model.finest:
        return replace(state, cause=Cause.CASCADE_TOO_SLOW)
    if state.refitted:
        return replace(state, cause=Cause.NO_PROPOSAL_FITS)
    known = known.with_draws(draws.finest()).updated()
    known = replace(known, latest_fit=replace(known.fit, variance=math.inf))
    return replace(state, exploration=known, refitted=True, cause=Cause.PROPOSAL_TOO_POOR)


def _too_noisy(state: State, usable: tuple[Calibration, ...]) -> State:
    """Give up the exploring level, and every candidate that is not among the `usable` ones."""
    levels = {calibration.level for calibration in usable}
    candidates = tuple(candidate for candidate in state.candidates if candidate.level in levels)
    return replace(state, candidates=candidates, cause=Cause.COARSE_LEVEL_TOO_NOISY)


def _misses_a_mode(context: Context, known: Exploration, probability: float) -> bool:
    """Whether subset simulation gave far more, and a second one ends outside the proposal.

    The first alone proves little: one lucky early hit makes it far too high.
    """
    if not falls_short(probability, known.subset_estimate):
        return False
    known = with_prior_draws(context, known)
    known = subset_simulation(context, known, *known.solved[-1])
    if not known.subset_estimate:
        return False
    weights = np.exp(-known.fit.proposal.log_ratio(known.chains[-1].points))
    # A mode that holds less than a fifth of the samples could not explain the shortfall.
    return bool(np.mean(weights > known.fit.outside_weight) > 0.2)


def estimate_from(
    context: Context, fit: ProposalFit, draws: CascadeDraws, judged: Assessment
) -> Estimate:
    probability, modes, warnings = min(judged.probability, 1.0), fit.modes, judged.warnings
    plain = len(draws.cascade.levels) == 1
    first, kept = draws.cascade.levels[0], draws.kept(probability, judged.cov)
    if isinstance(first, LearnedLevel):
        kept = replace(kept, predict_margins=first.least_margins)
    elif len(modes) > TUNING.many_modes:
        warnings += (
            f"The failure domain needed {len(modes)} separate parts to describe it. "
            "With so many, a small one may have been missed; compare with SuS.",
        )
    return Estimate(
        probability,
        judged.cov,
        context.model.finest,
        warnings=warnings,
        dof=judged.dof,
        binomial=(int(draws.terms().round().sum()), len(draws)) if fit.crude and plain else None,
        draws=kept,
        by_level=draws.by_level(),
        by_threshold=draws.by_threshold(kept.unseen),
    )
