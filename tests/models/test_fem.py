import runpy
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
import skfem
from scipy import stats
from skfem.helpers import dot, grad

import mlsis_dask as md
from mlsis_dask.models import fem_problem, mesh_field
from tests.internals import fingerprint

LINES = [skfem.MeshLine().refined(times) for times in (2, 3, 4)]


def end_margin(basis, a):
    matrix = skfem.BilinearForm(lambda v, t, w: w.a * dot(grad(v), grad(t))).assemble(basis, a=a)
    load = skfem.LinearForm(lambda t, _: t).assemble(basis)
    solution = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs(lambda x: x[0] == 0)))
    return 0.535 - solution[basis.doflocs[0].argmax()]


def diffusion(meshes=LINES, **options):
    law = {"distribution": "lognormal", "mean": 1, "std": 0.1, "length": 0.01}
    field = mesh_field(meshes, box=(0, 1), modes=[10, 20, 40], **law)
    return fem_problem(end_margin, meshes, {"a": field}, **options)


def test_it_rebuilds_the_diffusion_problem():
    problem, built_in = diffusion(), md.problems.diffusion_1d(levels=3)
    u = np.random.default_rng(0).standard_normal((3, 40))
    assert problem.dims == built_in.dims
    assert [level.cost for level in problem.levels] == [4, 8, 16]
    for level in range(3):
        np.testing.assert_allclose(problem.evaluate(u, level), built_in.evaluate(u, level))


@pytest.mark.parametrize(
    "mesh",
    [skfem.MeshTri.init_lshaped(), skfem.MeshTri2.init_circle(1), skfem.MeshTet(), skfem.MeshHex()],
    ids=lambda mesh: type(mesh).__name__,
)
def test_a_field_reaches_forms_on_any_mesh(mesh):
    def total(basis, a, scale):
        return scale * skfem.Functional(lambda w: w.a + 0 * w.x[0]).assemble(basis, a=a)

    field = mesh_field(mesh, mean=3, length=1)
    problem = fem_problem(total, mesh, {"a": field, "scale": 2})
    u = np.ones((1, problem.dim))
    volumes = skfem.Basis(mesh, mesh.elem()).dx.sum(axis=1)
    assert problem.evaluate(u) == pytest.approx(2 * field.realise(u) @ volumes)


def test_setup_runs_once_per_mesh():
    seen = []

    def setup(mesh):
        seen.append(mesh.nelements)
        return skfem.Basis(mesh, skfem.ElementLineP2())

    problem = diffusion(setup=setup, costs=[1, 1, 9])
    for level in (0, 2, 0, 2):
        problem.evaluate(np.zeros((2, 40)), level)
    assert seen == [4, 16]
    assert problem.levels[-1].cost == 9


def test_use_changes_neither_the_pickle_nor_the_fingerprint():
    problem, u = diffusion(), np.ones((1, 40))
    size, mark = len(cloudpickle.dumps(problem)), fingerprint(problem.identity(2))
    values = problem.evaluate(u)
    sent = cloudpickle.dumps(problem)
    assert len(sent) < size + 100
    assert cloudpickle.loads(sent).evaluate(u) == values
    assert fingerprint(problem.identity(2)) == mark
    named = [mesh.with_boundaries({"left": lambda x: x[0] == 0}) for mesh in LINES[:2]]
    named.append(LINES[2].with_boundaries({"left": lambda x: x[0] == 1}))
    assert fingerprint(diffusion(named).identity(2)) != mark


def test_bad_arguments():
    field = mesh_field(LINES, length=1)
    moved = [mesh.scaled(2.0) for mesh in LINES]
    for arguments, options, message in [
        ((end_margin, LINES[::-1], {"a": field}), {}, "coarse to fine"),
        ((end_margin, "beam.msh", {"a": field}), {}, "scikit-fem mesh"),
        ((end_margin, moved, {"a": field}), {}, "not given on the elements"),
        ((end_margin, LINES[:2], {"a": field}), {}, "not given on the elements"),
        ((end_margin, LINES, [field]), {}, "dict"),
        ((end_margin, LINES, {"b": field}), {}, "needs 'a'"),
        ((lambda a: 0, LINES, {"a": field}), {}, "first argument is the basis"),
        ((end_margin, LINES, {"a": field}), {"setup": skfem.ElementLineP1()}, "setup must be"),
        ((end_margin, LINES, {"a": field}), {"costs": [1]}, "one per mesh"),
    ]:
        with pytest.raises(md.InputError, match=message):
            fem_problem(*arguments, **options)
    with pytest.raises(md.InputError, match="follow from the meshes"):
        mesh_field(LINES, cells=4, length=1)


