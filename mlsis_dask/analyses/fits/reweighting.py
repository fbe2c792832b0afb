"""The failure probability under each of many other laws of the fitted inputs, with no new solve.

Reweighting the run's failure samples by the ratio of densities is unbiased, but blind where another
law fails and the run has no samples. So the ratios are capped, and the rest of the probability is
taken from planes that continue the failure domain:

    P = P(planes) · (reweighted samples + rest) / (reweighted planes + rest)

P(planes) moves each trial point to the value of equal rank under the other law, which keeps any
correlation or copula as it is. If the samples cover the other law's failures, the rest is 0 and
this is plain reweighting. If the planes are right, the fraction is 1 whatever the weights are.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import reduce
from operator import add
from typing import Any

import numpy as np
from scipy import sparse
from scipy.special import ndtr

from ...arrays import Array
from ...definition.problem import Problem
from ...estimators.draws import Draws
from ..failure_modes.clustering import find_modes
from ..failure_modes.description import effective_size
from .alternatives import Alternatives, LawTable
from .mode_planes import ModePlane, clipped_log, fit_plane, threshold, trial_points

_TRIALS = 8192
"""Trial points. They add an error of about 10% to a probability, far less than its range."""
_TRIAL_NUMBERS = 2**23
"""The most coordinates of all trial points together: 64 MB."""
_LAWS_AT_ONCE = 50
"""So that the arrays over trial points and laws stay in the processor's cache."""


@dataclass(frozen=True)
class Reweighted:
    """For each of the laws, (L,)."""

    ratio: Array
    """Its failure probability over that of the best fits."""
    covered: Array
    """The share of its failure probability that the run's samples vouch for."""
    resolution: float
    """A probability below this is not told from 0."""


@dataclass(frozen=True)
class _Fitted:
    """The inputs that were fitted to one set of measurements."""

    table: LawTable
    interpolations: dict[int, sparse.csr_array]
    """By coordinate: from the table's nodes to the failure samples, and then the trial points."""


def reweight(problem: Problem, samples: Draws, laws: Mapping[str, Alternatives]) -> Reweighted:
    planes, values, noise, weights, reach = _model(problem, samples, list(laws))
    known = len(samples.weights)
    sharing: dict[Alternatives, list[int]] = {}
    for name, law in laws.items():
        sharing.setdefault(law, []).append(int(problem.coordinates[name][0]))
    fitted = [_tabulate(values, columns, law) for law, columns in sharing.items()]
    loads = [plane.load(values[known:], noise) for plane in planes]
    margins = [
        threshold(load, weights, plane.probability) - load
        for plane, load in zip(planes, loads, strict=True)
    ]
    failing = np.min(margins, axis=0) <= 0
    # All weights are relative to the probability under the best fits.
    weights = weights / max(weights[failing].sum(), 1e-300)
    modelled = _transport([_load_changes(p, fitted, known) for p in planes], margins, weights)

    rows = np.append(np.arange(known), known + np.flatnonzero(failing))
    log_ratios = sum(
        reduce(add, one.interpolations.values())[rows] @ one.table.log_ratios for one in fitted
    )
    # Capping at the root of the sample size balances noise against reliance on the planes.
    cap = np.sqrt(effective_size(samples.weights)) * np.maximum(modelled, 1e-300)
    ratios = np.exp(np.minimum(log_ratios, np.log(cap)))
    by_samples = samples.weights @ ratios[:known] / samples.weights.sum()
    by_planes = weights[failing] @ ratios[known:]
    rest = np.maximum(modelled - by_planes, 0.0)
    ratio = modelled * (by_samples + rest) / (by_planes + rest + 1e-300)
    three = np.array([modelled, by_planes, by_samples])
    return Reweighted(ratio, three.min(axis=0) / (three.max(axis=0) + 1e-300), float(ndtr(-reach)))


def _model(
    problem: Problem, samples: Draws, names: Sequence[str]
) -> tuple[list[ModePlane], Array, Array, Array, float]:
    """The planes; values at the samples and trial points; the trials' noise, weights and reach."""
    scalars = _scalar_columns(problem)
    columns = np.array(list(scalars.values()), dtype=np.intp)

    def physical(u: Array) -> Array:
        values, by_name = u.copy(), problem.physical(u, only=scalars)
        values[:, columns] = np.column_stack([by_name[name] for name in scalars])
        return values

    values = physical(samples.points)
    positive = np.zeros(problem.dim, dtype=bool)
    positive[columns] = (values[:, columns] > 0).all(axis=0)
    measured = np.array([scalars[name] for name in names])
    labels = find_modes(samples.points, samples.weights)
    planes = []
    for own in labels == np.unique(labels)[:, None]:
        mode = Draws(samples.points[own], samples.weights[own], samples.values[own])
        planes.append(fit_plane(mode, values[own], positive, measured, columns))
    count = int(np.clip(_TRIAL_NUMBERS // problem.dim, 256, _TRIALS))
    points, weights, reach = trial_points(planes, measured, count, np.random.default_rng(0))
    return planes, np.vstack([values, physical(points[:, :-1])]), points[:, -1], weights, reach


def _scalar_columns(problem: Problem) -> dict[str, int]:
    """The coordinate of each input that enters the planes by its physical value.

    A conditional input enters by its own coordinate instead, so that it follows its parents.
    """
    inputs: Any = problem._inputs
    others = {*problem.fields, *inputs.joint.conditionals}
    own = problem.coordinates.items()
    return {name: int(columns[0]) for name, columns in own if len(columns) and name not in others}


def _tabulate(values: Array, columns: list[int], laws: Alternatives) -> _Fitted:
    own = values[:, columns]
    table = laws.tabulate(own[own != 0] if own.any() else own)
    return _Fitted(table, {column: table.interpolation(values[:, column]) for column in columns})


def _load_changes(
    plane: ModePlane, fitted: Sequence[_Fitted], known: int
) -> tuple[sparse.csr_array, Array]:
    """Two factors of the change in a plane's load, over trial points and laws."""
    matrices, tables = [], []
    for one in fitted:
        for logarithmic, scale in ((False, np.positive), (True, clipped_log)):
            terms = [
                plane.slopes[index] * one.interpolations[plane.columns[index]]
                for index in np.searchsorted(plane.columns, list(one.interpolations))
                if plane.logarithmic[index] == logarithmic
            ]
            if terms:
                matrices.append(reduce(add, terms)[known:])
                tables.append(scale(one.table.quantiles) - scale(one.table.nodes[:, None]))
    return sparse.hstack(matrices, format="csr"), np.vstack(tables)


def _transport(
    changes: Sequence[tuple[sparse.csr_array, Array]], margins: Sequence[Array], weights: Array
) -> Array:
    """The weight of the trial points that fail on any plane, under each law."""
    totals = []
    for start in range(0, changes[0][1].shape[1], _LAWS_AT_ONCE):
        failing = [
            matrix @ table[:, start : start + _LAWS_AT_ONCE] >= margin[:, None]
            for (matrix, table), margin in zip(changes, margins, strict=True)
        ]
        totals.append(weights @ np.any(failing, axis=0))
    return np.concatenate(totals)
