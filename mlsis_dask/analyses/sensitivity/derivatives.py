"""The dataset `sensitivity`, from the terms of the estimate or from design points.

The derivative of log P by a parameter is the mean, over the failure domain, of the derivative of
the inputs' log density (the score function method; Rubinstein, 1986). That mean is taken over the
very terms whose sum is the estimate, so it has their corrections by solves of the finest level.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import ndtri

from ...arrays import Array
from ...definition.problem import Problem
from ...estimators.draws import Draws
from ...estimators.interface import DesignPoint, Estimate
from ...results.groups import Group, group, text_array
from ..failure_modes.clustering import mean_beyond
from .joint_change import JointChange

_FEWEST = 10
"""With fewer effective terms than this, not even the error of a mean is known."""


def sensitivity(problem: Problem, estimates: Sequence[Estimate], pooled: Estimate) -> Group:
    """NaN for a run that did not converge, and for an input that has no such derivative."""
    beta, error = np.full((2, len(problem.coordinates), 2), np.nan)
    if pooled.converged and 0 < pooled.probability < 1:
        with np.errstate(all="ignore"):
            if points := estimates[0].design_points:
                _at_design_points(JointChange(problem), points, beta)
                error[:] = np.inf
            elif all(e.draws for e in estimates) and math.isfinite(pooled.cov):
                _by_terms(JointChange(problem), estimates, pooled, beta, error)
    known = np.isfinite(beta) & ~np.isnan(error)
    return group(
        input=("input", text_array(problem.coordinates)),
        moment=("moment", text_array(["mean", "std"])),
        beta=("input moment", np.where(known, beta + 0.0, np.nan)),
        error=("input moment", np.where(known, error, np.nan)),
    )


def _at_design_points(change: JointChange, points: Sequence[DesignPoint], beta: Array) -> None:
    planes = [plane for point in points for plane in point.planes]
    u = np.array([point.u for point in points for _ in point.planes])
    influences = np.array([plane.influence for plane in planes])
    for row, changes in change.distances(u, np.array([plane.normal for plane in planes])):
        beta[row] = influences @ changes


def _by_terms(
    change: JointChange, estimates: Sequence[Estimate], pooled: Estimate, beta: Array, error: Array
) -> None:
    draws = Draws.pooled([e.draws for e in estimates if e.draws], pooled.probability)
    if not 0 < _FEWEST * (draws.terms @ draws.terms) <= draws.terms.sum() ** 2:
        return
    index = -float(ndtri(pooled.probability))
    hazard = float(mean_beyond(index))
    # An error in P also enters the factor that turns a change of log P into one of β.
    relative = pooled.cov * (1 - index / hazard)
    for row, scores in change.scores(draws.points):
        mean, variance = draws.mean(scores)
        beta[row], error[row] = -mean / hazard, np.sqrt(variance + (relative * mean) ** 2) / hazard
