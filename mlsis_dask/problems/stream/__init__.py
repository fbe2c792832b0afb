"""The fast solver of the flow cell. Importing it imports numba.

An RT0 velocity without divergence is the curl of a P1 stream function ψ. The mixed system is
therefore the same as a five-point system for ψ with coefficient 1/a, with ψ = 0 on the bottom wall
and ψ = 1 on the top one. The energy of ψ is the pressure drop that drives this unit flow, so the
velocity at a unit drop is curl ψ / energy.
"""

from collections.abc import Callable, Sequence
from functools import lru_cache, partial
from threading import get_ident

import numpy as np

from ...arrays import Array
from ...errors import SolveError
from ...inputs.fields.kl_box import GridSum
from ..particle import step_limit
from . import elimination
from .edges import conductances, track
from .multigrid import Multigrid

MAX_DIRECT_CELLS = 256
"""The direct solver's time grows as the fourth power of the cells along an axis."""
_BLOCK = 2**14
"""Squares worked on at once, so that they stay in the processor's cache."""


def travel_times(logs: Sequence[GridSum], xi: Array) -> Array:
    """Times (N,), where `logs` give log(1/a) on the lower and upper triangles from `xi` (N, modes).

    Against the direct solver, multigrid's relative error in the time is a tenth of its tolerance
    times the path's slowness. So slow paths are solved again more tightly, and where rounding would
    show, directly. The bounds below keep that error under 1e-8, for each sample by itself.
    """
    n = logs[0].tables[0].shape[1]
    multigrid = _memory(n, get_ident())[0]
    times, slowness, contrast = _travel(logs, xi, partial(multigrid.solve, tolerance=1e-9))
    rows = np.flatnonzero(~((slowness * np.maximum(times, 1) < 30) & (contrast < 1e7)))
    if not len(rows):
        return times
    tight = partial(multigrid.solve, tolerance=1e-12)
    times[rows], slowness, contrast = _travel(logs, xi[rows], tight)
    rows = rows[~((slowness < 1e4) & (contrast < 1e10) & np.isfinite(times[rows]))]
    if not len(rows):
        return times
    if n > MAX_DIRECT_CELLS:
        raise SolveError(
            f"multigrid did not converge to full accuracy at h = 1/{n}, where the permeability "
            f"varies by a factor of {contrast.max():.1e}. Such fields are solved directly, but "
            f"only down to h = 1/{MAX_DIRECT_CELLS}: use fewer levels or a smaller variance."
        )
    times[rows] = _travel(logs, xi[rows], elimination.solve)[0]
    if not np.isfinite(times).all():
        raise SolveError(
            "the flow solver did not converge: the permeability is beyond the range of floating "
            f"point, or the particle was still inside after {step_limit(n)} steps"
        )
    return times


def velocity(permeability: Array) -> Array:
    """The velocity (2, 2, n, n) for a permeability (2, n, n), laid out as in `reference.darcy`."""
    n = permeability.shape[-1]
    edges = np.empty((1, 2, n + 1, n + 1))
    conductances(1 / permeability[:1], 1 / permeability[1:], edges)
    direct = n <= MAX_DIRECT_CELLS and permeability.max() > 1e7 * permeability.min()
    energy = elimination.solve(edges) if direct else Multigrid(n).solve(edges, 1e-12)
    if not np.isfinite(energy[0]):
        raise SolveError("the flow solver did not converge")
    along_x, along_y = edges[0] * n / energy
    return np.array([[along_y[1:, :n], along_y[:n, :n]], [-along_x[:n, :n], -along_x[:n, 1:]]])


@lru_cache(maxsize=32)
def _memory(n: int, thread: int) -> tuple[Multigrid, Array, Array]:
    """A thread's solver, fields and edges. On fine meshes, fresh pages cost as much as a solve."""
    size = max(_BLOCK // n**2, 1)
    return Multigrid(n), np.empty((2, size, n, n)), np.empty((size, 2, n + 1, n + 1))


def _travel(logs: Sequence[GridSum], xi: Array, solve: Callable[[Array], Array]) -> Array:
    """Rows (3, N) of travel times, slowness of the paths and contrast of the fields."""
    n = logs[0].tables[0].shape[1]
    _, fields, edges = _memory(n, get_ident())
    size = len(edges)
    times, slowness, contrast = results = np.empty((3, len(xi)))
    with np.errstate(all="ignore"):
        for start in range(0, len(xi), size):
            rows, count = slice(start, start + size), min(size, len(xi) - start)
            lower, upper = fields[0, :count], fields[1, :count]
            np.exp(logs[0](xi[rows], lower), out=lower)
            np.exp(logs[1](xi[rows], upper), out=upper)
            contrast[rows] = lower.max(axis=(1, 2)) / lower.min(axis=(1, 2))
            conductances(lower, upper, edges[:count])
            energy = solve(edges[:count])
            track(edges[:count], energy, step_limit(n), times[rows], slowness[rows])
    return results
