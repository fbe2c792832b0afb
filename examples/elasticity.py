"""A concrete cantilever with a random stiffness field, in plane stress on three meshes.

It fails where the tip deflects by more than 60 mm. Run it with

    mlsis run examples/elasticity.py:problem
"""

import numpy as np
import skfem
from skfem.models.elasticity import linear_elasticity, plane_stress

import mlsis_dask as md

LENGTH, DEPTH, WIDTH, LIMIT = 4.0, 0.4, 0.3, 0.06  # m
POISSON = 0.2

coarse = skfem.MeshQuad.init_tensor(np.linspace(0, LENGTH, 9), np.array([0, DEPTH]))
meshes = [coarse.refined(times) for times in range(3)]


def setup(mesh):
    """All that is the same in every solve: element matrices for E = 1, a unit load, supports."""
    basis = skfem.Basis(mesh, skfem.ElementVector(skfem.ElementQuad2()))
    matrices = linear_elasticity(*plane_stress(1.0, POISSON)).elemental(basis)
    tip = basis.boundary(lambda x: np.isclose(x[0], LENGTH))
    unit_load = skfem.LinearForm(lambda v, _: -v[1] / DEPTH).assemble(tip)
    return matrices, unit_load, basis.get_dofs(lambda x: np.isclose(x[0], 0))


def margin(prepared, modulus, load):
    matrices, unit_load, clamped = prepared
    stiffness = matrices.fromlocal(WIDTH * modulus[:, None] * matrices.tolocal()).tocsr()
    displacement = skfem.solve(*skfem.condense(stiffness, load * unit_load, D=clamped))
    return LIMIT - unit_load @ displacement


modulus = md.models.mesh_field(
    meshes,
    distribution="lognormal",
    mean=30e9,  # Pa
    std=4.5e9,
    covariance="matern",
    smoothness=1.5,
    length=1.5,
    share=[0.95, 0.99, 0.999],
)
inputs = {"modulus": modulus, "load": md.gumbel(60e3, std=9e3)}  # N
problem = md.models.fem_problem(margin, meshes, inputs, setup=setup, name="cantilever")

if __name__ == "__main__":
    print(md.estimate(problem, seed=1))
