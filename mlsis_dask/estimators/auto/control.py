"""The order of `Auto`'s phases: which one follows which, and why.

The phases have the names of the steps in the manual's page on `Auto`.
"""

import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace

from ..interface import Ending, Estimate, OutOfBudget
from .calibration import Calibration
from .checking import accept, check, hand_over, scout_early, scout_learned
from .exploration import Context, Exploration
from .failed_solves import FailedSolves
from .fallback import fall_back
from .learning import begin_learning, extend_design, fit_model, learn, probe
from .no_failure import seek_failure
from .phases import (
    calibrate,
    choose_level,
    compare_levels,
    fit_proposal,
    reach_failure,
    sample,
    scout,
    scout_finest,
)
from .state import Cause, State
from .tuning import TUNING

Phase = Callable[[Context, State], State]

NEXT: dict[Cause, Phase | None] = {
    Cause.START: begin_learning,
    # From begin_learning, extend_design, learn, probe, scout_early and seek_failure.
    Cause.NEW_SOLVES: fit_model,
    # From fit_model.
    Cause.TOO_FEW_SOLVES: extend_design,
    Cause.MORE_TO_LEARN: learn,
    Cause.MODEL_IS_GOOD: probe,
    Cause.MODEL_IS_POOR: hand_over,
    Cause.MODEL_NEVER_FAILS: seek_failure,
    # From probe.
    Cause.CONSTANTS_ARE_NEW: scout_early,
    Cause.NO_WEAK_SPOTS: check,
    # From check and scout_learned.
    Cause.FIRST_CHECKS_PASSED: scout_learned,
    Cause.MORE_CHECKS_NEEDED: check,
    Cause.CHECKS_PASSED: accept,
    Cause.MODEL_OFTEN_WRONG: fit_model,
    Cause.MODEL_MISSES_A_MODE: fit_model,
    # From begin_learning and hand_over.
    Cause.NO_LEARNED_LEVEL: compare_levels,
    # From compare_levels.
    Cause.LEVELS_COMPARED: choose_level,
    # From choose_level.
    Cause.LEVEL_CHOSEN: reach_failure,
    Cause.TOO_MANY_INPUTS: fall_back,
    # From reach_failure.
    Cause.FAILURE_REACHED: scout,
    Cause.COARSE_LEVEL_NEVER_FAILS: choose_level,
    # From scout.
    Cause.NO_FURTHER_MODES: fit_proposal,
    Cause.ENDLESS_MODES_ON_COARSE_LEVEL: choose_level,
    Cause.ENDLESS_MODES: fall_back,
    # From fit_proposal.
    Cause.FITTED_ON_FINEST_LEVEL: sample,
    Cause.FITTED_ON_COARSE_LEVEL: scout_finest,
    # From scout_finest.
    Cause.COARSE_LEVEL_HAS_ALL_MODES: calibrate,
    Cause.COARSE_LEVEL_LACKS_A_MODE: choose_level,
    # From calibrate.
    Cause.CASCADE_PLANNED: sample,
    Cause.LIMIT_STATE_LIES_ELSEWHERE: reach_failure,
    Cause.COARSE_LEVEL_TOO_NOISY: choose_level,
    # From sample.
    Cause.MORE_DRAWS_NEEDED: sample,
    Cause.CASCADE_TOO_SLOW: choose_level,
    Cause.PROPOSAL_TOO_POOR: fit_proposal,
    Cause.NO_PROPOSAL_FITS: fall_back,
    Cause.FAR_BELOW_EXPLORATION: fall_back,
    # The ends of a run.
    Cause.FINISHED: None,
    Cause.NO_FAILURE_FOUND: None,
    Cause.SOLVER_TOO_NOISY: None,
    Cause.BUDGET_SPENT: None,
}

