from fractions import Fraction

import numpy as np
import pytest

import mlsis_dask as md
from mlsis_dask.problems import reference, stream
from mlsis_dask.problems.flow_cell import permeability
from mlsis_dask.problems.particle import follow, step_limit
from mlsis_dask.problems.realisation import realise
from mlsis_dask.problems.stream import edges, elimination, multigrid

COSINES = np.cos(np.arange(1.0, 151))[None]
G = [0.5077236159, 0.5455732279, 0.5579728586, 0.5862741462, 0.5743134556, 0.5731717120]


def conductances(field):
    n = field.shape[-1]
    values = np.empty((1, 2, n + 1, n + 1))
    edges.conductances(1 / field[:1], 1 / field[1:], values)
    return values


def tracked(rises, energy):
    times, slowness = np.empty((2, 1))
    edges.track(rises, energy, step_limit(rises.shape[-1] - 1), times, slowness)
    return times[0]


def direct_time(point, cells, variance):
    values = conductances(permeability(point, cells, variance))
    return tracked(values, elimination.solve(values))


@pytest.mark.parametrize(
    ("solver", "levels"),
    [("fast", 6), ("skfem", 4), pytest.param("skfem", 6, marks=pytest.mark.slow)],
)
def test_known_values_on_every_level(solver, levels):
    problem = md.problems.flow_cell_2d(solver=solver)
    values = [problem.evaluate(COSINES, level)[0] for level in range(levels)]
    assert values == pytest.approx(G[:levels], abs=1e-9)


@pytest.mark.parametrize("solver", ["fast", "skfem"])
def test_uniform_rock_takes_unit_time(solver):
    problem = md.problems.flow_cell_2d(levels=3, solver=solver, threshold=0.25)
    for level in range(3):
        assert problem.evaluate(np.zeros((1, 40)), level) == pytest.approx(0.75, abs=1e-12)


@pytest.mark.parametrize("solve", [stream.velocity, reference.darcy])
def test_mass_is_conserved(solve):
    (lower_x, upper_x), (lower_y, upper_y) = solve(permeability(3 * COSINES[0], 16, 1.0))
    # The velocity is constant on a triangle, so mass could only be lost across edges.
    np.testing.assert_allclose(lower_x[:-1], upper_x[1:], atol=1e-10)
    np.testing.assert_allclose(upper_y[:, :-1], lower_y[:, 1:], atol=1e-10)
    np.testing.assert_allclose(lower_x - lower_y, upper_x - upper_y, atol=1e-10)
    np.testing.assert_allclose([lower_y[:, 0], upper_y[:, -1]], 0, atol=1e-10)
    assert upper_x[0].mean() > 0.1
    np.testing.assert_allclose(lower_x.mean(axis=1), upper_x[0].mean(), rtol=1e-10)


def test_the_velocities_are_those_of_the_mixed_system():
    field = permeability(2 * COSINES[0], 32, 1.0)
    np.testing.assert_allclose(stream.velocity(field), reference.darcy(field), atol=1e-10)


@pytest.mark.parametrize("level", range(4))
def test_the_solvers_agree_at_log_variance_4_and_radius_10(level):
    fast = md.problems.flow_cell_2d(variance=4)
    plain = md.problems.flow_cell_2d(variance=4, solver="skfem")
    dim = fast.dims[level]
    u = np.vstack([np.eye(dim)[:3], -np.eye(dim)[:3], np.random.default_rng(0).random((6, dim))])
    u[6:] -= 0.5
    u *= 10 / np.linalg.norm(u, axis=1, keepdims=True)
    np.testing.assert_allclose(fast.evaluate(u, level), plain.evaluate(u, level), rtol=1e-8)


@pytest.mark.parametrize("reach", [2, 4, 10])
def test_times_stay_accurate_with_every_coordinate_large(reach):
    problem = md.problems.flow_cell_2d(variance=4, threshold=1e-300)
    u = np.random.default_rng(reach).uniform(-reach, reach, (40, 80))
    direct = [direct_time(point, 32, 4.0) for point in u]
    np.testing.assert_allclose(problem.evaluate(u, 3), direct, rtol=1e-8)


def exact_rises(values):
    """Gauss-Jordan elimination in rational numbers."""
    n = values.shape[-1] - 1
    nodes = [(i, j) for i in range(n + 1) for j in range(n + 1)]
    links = [(0, (i, j), (i + 1, j)) for i, j in nodes if i < n]
    links += [(1, (i, j), (i, j + 1)) for i, j in nodes if j < n]
    system = np.full((len(nodes), len(nodes) + 1), Fraction(0))
    for axis, start, end in links:
        pair = [nodes.index(start), nodes.index(end)]
        system[pair, pair] += Fraction(values[axis][start])
        system[pair, pair[::-1]] -= Fraction(values[axis][start])
    for row, (_, j) in enumerate(nodes):
        if j in (0, n):
            system[row] = Fraction(0)
            system[row, row], system[row, -1] = Fraction(1), Fraction(j, n)
    for row in range(len(nodes)):
        pivot = system[row] / system[row, row]
        system -= np.outer(system[:, row], pivot)
        system[row] = pivot
    psi = dict(zip(nodes, system[:, -1], strict=True))
    rises = np.zeros_like(values)
    for axis, start, end in links:
        rises[axis][start] = psi[end] - psi[start]
    return rises


