"""One realisation of a built-in problem in full, for figures."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from .. import checks
from ..arrays import Array
from ..errors import InputError
from . import diffusion, flow_cell, hierarchy, without_numba
from .particle import follow


def realise(recipe: Mapping[str, Any], u: ArrayLike, level: int = -1) -> dict[str, Array]:
    """What lies behind g at one standard normal point (n,), on a mesh of m cells per axis.

    Diffusion: the nodes `x` (m + 1,), the `solution` there, and the `coefficient` (m,) between.

    Flow cell: the squares' centres `x` and `y` (m,); the `field` of permeabilities (m, m) and the
    `velocity` (m, m, 2), as means over each square and with y as the first axis, like an image;
    the particle's `path` (K, 2) and its `travel_time` ().
    """
    name = checks.choice("built-in problem", recipe.get("name"), (diffusion.NAME, flow_cell.NAME))
    most = diffusion.MAX_LEVELS if name == diffusion.NAME else flow_cell.MAX_LEVELS
    count = checks.whole("levels", recipe.get("levels"), high=most)
    level = checks.whole("level", level, -count, count - 1) % count
    cells, modes = hierarchy.cells_on(level), hierarchy.modes_on(level, recipe["fixed_dim"])
    point = np.asarray(u, dtype=float)
    if point.ndim != 1 or len(point) < modes:
        raise InputError(f"a realisation takes one point of shape ({modes},), not {point.shape}")
    centres = (np.arange(cells) + 0.5) / cells

    if name == diffusion.NAME:
        coefficient = diffusion.coefficient(cells, modes).realise(point[None, :modes])[0]
        solution = np.append(0, np.cumsum((1 - centres) / coefficient) / cells)
        return {"x": np.linspace(0, 1, cells + 1), "coefficient": coefficient, "solution": solution}

    if without_numba.numba_works():
        from .stream import velocity
    else:
        from .without_numba import velocity

    field = flow_cell.permeability(point[:modes], cells, recipe["variance"])
    flow = velocity(field)
    path, time = follow(flow)
    return {
        "x": centres,
        "y": centres,
        "field": field.mean(axis=0).T,
        "velocity": flow.mean(axis=1).T,
        "path": path,
        "travel_time": np.array(time),
    }
