"""The built-in problems solved plainly with scikit-fem, to read and to check the fast solvers."""

from functools import lru_cache
from typing import Any

import numpy as np
import skfem
from skfem.helpers import dot, grad

from ..arrays import Array, Indices
from ..errors import SolveError

_MAX_CONTRAST = 1e13  # Beyond it, rounding leaves fewer than three digits of the solution.


@skfem.BilinearForm
def _stiffness(v: Any, test: Any, w: Any) -> Any:
    return w.a * dot(grad(v), grad(test))


@lru_cache(maxsize=16)
def _line(cells: int) -> tuple[skfem.Basis, Array]:
    basis = skfem.Basis(skfem.MeshLine(np.linspace(0, 1, cells + 1)), skfem.ElementLineP1())
    return basis, skfem.LinearForm(lambda test, _: test).assemble(basis)


def diffuse(coefficient: Array) -> Array:
    """The P1 solution at the nodes (n + 1,), for a coefficient per element (n,)."""
    basis, load = _line(len(coefficient))
    matrix = _stiffness.assemble(basis, a=coefficient[:, None])
    return skfem.solve(*skfem.condense(matrix, load, D=np.array([0])))


@skfem.BilinearForm
def _resistance(q: Any, test: Any, w: Any) -> Any:
    return dot(q, test) / w.a


@lru_cache(maxsize=16)
def _square(cells: int) -> tuple[skfem.Basis, skfem.Basis, Any, Array, Indices]:
    """All of the mixed system that is the same for every permeability."""
    ticks = np.linspace(0, 1, cells + 1)
    points = np.reshape(np.meshgrid(ticks, ticks, indexing="ij"), (2, -1))
    node = np.arange(points.shape[1]).reshape(cells + 1, cells + 1)
    lower = [node[:-1, :-1], node[1:, :-1], node[1:, 1:]]
    upper = [node[:-1, :-1], node[:-1, 1:], node[1:, 1:]]
    mesh = skfem.MeshTri(points, np.stack([lower, upper], axis=1).reshape(3, -1))

    flux = skfem.Basis(mesh, skfem.ElementTriRT0())
    pressure = flux.with_element(skfem.ElementTriP0())
    divergence = skfem.BilinearForm(lambda q, test, _: -q.div * test).assemble(flux, pressure)
    inlet = flux.boundary(lambda x: x[0] == 0)
    load = skfem.LinearForm(lambda test, w: -dot(test, w.n)).assemble(inlet)
    walls = flux.get_dofs(lambda x: (x[1] == 0) | (x[1] == 1)).all()
    centroid = skfem.Basis(mesh, flux.elem, quadrature=(np.full((2, 1), 1 / 3), np.array([0.5])))
    return flux, centroid, divergence, np.concatenate([load, pressure.zeros()]), walls


def darcy(permeability: Array) -> Array:
    """The RT0/P0 velocity (2, 2, n, n) for a permeability per triangle (2, n, n).

    The last three axes are lower or upper triangle, x and y. The velocity has no divergence, which
    makes it constant on each triangle.
    """
    if not permeability.max() < _MAX_CONTRAST * permeability.min():
        raise SolveError(
            f"the permeability varies by a factor of more than {_MAX_CONTRAST:g}, where rounding "
            'spoils the mixed system. Use solver="fast", with numba installed.'
        )
    flux, centroid, divergence, load, walls = _square(permeability.shape[-1])
    resistance = _resistance.assemble(flux, a=permeability.reshape(-1, 1))
    system = skfem.bmat([[resistance, divergence.T], [divergence, None]], "csr")
    solution = skfem.solve(*skfem.condense(system, load, D=walls))
    return np.reshape(centroid.interpolate(solution[: flux.N]), (2, *permeability.shape))
