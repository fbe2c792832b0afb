"""The mean, standard deviation and far quantiles of a scalar input."""

import math

import numpy as np
from scipy.special import expit, ndtr, ndtri

from ..arrays import Array
from .discrete import Steps
from .intermittent import Intermittent
from .joint import JointLaw
from .marginals import Marginal

TAIL = 1e-6
Summary = tuple[float, float, float, float]
"""Mean, standard deviation, and the quantiles at `TAIL` and 1 - `TAIL`."""

_SAMPLES = 2**16
_WIDER = 3.0
"""Half of a conditional input's samples have this spread, so that they reach its quantiles."""


def summary(joint: JointLaw, name: str) -> Summary:
    """A moment is NaN where the tails are too heavy for it to exist or be computed."""
    if name in joint.constants:
        value = joint.constants[name]
        return value, 0.0, value, value
    if name in joint.conditionals:
        return _by_sampling(joint, name)
    law = joint.marginals[name]
    low, high = law.physical(np.array([1, -1]) * ndtri(TAIL)).tolist()
    with np.errstate(all="ignore"):
        mean, variance = moments(law)
    return mean, math.sqrt(variance), low, high


def moments(law: Marginal) -> tuple[float, float]:
    """Mean and variance."""
    if isinstance(law, Intermittent):
        mean, variance = moments(law.present)
        return law.chance * mean, law.chance * (variance + (1 - law.chance) * mean**2)
    if isinstance(law, Steps):
        edges = np.r_[-np.inf, law.edges, np.inf]
        chances = np.where(edges[1:] < 0, np.diff(ndtr(edges)), -np.diff(ndtr(-edges)))
        mean = float(chances @ law.values)
        return mean, float(chances @ (law.values - mean) ** 2)
    u = np.linspace(-16, 16, 1025)
    x, weights = law.physical(u), np.exp(-(u**2) / 2)

    def expected(values: Array) -> float:
        size = weights * abs(values)
        settled = size[abs(u) > 15].sum() <= 1e-6 * size.sum() < np.inf
        # Pairing the two sides gives a symmetric law a mean of exactly 0.
        return float(weights @ (values + values[::-1]) / weights.sum() / 2) if settled else math.nan

    mean = expected(x)
    return mean, expected((x - mean) ** 2)


def _by_sampling(joint: JointLaw, name: str) -> Summary:
    """Over all values of the parents, by importance sampling: good to about two digits."""
    from scipy.stats import qmc

    needed = {name}
    for child in reversed(joint.parents):
        if child in needed:
            needed.update(joint.parents[child])
    for group in joint.groups:
        if needed.intersection(group.names):
            needed.update(group.names)
    names = [other for other in joint.words if other in needed]
    u = ndtri(qmc.Sobol(len(names), rng=0).random(_SAMPLES).clip(1e-12)).T
    # Further out than this, which no run visits, a function's parameters may not be valid.
    u = np.hstack([u, _WIDER * u])
    u = u[:, abs(u).max(axis=0) < 7]
    weights = expit(len(names) * math.log(_WIDER) - (u**2).sum(axis=0) * (1 - _WIDER**-2) / 2)
    x = joint.values(u, names)[name]
    order = np.argsort(x)
    x, weights = x[order], weights[order] / weights.sum()
    mean = float(weights @ x)
    low, high = (_far_quantile(x[::side], weights[::side]) for side in (1, -1))
    return mean, math.sqrt(weights @ (x - mean) ** 2), low, high


def _far_quantile(x: Array, weights: Array) -> float:
    """NaN where a few samples would decide it, as happens with dozens of parents."""
    row = np.searchsorted(weights.cumsum(), TAIL)
    resolved = weights[: row + 1].max() < TAIL / 5 or np.sum(x == x[row]) > 5
    return float(x[row]) if resolved else math.nan
