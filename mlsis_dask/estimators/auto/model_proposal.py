"""A proposal for the failure domain of a learned level, whose evaluations cost nothing."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ...arrays import Array
from ...sampling.half_spaces import fit_half_spaces
from ..interface import Estimate, Model, Request
from .calibration import Calibration
from .exploration import Context, Exploration, ProposalFit
from .learned import LearnedLevel
from .phases import fit_proposal, reach_failure, scout
from .state import Cause, State
from .tuning import TUNING


def proposal_for(
    context: Context, learned: LearnedLevel, last: ProposalFit | None
) -> ProposalFit | Cause:
    """Or why there is none: the model never fails, or in too many ways. `last` is tried first."""
    margin = learned.optimistic

    def solve(requests: Sequence[Request]) -> list[Array]:
        return [margin(points) for _, points in requests]

    dim, rng = context.model.dims[-1], context.rng
    if learned.entries > TUNING.many_outputs and (
        proposal := fit_half_spaces(margin, learned.output_slopes(dim), rng)
    ):
        points = proposal.draw(TUNING.candidates, dim, rng)
        terms = np.exp(-proposal.log_ratio(points)) * (margin(points) <= 0)
        mean = float(terms.mean())
        if 0 < mean < TUNING.frequent and np.std(terms / mean) < TUNING.half_space_spread:
            return ProposalFit(proposal, mean)

    # The phases that explore a mesh explore the learned level just as well.
    free = Model(solve, [dim], [1 / TUNING.round_cost])
    inner = Context(free, rng, lambda step: None, TUNING.free_cov, TUNING.free_scouts)
    last = last if last and last.modes else None
    state = State(Estimate(0.0, math.inf, 0), Exploration(Calibration(0), latest_fit=last))
    state = reach_failure(inner, replace(state, start=last.proposal if last else None))
    if state.cause is not Cause.FAILURE_REACHED:
        return Cause.MODEL_NEVER_FAILS
    state = scout(inner, state)
    if state.cause is not Cause.NO_FURTHER_MODES:
        return Cause.MODEL_IS_POOR
    return fit_proposal(inner, state).exploration.fit
