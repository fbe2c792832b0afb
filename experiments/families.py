"""Families of problems with random parameters and known answers, which judge `Auto`.

Never tune `Auto` on these. To mend a fault that a family shows, put an example of it among the
problems of `accuracy.py`, and then judge on draws that have not been looked at.

Each family takes a generator and the failure probability that its problem is to have, and places
its limit accordingly, by a closed form or by quadrature in one dimension.
"""

import zlib
from collections.abc import Callable
from functools import partial

import numpy as np
from numpy.random import Generator
from scipy import integrate, optimize, stats
from scipy.special import ndtr, ndtri

import mlsis_dask as md
from mlsis_dask.arrays import Array

from .catalogue import Case

BETAS = (2.5, 5.2)
"""The range of the reliability index: probabilities from 6e-3 to 1e-7."""

# Beyond 10 lies a probability of 1e-23. The trapezoid rule suits smooth integrands best.
_U = np.linspace(-10, 10, 2001)


def _normal_mean(values: Array) -> float:
    """The mean of a function of one standard normal variable, from its values at `_U`."""
    return float(np.trapezoid(values * stats.norm.pdf(_U), _U))


def _where(probability: Callable[[float], float], target: float) -> float:
    """The offset at which a probability that falls with it meets the target."""
    return optimize.brentq(lambda offset: probability(offset) / target - 1, -30, 30, xtol=1e-12)


def _directions(rng: Generator, count: int, most_idle: int = 6) -> Array:
    """Orthogonal unit vectors as columns, in a space that has some more dimensions."""
    dim = count + rng.integers(most_idle + 1)
    return np.linalg.qr(rng.standard_normal((dim, count)))[0]


def resistance_and_load(rng: Generator, p: float) -> md.Problem:
    """R − S, each with one of several laws."""
    resistance = rng.choice([md.lognormal, md.weibull, md.gamma])
    load = rng.choice([md.normal, md.lognormal, md.gumbel, md.gamma])
    R, S = resistance(1, cov=rng.uniform(0.05, 0.2)), load(1, cov=rng.uniform(0.1, 0.4))
    loads = np.where(_U < 0, S.ppf(ndtr(_U)), S.isf(ndtr(-_U)))
    with np.errstate(over="ignore"):
        size = np.exp(_where(lambda offset: _normal_mean(R.cdf(loads / np.exp(offset))), p))
    return md.Problem(lambda R, S: size * R - S, {"R": R, "S": S})


def sum_of_gammas(rng: Generator, p: float) -> md.Problem:
    """A plane in 3 to 20 skewed inputs, which fails in the upper or in the lower tail."""
    shapes = rng.uniform(1, 8, rng.integers(3, 21))
    scales, total = np.exp(rng.normal(size=len(shapes))), stats.gamma(shapes.sum())
    sign, limit = (1, total.isf(p)) if rng.random() < 0.5 else (-1, total.ppf(p))
    laws = [stats.gamma(shape, scale=scale) for shape, scale in zip(shapes, scales, strict=True)]
    return md.Problem(lambda x: sign * (limit - x @ (1 / scales)), laws)


def product_of_lognormals(rng: Generator, p: float, dims: tuple[int, int] = (2, 15)) -> md.Problem:
    """A product of powers, as in a formula for a deflection."""
    dim = rng.integers(dims[0], dims[1] + 1)
    spreads = rng.uniform(0.05, 0.4, dim) * min(1, (10 / dim) ** 0.5)
    powers = rng.choice([-2, -1, -0.5, 0.5, 1, 2], dim)
    limit = np.exp(-ndtri(p) * np.linalg.norm(spreads * powers))
    return md.Problem(lambda x: limit - (x**powers).prod(axis=1), [*map(stats.lognorm, spreads)])


def _paraboloid(rng: Generator, p: float) -> tuple[Callable[[Array], Array], int]:
    curved, curvature = rng.integers(1, 9), rng.uniform(-0.15, 0.5)
    basis, radii = _directions(rng, curved + 1), np.linspace(0, 14, 2801)
    density, rise = stats.chi(curved).pdf(radii), curvature / 2 * radii**2
    apex = _where(lambda offset: integrate.simpson(density * ndtr(-offset - rise), x=radii), p)

    def g(u: Array) -> Array:
        z = u @ basis
        return apex - z[:, 0] + curvature / 2 * (z[:, 1:] ** 2).sum(axis=1)

    return g, len(basis)


def paraboloid(rng: Generator, p: float) -> md.Problem:
    """Curved towards the origin or away from it, in 1 to 8 directions."""
    return md.Problem(*_paraboloid(rng, p))


