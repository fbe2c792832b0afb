"""Problems whose inputs have steps, or depend on each other by a copula, with exact answers."""

import numpy as np
from scipy import integrate, stats

import mlsis_dask as md
from experiments.catalogue import Case, case

_LOAD, _STRENGTH = md.lognormal(100, cov=0.3), md.normal(250, cov=0.1)
_MISSING, _FORCE = stats.binom(12, 0.01), md.normal(300, cov=0.1)
_LOW = stats.norm.ppf(1e-4)


def _joint_lows(copula):
    return lambda: md.Problem(
        lambda a, b: np.maximum(a, b) - _LOW,
        {"a": stats.norm(), "b": stats.norm()},
        copula={("a", "b"): copula},
    )


def _both_low_if_gaussian(a):
    """The density of a, times the chance that b is low too. τ = 0.5 is a correlation of √0.5."""
    return stats.norm.pdf(a) * stats.norm.cdf(_LOW / 0.5**0.5 - a)


DEPENDENT = {
    "absent-load": case(
        lambda R, S: R - S,
        {"R": _STRENGTH, "S": md.sometimes(_LOAD, 0.2)},
        0.2 * integrate.quad(lambda r: _STRENGTH.pdf(r) * _LOAD.sf(r), 0, 500)[0],
    ),
    "missing-bolts": case(
        lambda n, F: 40 * (12 - n) - F,
        {"n": _MISSING, "F": _FORCE},
        sum(_MISSING.pmf(n) * _FORCE.sf(40 * (12 - n)) for n in range(13)),
    ),
    "joint-lows": Case(_joint_lows(md.copulas.clayton(tau=0.5)), (2 * 1e-4**-2 - 1) ** -0.5),
    "joint-lows/gaussian": Case(
        _joint_lows(md.copulas.gaussian(tau=0.5)),
        integrate.quad(_both_low_if_gaussian, -12, _LOW, epsabs=0)[0],
    ),
}
