"""Two problems with random soil: a slope with a factor of safety at each depth, and a footing."""

from typing import Any

import numpy as np
import skfem
from scipy import sparse
from scipy.linalg import solveh_banded
from skfem.models.elasticity import lame_parameters, linear_elasticity

import mlsis_dask as md
from mlsis_dask.arrays import Array

_DEPTHS = np.linspace(0.025, 4.975, 100)
_INCLINATION = np.radians(30)


def _lognormal(normal: Array, mean: Array, cov: float) -> Array:
    variance = np.log1p(cov**2)
    return mean * np.exp(np.sqrt(variance) * normal - variance / 2)


def _safety(a_top: Array, b_top: Array, a_base: Array, b_base: Array) -> dict[str, Array]:
    """The logarithms of cohesion and friction have a correlation of −0.5."""
    first, second, top = np.hstack([a_top, a_base]), np.hstack([b_top, b_base]), _DEPTHS < 2
    cohesion = _lognormal(first, np.where(top, 8, 9 + 1.5 * _DEPTHS), 0.3)
    mixed = (np.sqrt(3) * second - first) / 2
    friction = _lognormal(mixed, np.tan(np.radians(np.where(top, 30, 33))), 0.15)
    shear = 19 * _DEPTHS * np.sin(2 * _INCLINATION) / 2
    return {"safety": cohesion / shear + friction / np.tan(_INCLINATION)}


def slope(**field: Any) -> md.Problem:
    """An infinite slope of two layers, which may slide at any of 100 depths."""
    inputs = {}
    for layer, depths in zip(("top", "base"), np.split(_DEPTHS[:, None], [40]), strict=True):
        for name in "ab":
            inputs[f"{name}_{layer}"] = md.RandomField(points=depths, length=1.0, **field)
    return md.Problem(_safety, inputs, limits={"sliding": md.below("safety", 1)})


class _Ground:
    """A layer of 16 m by 8 m in plane strain, under two strips of 2 m that carry 200 kPa."""

    def __init__(self, mesh: skfem.MeshQuad) -> None:
        basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad1()))
        walls = basis.get_dofs(lambda x: np.isclose(abs(x[0] - 8), 8)).all("u^1")
        free = basis.complement_dofs(basis.get_dofs(lambda x: np.isclose(x[1], -8)).all(), walls)
        numbers = np.full(basis.N, -1)
        numbers[free] = np.arange(len(free))
        own = numbers[basis.element_dofs.T]
        elements, a, b = np.nonzero((own[:, :, None] >= own[:, None]) & (own[:, None] >= 0))
        unit = linear_elasticity(*lame_parameters(1.0, 0.3)).elemental(basis).tolocal()
        columns, offsets = own[elements, b], own[elements, a] - own[elements, b]
        self._shape = offsets.max() + 1, len(free)
        places = np.ravel_multi_index((offsets, columns), self._shape), elements
        # The stiffness matrix is linear in the moduli, so one product gives its lower bands.
        self._bands = sparse.csr_array(
            (unit[elements, a, b], places), (np.prod(self._shape), len(own))
        )
        self._means = np.array([self._mean_settlement(basis, centre)[free] for centre in (5, 11)])

    @staticmethod
    def _mean_settlement(basis: skfem.Basis, centre: float) -> Array:
        strip = basis.mesh.facets_satisfying(
            lambda x: np.isclose(x[1], 0) & (abs(x[0] - centre) < 1)
        )
        return skfem.LinearForm(lambda v, _: -v[1] / 2).assemble(basis.boundary(strip))

    def settlements(self, E: Array) -> dict[str, float]:
        bands = (self._bands @ np.ravel(E)).reshape(self._shape)
        moved = solveh_banded(bands, 400 * self._means.sum(axis=0), lower=True, check_finite=False)
        return dict(zip(("left", "right"), self._means @ moved, strict=True))


def footing(limits: Any = None) -> md.Problem:
    """On four meshes. By default it fails where the left footing settles by 80 mm."""
    meshes = [
        skfem.MeshQuad.init_tensor(np.linspace(0, 16, 2 * n + 1), np.linspace(-8, 0, n + 1))
        for n in (4, 8, 16, 32)
    ]
    E = md.models.mesh_field(meshes, distribution="lognormal", mean=20e3, std=8e3, length=(8, 2))
    limits = limits or {"settlement": md.above("left", 0.08)}
    return md.models.fem_problem(
        _Ground.settlements, meshes, {"E": E}, setup=_Ground, limits=limits
    )
