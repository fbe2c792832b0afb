"""What the built-in problems share: meshes that halve from h = 1/4, and the modes on each."""

from collections.abc import Callable
from typing import Any

from .. import checks
from ..definition.problem import Level, Problem

MODES = 150  # The paper's choice, as are the meshes and the modes on the coarser ones.
SOLVERS = ("fast", "skfem")


def cells_on(level: int) -> int:
    """Cells along each axis."""
    return 4 << level


def modes_on(level: int, fixed_dim: bool) -> int:
    return MODES if fixed_dim else min(10 << level, MODES)


def build(
    name: str, axes: int, model: Callable[..., Any], count: int, fixed_dim: bool, **options: Any
) -> Problem:
    """The problem whose `count` levels are `model(cells, modes, **options)`."""
    checks.flag("fixed_dim", fixed_dim)
    dims = [modes_on(level, fixed_dim) for level in range(count)]
    levels = [
        Level(
            model(cells_on(k), dim, **options),
            dim=dim,
            cost=2.0 ** (axes * (k + 1 - count)),
            size=1 / cells_on(k),
        )
        for k, dim in enumerate(dims)
    ]
    problem = Problem(levels, dims[-1], name=name)
    problem.recipe = {"name": name, "levels": count, "fixed_dim": fixed_dim} | options
    return problem
