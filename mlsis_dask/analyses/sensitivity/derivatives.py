"""The dataset `sensitivity`, from the terms of the estimate or from design points.

The derivative of log P by a parameter is the mean, over the failure domain, of the derivative of
the inputs' log density (the score function method; Rubinstein, 1986). That mean is taken over the
very terms whose sum is the estimate, so it has their corrections by solves of the finest level.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from ...arrays import Array
from ...definition.problem import Problem
from ...estimators.interface import DesignPoint, Estimate, Terms
from ...results.groups import Group, group, text_array
from ..failure_modes.clustering import mean_beyond
from .joint_change import JointChange

_FEWEST = 10
"""With fewer effective terms than this, not even the error of a mean is known."""


def sensitivity(problem: Problem, estimates: Sequence[Estimate], pooled: Estimate) -> Group:
    """NaN for a run that did not converge, and for an input that has no such derivative."""
    beta, error = np.full((2, len(problem.coordinates), 2), np.nan)
    probability = pooled.probability
    if pooled.converged and 0 < probability < 1:
        with np.errstate(all="ignore"):
            if points := estimates[0].design_points:
                _at_design_points(JointChange(problem), points, beta)
                error[:] = np.inf
            elif all(e.terms is not None for e in estimates) and math.isfinite(pooled.cov):
                _by_terms(JointChange(problem), estimates, probability, pooled.cov, beta, error)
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
    change: JointChange,
    estimates: Sequence[Estimate],
    probability: float,
    cov: float,
    beta: Array,
    error: Array,
) -> None:
    runs = [e.terms for e in estimates if e.terms is not None]
    shares = np.array([e.probability for e in estimates]) / sum(e.probability for e in estimates)
    values = [
        share * run.values / run.values.sum() for share, run in zip(shares, runs, strict=True)
    ]
    weights, sizes = np.concatenate(values), abs(np.concatenate(values))
    if not (weights @ weights <= 1 / _FEWEST and all(run.values.sum() > 0 for run in runs)):
        return
    unseen = shares**2 @ [run.unseen for run in runs]
    groupings = _groupings(runs, weights)
    index = -float(ndtri(probability))
    hazard = float(mean_beyond(index))
    # An error in P also enters the factor that turns a change of log P into one of β.
    relative = cov * (1 - index / hazard)
    for row, scores in change.scores(np.vstack([run.points for run in runs])):
        mean = weights @ scores
        deviations = scores - mean
        variance = np.max([((sums @ deviations) ** 2).sum(axis=0) for sums in groupings], axis=0)
        variance += unseen * (sizes @ deviations**2) / sizes.sum()
        beta[row], error[row] = -mean / hazard, np.sqrt(variance + (relative * mean) ** 2) / hazard


def _groupings(runs: Sequence[Terms], weights: Array) -> list[sparse.csr_array]:
    """Matrices that sum weighted terms within families, whose sums count as independent.

    Each is for one depth of ancestry, and each errs low, as `sampling.genealogy` explains.
    """
    alone = [np.arange(len(run.values)) for run in runs]
    labellings = [alone]
    for lag in range(max(len(run.ancestors) for run in runs)):
        labellings.append(
            [
                run.ancestors[min(lag, len(run.ancestors) - 1)] if len(run.ancestors) else own
                for run, own in zip(runs, alone, strict=True)
            ]
        )
    if len(runs) >= _FEWEST:
        labellings.append([0 * own for own in alone])
    matrices = []
    for labels in labellings:
        apart = np.concatenate([own * len(runs) + run for run, own in enumerate(labels)])
        family = np.unique(apart, return_inverse=True)[1]
        sizes = np.bincount(family, abs(weights)) / abs(weights).sum()
        # Deviations are from the terms' own mean, which hides one family's worth of variance.
        factor = 1 / math.sqrt(max(1 - sizes @ sizes, 0.25))
        matrices.append(sparse.csr_array((factor * weights, (family, np.arange(len(family))))))
    return matrices
