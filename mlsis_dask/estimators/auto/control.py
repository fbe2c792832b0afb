"""The order of `Auto`'s phases: which one follows which, and why.

The phases have the names of the steps in the manual's page on `Auto`.
"""

import math
from collections.abc import Callable
from dataclasses import replace

from ..interface import Estimate, OutOfBudget
from .calibration import Calibration
from .exploration import Context, Exploration
from .fallback import fall_back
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

NEXT: dict[Cause, Callable[[Context, State], State] | None] = {
    Cause.START: compare_levels,
    Cause.LEVELS_COMPARED: choose_level,
    # From choose_level.
    Cause.LEVEL_CHOSEN: reach_failure,
    Cause.TOO_MANY_INPUTS: fall_back,
    # From reach_failure.
    Cause.FAILURE_REACHED: scout,
    Cause.COARSE_LEVEL_NEVER_FAILS: choose_level,
    Cause.NO_FAILURE_FOUND: None,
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
    Cause.FINISHED: None,
}


def run(context: Context) -> Estimate:
    finest = context.model.finest
    state = State(Estimate(0.0, math.inf, finest), Exploration(Calibration(finest)))
    try:
        while phase := NEXT[state.cause]:
            state = phase(context, state)
    except OutOfBudget as error:
        state = replace(state, estimate=replace(state.estimate, reason=str(error)))
        if math.isinf(state.estimate.cov):
            state = state.warned("The budget ended during exploration, before any error bar.")
    warnings = (*dict.fromkeys(state.warnings), *state.estimate.warnings)
    return replace(state.estimate, warnings=warnings)