def wave(rng: Generator, p: float) -> md.Problem:
    """A plane with a sine wave on it, which gives several nearest points."""
    height, frequency, phase = rng.uniform([0.1, 0.5, 0], [0.8, 3, 2 * np.pi])
    basis = _directions(rng, 2)

    def crest(z: Array) -> Array:
        return height * np.sin(frequency * z + phase)

    level = _where(lambda offset: _normal_mean(ndtr(-offset - crest(_U))), p)
    return md.Problem(lambda u: level - u @ basis[:, 0] + crest(u @ basis[:, 1]), len(basis))


def jump(rng: Generator, p: float) -> md.Problem:
    """A plane that drops where another direction passes a value, as when a member buckles."""
    drop, edge = rng.uniform([0.3, 0], [2, 2.5])
    basis = _directions(rng, 2, most_idle=4)
    level = _where(lambda at: ndtr(-edge) * ndtr(drop - at) + ndtr(edge) * ndtr(-at), p)
    return md.Problem(
        lambda u: level - u @ basis[:, 0] - drop * (u @ basis[:, 1] > edge), len(basis)
    )


def _planes(rng: Generator, p: float, *, all_fail: bool) -> tuple[Callable[[Array], Array], int]:
    """The margins of 2 to 5 planes that share one load, each in its own units."""
    count = rng.integers(2, 6)
    shared, distances = rng.uniform(0, 0.9, (count, 1)), rng.uniform(0, 0.7, (count, 1))
    own, basis = np.sqrt(1 - shared**2), _directions(rng, count + 1, most_idle=4)
    units = np.exp(rng.uniform(-1, 1, count))

    def probability(offset: float) -> float:
        # Given the shared load, the planes fail independently.
        gaps = (offset + distances - shared * _U) / own
        if all_fail:
            return _normal_mean(ndtr(-gaps).prod(axis=0))
        return _normal_mean(-np.expm1(stats.norm.logcdf(gaps).sum(axis=0)))

    betas = _where(probability, p) + distances[:, 0]
    normals = basis[:, :1] * shared.T + basis[:, 1:] * own.T
    return lambda u: units * (betas - u @ normals), len(basis)


def series_as_outputs(rng: Generator, p: float) -> md.Problem:
    margins, dim = _planes(rng, p, all_fail=False)
    return md.Problem(lambda u: {"m": margins(u)}, dim, limits={"any": md.below("m", 0)})


def series_as_one_value(rng: Generator, p: float) -> md.Problem:
    margins, dim = _planes(rng, p, all_fail=False)
    return md.Problem(lambda u: margins(u).min(axis=1), dim)


def parallel_as_one_value(rng: Generator, p: float) -> md.Problem:
    margins, dim = _planes(rng, p, all_fail=True)
    return md.Problem(lambda u: margins(u).max(axis=1), dim)


def hierarchy(rng: Generator, p: float) -> md.Problem:
    """A paraboloid above 1 to 3 coarse levels, whose errors shrink by a steady factor."""
    g, dim = _paraboloid(rng, p)
    shift, shrinking, dearer = rng.uniform([-1, 2, 3], [1, 4, 8])
    tilt, ripple = rng.normal(size=(2, dim)) / dim**0.5

    def coarse(u: Array, size: float) -> Array:
        return g(u) + size * (shift + 0.3 * u @ tilt + 0.3 * np.sin(3 * u @ ripple))

    levels = [
        md.Level(partial(coarse, size=shrinking**-k), cost=dearer ** (k - 3.0))
        for k in range(rng.integers(3), 3)
    ]
    return md.Problem([*levels, md.Level(g, cost=1)], dim)


FAMILIES: dict[str, Callable[[Generator, float], md.Problem]] = {
    "resistance-and-load": resistance_and_load,
    "sum-of-gammas": sum_of_gammas,
    "product": product_of_lognormals,
    "long-product": partial(product_of_lognormals, dims=(40, 100)),
    "paraboloid": paraboloid,
    "wave": wave,
    "jump": jump,
    "series-as-outputs": series_as_outputs,
    "series-as-one-value": series_as_one_value,
    "parallel-as-one-value": parallel_as_one_value,
    "hierarchy": hierarchy,
}


def draw(family: str, number: int) -> Case:
    """The family's problem of this number, which is the same on every call."""
    rng = np.random.default_rng([zlib.crc32(family.encode()), number])
    probability = float(ndtr(-rng.uniform(*BETAS)))
    problem = FAMILIES[family](rng, probability)
    return Case(lambda: problem, probability)