@pytest.mark.parametrize("seed", range(8))
def test_the_direct_solver_matches_exact_arithmetic_at_extreme_contrast(seed):
    field = permeability(10 * np.random.default_rng(seed).choice([-1.0, 1.0], 150), 4, 4.0)
    assert field.max() / field.min() > 1e16
    values = conductances(field)
    exact = exact_rises(values[0])[None]
    exact_energy = np.sum(values * exact**2, axis=(1, 2, 3))
    energy = elimination.solve(values)
    np.testing.assert_allclose(energy, exact_energy, rtol=1e-12)
    np.testing.assert_allclose(tracked(values, energy), tracked(exact, exact_energy), rtol=1e-10)


@pytest.mark.parametrize("cells", [16, 128, 512])
def test_multigrid_needs_no_more_cycles_on_finer_meshes(cells, monkeypatch):
    monkeypatch.setattr(multigrid, "MAX_ITERATIONS", 10)
    values = conductances(permeability(2 * COSINES[0], cells, 1.0))
    assert multigrid.Multigrid(cells).solve(values, 1e-9)[0] > 0


def test_without_convergence_the_solve_is_direct_or_an_error(monkeypatch):
    monkeypatch.setattr(multigrid, "MAX_ITERATIONS", 2)
    problem = md.problems.flow_cell_2d(levels=8)
    assert problem.evaluate(COSINES, 3) == pytest.approx(G[3], abs=1e-9)
    with pytest.raises(md.SolveError, match=r"did not converge .* h = 1/512"):
        problem.evaluate(COSINES)


@pytest.mark.parametrize(
    ("solver", "message"), [("fast", "did not converge"), ("skfem", "varies by a factor")]
)
@pytest.mark.filterwarnings("ignore:overflow")
def test_an_overflowing_field_fails_alone(solver, message):
    u = COSINES * [[1], [1e4], [1]]
    values, failures = md.problems.flow_cell_2d(solver=solver).solve(u, 2)
    assert list(failures) == [1]
    assert message in failures[1]
    assert values[[0, 2]] == pytest.approx([G[2], G[2]], abs=1e-9)


def test_a_breakdown_in_single_precision_does_not_reach_the_next_sample():
    good = conductances(permeability(COSINES[0], 16, 1.0))
    both = np.concatenate([good * 1e200, good])
    energy = multigrid.Multigrid(16).solve(both, 1e-9)
    assert np.isnan(energy[0])
    assert energy[1] == multigrid.Multigrid(16).solve(good, 1e-9)[0]


def velocity_of(rises):
    along_x, along_y = rises[0] * (rises.shape[-1] - 1)
    return np.array(
        [[along_y[1:, :-1], along_y[:-1, :-1]], [-along_x[:-1, :-1], -along_x[:-1, 1:]]]
    )


@pytest.mark.parametrize("beyond", [-1.0, 0.0, np.nan], ids=["head-on", "still", "nan"])
def test_a_caught_particle_ends_the_tracking(beyond):
    rises = np.zeros((1, 2, 9, 9))
    rises[0, 1, :4], rises[0, 1, 4:] = 1.0, beyond
    assert np.isnan(tracked(rises, np.ones(1)))
    with pytest.raises(md.SolveError, match="did not leave"):
        follow(velocity_of(rises))


def test_the_last_step_is_cut_at_a_wall():
    rises = np.empty((1, 2, 9, 9))
    rises[0, 0], rises[0, 1] = -3 / 8, 1 / 8
    path, time = follow(velocity_of(rises))
    assert [*path[-1], time, tracked(rises, np.ones(1))] == pytest.approx([1 / 6, 1, 1 / 6, 1 / 6])


def test_the_particle_does_not_leave_where_it_starts():
    rises = np.zeros((1, 2, 9, 9))
    rises[0, 0], rises[0, 1] = -0.2 / 8, 1 / 8
    rises[0, 0, 0, 5], rises[0, 1, 1, 4] = -3 / 8, -0.01
    time = follow(velocity_of(rises))[1]
    assert time > 0.1
    assert tracked(rises, np.ones(1)) == pytest.approx(time)


def test_a_realisation_shows_the_path_behind_g():
    problem = md.problems.flow_cell_2d()
    shown = realise(problem.recipe, COSINES[0])
    assert shown["travel_time"] - 0.03 == pytest.approx(G[-1], abs=1e-9)
    assert [*shown["path"][0], shown["path"][-1, 0]] == pytest.approx([0, 0.5, 1])
    # The second mode has the lower x index, so it falls from bottom to top.
    layered = realise(problem.recipe, 3 * np.eye(150)[1], level=2)
    assert layered["field"][0, 8] > 10 * layered["field"][-1, 8]
    assert layered["velocity"][0, 8, 0] > 10 * layered["velocity"][-1, 8, 0] > 0
