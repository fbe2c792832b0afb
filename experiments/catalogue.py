"""Limit states whose failure probability is known, for the benchmarks and the tests.

`Auto` was tuned on these. `families.py` has the problems that judge it.

The RP problems are from the RPrepo reliability challenge set. Their probabilities here are
recomputed by quadrature or conditional quasi-Monte Carlo, to better than 0.1%.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import stats
from scipy.special import ndtr

import mlsis_dask as md
from mlsis_dask.arrays import Array


@dataclass(frozen=True)
class Case:
    build: Callable[[], "md.Problem"]
    probability: float
    inputs: object = None
    """Those of a problem with one function, for copies of it with other limits."""
    on_failure: str = "raise"

    @cached_property
    def problem(self) -> "md.Problem":
        return self.build()


def case(g: Callable[[Array], Array], inputs: object, probability: float) -> Case:
    return Case(lambda: md.Problem(g, inputs), probability, inputs)


def _four_branch(x: Array) -> Array:
    s, t = x[:, 0] + x[:, 1], x[:, 0] - x[:, 1]
    return np.minimum(3 + 0.1 * t**2 - abs(s) / np.sqrt(2), 7 / np.sqrt(2) - abs(t))


def _rp14(x: Array) -> Array:
    moment = np.hypot(x[:, 2] * x[:, 3] / 4, x[:, 4])
    return x[:, 0] - 32 / (np.pi * x[:, 1] ** 3) * moment


def _rp22(x: Array) -> Array:
    return 2.5 - (x[:, 0] + x[:, 1]) / np.sqrt(2) + 0.1 * (x[:, 0] - x[:, 1]) ** 2


def _rp25(x: Array) -> Array:
    return np.maximum(x[:, 0] ** 2 - 8 * x[:, 1] + 16, x[:, 1] - 16 * x[:, 0] + 32)


def _rp55(x: Array) -> Array:
    t = abs(x[:, 0] - x[:, 1])
    return np.minimum(0.2 + 0.6 * t**4 - t / np.sqrt(2), 5 / np.sqrt(2) - 2.2 - t)


_RP8 = [md.lognormal(mean, std=std) for mean, std in [(120, 12)] * 4 + [(50, 10), (40, 8)]]
_RP14 = [stats.uniform(70, 10), stats.norm(39, 0.1), md.gumbel(1500, std=350)]
_RP14 += [stats.norm(400, 0.1), stats.norm(250_000, 35_000)]


def _finest_diffusion() -> "md.Problem":
    problem = md.problems.diffusion_1d()
    return md.Problem(problem.evaluate, problem.dim)


BENCHMARKS = {
    "linear100": case(lambda x: 3.5 - x.sum(axis=1) / 10, 100, 2.32629e-4),
    "RP107": case(lambda x: 5 * np.sqrt(10) - x.sum(axis=1), 10, 2.86652e-7),
    "RP63": case(lambda x: 0.1 * (x[:, 1:] ** 2).sum(axis=1) - 4.5 - x[:, 0], 100, 3.76944e-4),
    "RP22": case(_rp22, 2, 4.20731e-3),
    "RP25": case(_rp25, 2, 4.14857e-5),
    "RP111": case(lambda x: 12.5 - abs(x[:, 0] * x[:, 1]), 2, 8.03509e-7),
    "four-branch": case(_four_branch, 2, 2.22280e-3),
    "RP54": case(lambda x: x.sum(axis=1) - 8.951, [stats.expon()] * 20, 9.90603e-4),
    "RP8": case(lambda x: x @ np.array([1.0, 2, 2, 1, -5, -5]), _RP8, 7.9038e-4),
    "RP14": case(_rp14, _RP14, 7.727e-4),
    "RP55": case(_rp55, [stats.uniform(-1, 2)] * 2, 0.560014),
    "diffusion-finest": Case(_finest_diffusion, 1.581e-4),
}

# By importance sampling, with standard errors of 0.15% and 1.3%.
HIERARCHIES = {
    "diffusion-1d": Case(lambda: md.problems.diffusion_1d(), 1.581e-4),
    "flow-cell-2d": Case(lambda: md.problems.flow_cell_2d(), 4.81e-7),
}

_THREE_SIGMA = float(ndtr(-3))

AWKWARD = {
    "flat": case(lambda x: np.minimum(3 - x[:, 0], 1), 2, _THREE_SIGMA),
    "whole-numbers": case(lambda x: np.ceil(3 - x[:, 0]), 2, _THREE_SIGMA),
    "mostly-fails": case(lambda x: -1 - x[:, 0], 2, float(ndtr(1))),
    "always-fails": case(lambda x: -np.ones(len(x)), 2, 1.0),
    "never-fails": case(lambda x: 1 + x[:, 0] ** 2, 2, 0.0),
    "tiny-scale": case(lambda x: 1e-12 * (3 - x[:, 0]), 2, _THREE_SIGMA),
    "huge-scale": case(lambda x: 1e12 * (3 - x[:, 0]), 2, _THREE_SIGMA),
    "eight-sigma": case(lambda x: 8 - x[:, 0], 2, float(ndtr(-8))),
    "infinite": case(lambda x: np.where(x[:, 0] < 0, np.inf, 3 - x[:, 0]), 2, _THREE_SIGMA),
}
