"""What the built-in problems share: meshes that halve from h = 1/4, and the modes on each."""

from collections.abc import Callable
from typing import Any

from ..arrays import Array
from ..definition.problem import Level, Problem
from ..errors import InputError

MODES = 150
SOLVERS = ("fast", "skfem")


def cells_on(level: int) -> int:
    """Cells along each axis."""
    return 4 << level


def modes_on(level: int, fixed_dim: bool) -> int:
    return MODES if fixed_dim else min(10 << level, MODES)


def build(
    recipe: dict[str, Any], space: int, limit_state: Callable[[int, int], Callable[[Array], Array]]
) -> Problem:
    """The problem in `space` dimensions whose levels are `limit_state(cells, modes)`."""
    count, fixed_dim = recipe["levels"], recipe["fixed_dim"]
    if not isinstance(fixed_dim, bool):
        raise InputError(f"fixed_dim must be True or False, not {fixed_dim!r}")
    dims = [modes_on(level, fixed_dim) for level in range(count)]
    levels = [
        Level(limit_state(cells_on(level), dim), dim=dim, cost=2.0 ** (space * (level + 1 - count)))
        for level, dim in enumerate(dims)
    ]
    problem = Problem(levels, dims[-1], name=recipe["name"])
    problem.recipe = recipe
    return problem