@pytest.fixture(scope="module")
def cantilever():
    return runpy.run_path(str(Path(__file__).parents[2] / "examples/elasticity.py"))["problem"]


X, Y = (np.arange(32) + 0.5) / 8, (np.arange(4) + 0.5) / 10


def beam_compliance(modulus):
    """Tip deflection per unit load by Timoshenko's theory, for moduli (N, 32, 4) at X and Y."""
    layer = 0.3 * 0.1
    axial = layer * modulus.sum(axis=2)
    neutral = layer * modulus @ Y / axial
    bending = layer * (modulus * ((Y - neutral[..., None]) ** 2 + 0.1**2 / 12)).sum(axis=2)
    shear = 5 / 6 * axial / (2 * 1.2)
    return (((4 - X) ** 2 + 1 / 768) / bending + 1 / shear).sum(axis=1) / 8


def test_the_cantilever_bends_as_beam_theory_says(cantilever):
    u = 1.5 * np.random.default_rng(0).standard_normal((10, cantilever.dim))
    inputs = cantilever.physical(u)
    mesh = cantilever.levels[-1].function.mesh
    x, y = mesh.p[:, mesh.t].mean(axis=1).round(9)
    modulus = inputs["modulus"][:, np.lexsort((y, x))].reshape(-1, 32, 4)
    deflection = inputs["load"] * beam_compliance(modulus)
    for level, tolerance in enumerate([0.1, 0.03, 0.003]):
        np.testing.assert_allclose(0.06 - cantilever.evaluate(u, level), deflection, rtol=tolerance)


def beam_probability():
    """Beam theory on fields drawn by Cholesky's factor, with the load integrated exactly."""
    points = np.reshape(np.meshgrid(X, Y, indexing="ij"), (2, -1)).T
    z = np.sqrt(3) * np.linalg.norm(points[:, None] - points, axis=2) / 1.5
    variance = np.log1p(0.15**2)
    factor = np.linalg.cholesky(variance * (1 + z) * np.exp(-z))
    logs = np.random.default_rng(0).standard_normal((100_000, 128)) @ factor.T
    compliance = beam_compliance(30e9 * np.exp(logs - variance / 2).reshape(-1, 32, 4))
    scale = 9e3 * np.sqrt(6) / np.pi
    chances = stats.gumbel_r(60e3 - np.euler_gamma * scale, scale).sf(0.06 / compliance)
    return chances.mean(), stats.sem(chances)


@pytest.mark.slow
def test_the_cantilever_fails_as_often_as_beam_theory_says(cantilever, client):
    expected, error = beam_probability()
    result = md.estimate(cantilever, md.Auto(cov=0.05), seed=1, client=client)
    assert result.converged
    spread = np.hypot(error, result.cov * result.probability)
    assert result.probability == pytest.approx(expected, abs=3.5 * spread)


def test_a_whole_number_counts_and_reaches_forms():
    def total(basis, x, n):
        return x + sum(
            skfem.Functional(lambda w: w.n + 0 * w.x[0]).assemble(basis, n=n) for _ in range(n)
        )

    problem = fem_problem(total, LINES[0], {"x": stats.norm(), "n": 3})
    assert problem.evaluate([[1]]) == pytest.approx(10)


def test_named_outputs_have_a_length_for_each_mesh_and_a_field_may_be_a_limit():
    def stresses(basis, a, load):
        return {"stress": load * a, "elements": basis.nelems}

    inputs = {name: mesh_field(LINES, mean=3, length=1, modes=2) for name in ("a", "strength")}
    limits = {"yield": md.above("stress", "strength")}
    problem = fem_problem(stresses, LINES, inputs | {"load": 0.5}, limits=limits)
    u = np.random.default_rng(0).standard_normal((3, problem.dim))
    for level in range(3):
        x = problem.physical(u, level)
        expected = (x["strength"] - 0.5 * x["a"]).min(axis=1)
        np.testing.assert_allclose(problem.evaluate(u, level), expected)
