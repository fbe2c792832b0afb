import numpy as np
import pytest
from scipy.integrate import quad

import mlsis_dask as md
from mlsis_dask.problems.diffusion import coefficient
from mlsis_dask.problems.realisation import realise
from mlsis_dask.problems.reference import diffuse

COSINES = np.cos(np.arange(1.0, 151))[None]
G = [
    *(0.0475685553, 0.0299457891, 0.0341692550, 0.0353141226),
    *(0.0344373529, 0.0313965419, 0.0313164181, 0.0313164952),
]


@pytest.mark.parametrize("solver", ["fast", "skfem"])
def test_known_values_on_every_level(solver):
    problem = md.problems.diffusion_1d(solver=solver)
    values = [problem.evaluate(COSINES, level)[0] for level in range(8)]
    assert values == pytest.approx(G, abs=1e-9)


@pytest.mark.parametrize("level", [0, 5, 6, 7])
def test_the_solvers_agree_across_blocks(level):
    u = 3 * np.random.default_rng(level).standard_normal((300, 150))
    fast = md.problems.diffusion_1d().evaluate(u, level)
    plain = md.problems.diffusion_1d(solver="skfem").evaluate(u[::23], level)
    np.testing.assert_allclose(fast[::23], plain, atol=1e-10)


def test_p1_converges_at_second_order():
    exact = quad(lambda x: (1 - x) / np.exp(np.sin(5 * x)), 0, 1, epsabs=1e-13)[0]
    cells = 2 ** np.arange(4, 10)
    errors = [abs(diffuse(np.exp(np.sin(5 * (np.arange(n) + 0.5) / n)))[-1] - exact) for n in cells]
    assert np.polyfit(np.log(cells), np.log(errors), 1)[0] == pytest.approx(-2, abs=0.02)


def test_the_levels_converge_at_second_order():
    problem = md.problems.diffusion_1d(levels=12)
    u = np.random.default_rng(0).standard_normal((20, 150))
    changes = np.diff([problem.evaluate(u, level) for level in range(7, 12)], axis=0)
    sizes = np.linalg.norm(changes, axis=1)
    np.testing.assert_allclose(np.log2(sizes[:-1] / sizes[1:]), 2, atol=0.05)


def test_the_modes_hold_the_known_share_of_the_variance():
    shares = [coefficient(4, modes).shares[0] for modes in (1, 2, 149, 150)]
    assert shares[0] == pytest.approx(0.01998105, abs=1e-8)
    assert np.diff(shares)[[0, 2]] == pytest.approx([0.01992439, 0.00087143], abs=1e-8)
    assert shares[-1] == pytest.approx(0.86652, abs=1e-5)


def test_a_realisation_is_the_finite_element_solution():
    problem = md.problems.diffusion_1d()
    shown = realise(problem.recipe, COSINES[0])
    np.testing.assert_allclose(shown["solution"], diffuse(shown["coefficient"]), atol=1e-10)
    assert 0.535 - shown["solution"][-1] == pytest.approx(G[-1], abs=1e-9)
    assert shown["x"].shape == shown["solution"].shape
