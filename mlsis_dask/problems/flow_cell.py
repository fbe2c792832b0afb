"""The 2D flow cell: Darcy flow across the unit square, from pressure 1 on the left to 0.

Arrays over the mesh end in three axes: lower or upper triangle of a square, x, and y.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np

from .. import checks
from ..arrays import Array
from ..definition.limits import Bound, below
from ..definition.problem import Problem
from ..definition.solver import Solver
from ..inputs.fields.kl_box import GridSum
from ..inputs.fields.random_field import RandomField, separable_sum
from . import hierarchy, without_numba
from .particle import follow

NAME = "flow-cell-2d"
MAX_LEVELS = 9  # The finest mesh then has two million triangles.


def flow_cell_2d(
    *,
    levels: int = 6,
    threshold: float = 0.03,
    fixed_dim: bool = False,
    solver: str = "fast",
    variance: float = 1.0,
) -> Problem:
    """Flow through lognormal rock; it fails where a particle crosses within `threshold`.

    The particle starts at (0, 0.5). The logarithm of the permeability has mean 0 and a separable
    exponential covariance of length 0.5. With the defaults, the failure probability is about
    4.8e-7.

    Args:
        levels: The number of meshes, with h = 1/4, 1/8, and so on.
        threshold: g = travel time − threshold.
        fixed_dim: Use 150 modes on every level, instead of 10, 20, 40, 80 and then 150.
        solver: "fast" solves for the stream function; "skfem" assembles the RT0/P0 mixed system.
        variance: That of the logarithm of the permeability.
    """
    threshold = checks.number("threshold", threshold, above=0)
    solver = checks.choice("solver", solver, hierarchy.SOLVERS)
    variance = checks.number("variance", variance, above=0)
    count = checks.whole("levels", levels, high=MAX_LEVELS)
    if solver == "fast":
        without_numba.announce_missing_numba()
    options = {"threshold": threshold, "solver": solver, "variance": variance}
    return hierarchy.build(NAME, 2, _FlowCell, count, fixed_dim, **options)


@dataclass(frozen=True)
class _FlowCell(Solver):
    cells: int
    modes: int
    threshold: float
    solver: str
    variance: float

    def __call__(self, u: Array) -> Array:
        return self.travel_time(u) - self.threshold

    def without_threshold(self) -> tuple[Callable[[Array], Array], Bound]:
        return replace(self, threshold=0.0).travel_time, below("travel_time", self.threshold)

    def in_words(self) -> tuple[str, dict[str, object]]:
        settings = {"cells a side": self.cells, "modes": self.modes, "variance": self.variance}
        return "built-in flow cell, RT0/P0 elements", dict(settings)

    def travel_time(self, u: Array) -> Array:
        if self.solver == "skfem":
            from .reference import darcy

            return self._one_by_one(darcy, u)
        if not without_numba.numba_works():
            return self._one_by_one(without_numba.velocity, u)
        from .stream import travel_times

        logs = _centroid_sums(self.cells, self.modes)
        return travel_times(logs, -math.sqrt(self.variance) * u)

    def _one_by_one(self, velocity: Callable[[Array], Array], u: Array) -> Array:
        fields = (permeability(point, self.cells, self.variance) for point in u)
        return np.array([follow(velocity(field))[1] for field in fields])


def permeability(point: Array, cells: int, variance: float) -> Array:
    """The permeability (2, cells, cells) at the centroids, for one point (modes,)."""
    xi = math.sqrt(variance) * point[None]
    return np.exp([log(xi)[0] for log in _centroid_sums(cells, len(point))])


@lru_cache(maxsize=32)
def _centroid_sums(cells: int, modes: int) -> tuple[GridSum, GridSum]:
    """The centroids of the lower triangles form one tensor grid, and those of the upper another."""
    field = RandomField(
        box=[(0, 1), (0, 1)], cells=1, covariance="separable-exponential", length=0.5, modes=modes
    )
    near, far = (np.arange(cells) + 1 / 3) / cells, (np.arange(cells) + 2 / 3) / cells
    return separable_sum(field, [far, near]), separable_sum(field, [near, far])