_PURPOSES: dict[Phase, str] = {
    **dict.fromkeys([begin_learning, extend_design, learn, probe], "learning"),
    **dict.fromkeys([scout_early, scout_learned, seek_failure, scout, scout_finest], "scouting"),
    **dict.fromkeys([check, accept], "checking"),
    **dict.fromkeys([sample, fall_back], "sampling"),
}
"""What a phase's solves are reported as. Those of the others are exploring."""
_ENDINGS = {
    Cause.NO_FAILURE_FOUND: Ending.NO_PROGRESS,
    Cause.SOLVER_TOO_NOISY: Ending.SOLVER_UNUSABLE,
    Cause.BUDGET_SPENT: Ending.BUDGET_SPENT,
}
_EARLY_ENDS = (Cause.BUDGET_SPENT, Cause.SOLVER_TOO_NOISY)
_UNBOUNDED = (
    "The budget ended before the region in which solves fail was shown to be negligible. Those "
    "solves were counted as safe."
)


def run(context: Context) -> Estimate:
    strict, failed = context.model, FailedSolves(context.model)
    tolerant = replace(context, model=failed.tolerant_model())
    state = State(Estimate(0.0, math.inf, strict.finest), Exploration(Calibration(strict.finest)))
    spent: dict[str, float] = defaultdict(float)
    while phase := NEXT[state.cause]:
        before = strict.cost
        try:
            # Subset simulation rests on every solve, so none of its failed ones is let pass.
            state = phase(context if phase is fall_back else tolerant, state)
        except OutOfBudget as error:
            state = replace(_not_converged(state, str(error)), cause=Cause.BUDGET_SPENT)
        spent[_PURPOSES.get(phase, "exploring")] += strict.cost - before
        # The estimate may still be far too low, so only a plainly likely failed solve ends the run.
        failed.raise_if_likely(max(state.estimate.probability * 100, TUNING.likely_failed_solve))
    before = strict.cost
    state = _with_failed_solves(context, _with_omissions(context, state), failed)
    spent["scouting"] += strict.cost - before
    warnings = (*dict.fromkeys(state.warnings), *state.estimate.warnings)
    spent = {purpose: cost for purpose, cost in spent.items() if cost}
    ending = _ENDINGS.get(state.cause, state.estimate.ending)
    return replace(state.estimate, warnings=warnings, spent=spent, ending=ending)


def _with_omissions(context: Context, state: State) -> State:
    """Say what a run that ended early has left out, and whether the solver is noisy."""
    noise = state.learning.solver_noise if state.learning else None
    if noise and state.cause is not Cause.SOLVER_TOO_NOISY:
        text = str(noise)
        state = state.warned(f"{text[0].upper()}{text[1:]}. The probability includes that noise.")
    if state.cause is Cause.BUDGET_SPENT:
        reason = f"max_cost = {context.model.max_cost:g} was reached"
        state = _not_converged(state, state.estimate.reason or reason)
        if math.isinf(state.estimate.cov):
            return state.warned(
                "The budget ended during exploration, before any solve had checked the estimate, "
                "so it has no error bar."
            )
    if context.scouts and not state.scouted and state.cause in _EARLY_ENDS:
        state = state.warned(
            "The scouts were left out, so a failure mode that g does not slope towards may have "
            "been missed, and the interval does not allow for one."
        )
    return state


def _with_failed_solves(context: Context, state: State, failed: FailedSolves) -> State:
    """Show that the failed solves are negligible beside the interval, or raise their error."""
    estimate = state.estimate
    if not any(failed.points.values()):
        return state
    if not estimate.converged and state.cause is Cause.BUDGET_SPENT:
        if math.isfinite(estimate.cov):
            failed.raise_if_likely(estimate.probability)
        return state.warned(_UNBOUNDED)
    try:
        negligible = TUNING.negligible * min(estimate.cov, 1.0) * estimate.probability
        bound = failed.bound(negligible, context.rng)
    except OutOfBudget as error:
        state = replace(_not_converged(state, str(error)), cause=Cause.BUDGET_SPENT)
        return state.warned(_UNBOUNDED)
    return state.warned(
        f"Where solves fail lies a probability of at most about {bound:.1g}, which is negligible "
        "beside the interval. Those solves were counted as safe."
    )


def _not_converged(state: State, reason: str) -> State:
    return replace(state, estimate=replace(state.estimate, reason=reason))
