"""The 1D diffusion problem: −(a v′)′ = 1 on [0, 1], with v(0) = 0 and v′(1) = 0."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .. import checks
from ..arrays import Array
from ..definition.limits import Bound, above
from ..definition.problem import Problem
from ..definition.solver import Solver
from ..inputs.fields.random_field import RandomField, log_table
from . import hierarchy

NAME = "diffusion-1d"
MAX_LEVELS = 14  # The finest mesh then has 32,768 cells, over 200 to each mode.
_BLOCK = 2**15
"""Coefficient values worked on at once, so that they stay in the processor's cache."""
_MIRRORED = 256
"""From this many cells on, using the symmetry of the modes saves more time than it takes."""


def diffusion_1d(
    *, levels: int = 8, threshold: float = 0.535, fixed_dim: bool = False, solver: str = "fast"
) -> Problem:
    """Diffusion through a lognormal medium; it fails where v(1) reaches `threshold`.

    The coefficient has mean 1, standard deviation 0.1 and an exponential covariance of length
    0.01. With the defaults, the failure probability is about 1.58e-4.

    Args:
        levels: The number of meshes, with h = 1/4, 1/8, and so on.
        threshold: g = threshold − v(1).
        fixed_dim: Use 150 modes on every level, instead of 10, 20, 40, 80 and then 150.
        solver: "fast" sums the P1 solution in closed form; "skfem" assembles and solves for it.
    """
    threshold = checks.number("threshold", threshold)
    solver = checks.choice("solver", solver, hierarchy.SOLVERS)
    count = checks.whole("levels", levels, high=MAX_LEVELS)
    return hierarchy.build(
        NAME, 1, _Diffusion, count, fixed_dim, threshold=threshold, solver=solver
    )


@dataclass(frozen=True)
class _Diffusion(Solver):
    cells: int
    modes: int
    threshold: float
    solver: str

    def __call__(self, u: Array) -> Array:
        return self.threshold - self.end_value(u)

    def without_threshold(self) -> tuple[Callable[[Array], Array], Bound]:
        return replace(self, threshold=0.0).end_value, above("end_value", self.threshold)

    def in_words(self) -> tuple[str, dict[str, object]]:
        return "built-in 1D diffusion, P1 elements", {"cells": self.cells, "modes": self.modes}

    def end_value(self, u: Array) -> Array:
        if self.solver == "skfem":
            from .reference import diffuse

            fields = coefficient(self.cells, self.modes).realise(u)
            return np.array([diffuse(field)[-1] for field in fields])
        table, weights = _tables(self.cells, self.modes)
        rows = max(_BLOCK // self.cells, 16)
        end_value = np.empty(len(u))
        for start in range(0, len(u), rows):
            block = _exponents(u[start : start + rows], table, self.cells)
            np.dot(np.exp(block, out=block), weights, out=end_value[start : start + rows])
        return end_value


def _exponents(u: Array, table: Array, cells: int) -> Array:
    """u T. Modes are by turns even and odd about x = 1/2, which saves half of a large product."""
    if cells < _MIRRORED:
        return u @ table
    even, odd = u[:, 0::2].copy() @ table[0::2], u[:, 1::2].copy() @ table[1::2]
    block = np.empty((len(u), cells))
    np.add(even, odd, out=block[:, : cells // 2])
    np.subtract(even, odd, out=block[:, cells // 2 :])
    return block


@lru_cache(maxsize=32)
def coefficient(cells: int, modes: int) -> RandomField:
    """The coefficient at the elements' midpoints."""
    return RandomField(
        box=(0, 1), cells=cells, distribution="lognormal", mean=1, std=0.1, length=0.01, modes=modes
    )


@lru_cache(maxsize=32)
def _tables(cells: int, modes: int) -> tuple[Array, Array]:
    """T and w with v(1) = exp(u T) · w: the flux 1 − x over a, summed over the elements."""
    field = coefficient(cells, modes)
    location, table = log_table(field)
    weights = math.exp(-location) * (1 - field.points()[:, 0]) / cells
    if cells < _MIRRORED:
        return -table, weights
    half = cells // 2
    return -table[:, :half], np.append(weights[:half], weights[half:][::-1])
