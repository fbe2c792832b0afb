import math

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.cli.study_file.reading import read_study

BETA, SIZES = 2.5, (0.25, 0.125, 0.0625)
EXACT = stats.norm.sf(BETA)


def hierarchy(error, sizes=SIZES, stated=True):
    """Its error of g is `error(h)`, give or take 30% from point to point."""

    def level(h):
        return md.Level(
            lambda u: BETA - u[:, 0] + error(h) * (1 + 0.3 * u[:, 1]),
            size=h if stated else None,
            cost=h**-2,
        )

    return md.Problem([level(h) for h in sizes], 2)


def crude(problem, seed=1, **options):
    return md.estimate(problem, md.MonteCarlo(60_000), seed=seed, **options)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("order", "factor", "sizes"), [(1, 2, SIZES), (2, -30, SIZES), (2, 15, (0.3, 0.11, 0.08))]
)
def test_the_interval_at_size_zero_holds_where_the_finest_meshs_does_not(order, factor, sizes):
    results = [crude(hierarchy(lambda h: factor * h**order, sizes), seed) for seed in range(20)]
    meshes = [result.to_dict()["mesh"] for result in results]
    assert [mesh["order"] for mesh in meshes] == pytest.approx([order] * 20)
    # A 95% interval holds in fewer than 16 of 20 runs once in 400 times.
    assert sum(mesh["lower"] <= EXACT <= mesh["upper"] for mesh in meshes) >= 16
    assert sum(low <= EXACT <= high for low, high in (r.interval() for r in results)) <= 4
    for result, mesh in zip(results, meshes, strict=True):
        low, high = result.interval()
        assert math.log(mesh["upper"] / mesh["lower"]) < 2 * math.log(high / low)
        assert "larger than the sampling interval" in result.warnings[-1]


@pytest.mark.parametrize("method", [md.Auto(), md.MLSIS(500), md.SuS(1000)], ids=repr)
def test_the_check_is_counted_and_leaves_the_estimate_alone(method):
    bare, sized = (
        md.estimate(hierarchy(lambda h: h, stated=stated), method, seed=1)
        for stated in (False, True)
    )
    assert (sized.probability, sized.cov) == (bare.probability, bare.cov)
    assert "mesh" not in bare.data
    mesh = sized.data["mesh"]
    extra = np.subtract(sized.evaluations, bare.evaluations)
    assert extra.tolist() == [mesh.attrs["points"], mesh.attrs["points"], 0]
    assert sized.cost - bare.cost == pytest.approx(mesh.attrs["cost"])
    assert 0 < mesh.attrs["cost"] <= 14
    assert f"{float(mesh['probability']):.3e}" in str(sized)


def test_sizes_keep_the_stored_solves_and_the_checks_own_are_stored(tmp_path):
    store, method = tmp_path / "s.zarr", md.SuS(300)
    built = md.problems.diffusion_1d(levels=3, threshold=0.52, fixed_dim=True)
    bare = md.Problem([md.Level(x.function, cost=x.cost) for x in built.levels], built.dim)
    md.estimate(bare, method, seed=1, store=store)
    first, again = (md.estimate(built, method, seed=1, store=store) for _ in range(2))
    assert first.cache_hits == (0, 0, first.evaluations[-1])
    assert again.cache_hits == again.evaluations
    assert md.load(store).data["mesh"].identical(first.data["mesh"])


def test_max_cost_binds_the_check():
    few = crude(hierarchy(lambda h: h), max_cost=60_003)
    assert few.cost <= 60_003
    assert float(few.data["mesh"]["order"]) == pytest.approx(1)
    none = crude(hierarchy(lambda h: h), max_cost=60_000)
    assert none.cost == 60_000
    assert math.isnan(none.data["mesh"]["probability"])
    assert "max_cost leaves no room" in str(none)


@pytest.mark.parametrize(
    ("errors", "words"),
    [((0.4, -0.2, 0.1), "swings"), ((0.3, 0.25, 0.1), "grow"), ((0.5, 0.3, 0.12), "hardly shrink")],
)
def test_irregular_levels_get_a_warning_and_no_number(errors, words):
    result = crude(hierarchy(dict(zip(SIZES, errors, strict=True)).get))
    assert math.isnan(result.data["mesh"]["probability"])
    assert "do not yet converge regularly" in result.warnings[-1]
    assert words in result.warnings[-1]


@pytest.mark.parametrize("error", [lambda h: 0.0, lambda h: 0.1 * h**2])
def test_a_fine_enough_mesh_gets_no_warning(error):
    result = crude(hierarchy(error))
    assert not result.warnings
    assert float(result.data["mesh"]["probability"]) == pytest.approx(result.probability, rel=0.01)


def test_inputs_that_a_coarse_level_lacks_do_not_pass_for_mesh_error():
    def level(h, dim):
        return md.Level(lambda u: BETA - u[:, 0] - u[:, 1:].sum(axis=1) / 3 + h**2, dim=dim, size=h)

    problem = md.Problem([level(h, k + 1) for k, h in enumerate(SIZES)], 3)
    assert float(crude(problem).data["mesh"]["order"]) == pytest.approx(2)


def test_limits_in_different_units_are_extrapolated_together():
    def level(h):
        return md.Level(lambda a, b: {"x": (a - 2 * h) / 1000, "y": (b - h) * 1000}, size=h)

    limits = {"x": md.above("x", BETA / 1000), "y": md.above("y", BETA * 1000)}
    inputs = {"a": stats.norm(), "b": stats.norm()}
    mesh = crude(md.Problem([level(h) for h in SIZES], inputs, limits=limits)).data["mesh"]
    assert mesh["lower"] <= 2 * EXACT - EXACT**2 <= mesh["upper"] < 1.6 * mesh["lower"]


def two_limits(sag_error, stress_error):
    """Separate modes. The stress's margin has twice the slope against β that the sag's has."""

    def level(h):
        def solver(a, b):
            return {"sag": a - sag_error(h), "stress": np.exp(0.6 * (b - stress_error(h) - BETA))}

        return md.Level(solver, size=h, cost=h**-2)

    limits = {"sag": md.above("sag", BETA), "yield": md.above("stress", 1)}
    return md.Problem([level(h) for h in SIZES], dict.fromkeys("ab", stats.norm()), limits=limits)


@pytest.mark.parametrize("method", [md.Auto(), md.MonteCarlo(200_000)], ids=repr)
def test_each_limit_converges_at_its_own_order(method):
    result = md.estimate(two_limits(lambda h: 20 * h**2, lambda h: 3 * h), method, seed=1)
    mesh, high = result.to_dict()["mesh"], result.interval()[1]
    # The stress is an exponential of the error, so its observed order is a little under 1.
    assert mesh["order"] == pytest.approx(1, abs=0.3)
    assert high < mesh["lower"] <= 2 * EXACT - EXACT**2 <= mesh["upper"]


def test_a_limit_that_does_not_converge_is_named_unless_its_changes_do_not_matter():
    swings = dict(zip(SIZES, (0.4, -0.2, 0.1), strict=True))
    result = crude(two_limits(swings.get, lambda h: h))
    assert "to and fro from mesh to mesh, for the limit 'sag'" in result.warnings[-1]
    mesh = crude(two_limits(lambda h: swings[h] / 1000, lambda h: h)).to_dict()["mesh"]
    assert mesh["lower"] <= 2 * EXACT - EXACT**2 <= mesh["upper"]


def test_more_points_are_solved_only_where_their_scatter_dominates():
    def points(factor):
        def level(h):
            return md.Level(lambda u: BETA - u[:, 0] + factor * h * (1 + u[:, 1]), size=h, cost=1)

        return crude(md.Problem([level(h) for h in SIZES], 20)).data["mesh"].attrs["points"]

    assert (points(0.01), points(3)) == (7, 28)


def test_a_learned_model_supplies_points_where_the_run_solved_too_few():
    def level(h):
        def g(u):
            return BETA - u.sum(axis=1) / 20**0.5 + 2 * h * (1 + 0.3 * (u[:, 0] - u[:, 1]))

        return md.Level(g, size=h, cost=h**-2)

    result = md.estimate(md.Problem([level(h) for h in SIZES], 20), seed=1)
    mesh, (low, high) = result.to_dict()["mesh"], result.interval()
    assert mesh["points"] >= 40
    assert mesh["cost"] <= 56
    assert mesh["lower"] <= EXACT <= mesh["upper"]
    assert math.log(mesh["upper"] / mesh["lower"]) < 2 * math.log(high / low)


def test_a_coarse_level_that_cannot_be_solved_does_not_end_the_run():
    result = crude(hierarchy(lambda h: math.nan if h == SIZES[0] else h))
    assert result.converged
    assert "only 0 points have a value" in str(result)


def test_repeats_on_a_cluster_share_one_check(client):
    result = md.estimate(hierarchy(lambda h: h), md.SuS(300), seed=1, repeats=2, client=client)
    assert result.evaluations[0] == result.data["mesh"].attrs["points"] > 0


@pytest.mark.parametrize(
    ("sizes", "message"),
    [((4, 8, 16), "must fall"), ((1, 1), "must fall"), ((1, None), "finest"), ((0,), "size")],
)
def test_sizes_that_make_no_sense_are_refused(sizes, message):
    with pytest.raises(md.InputError, match=message):
        md.Problem([md.Level(lambda u: u[:, 0], size=size) for size in sizes], 1)


def test_systems_meshes_and_study_files_know_their_sizes(tmp_path):
    import skfem

    def sizes(levels):
        return [level.size for level in levels]

    lone = md.Level(lambda u: 3 - u[:, 1], size=1)
    assert sizes(md.series(list(hierarchy(abs).levels), lone)) == list(SIZES)
    meshes = [skfem.MeshQuad().refined(k) for k in (2, 3, 4)]
    problem = md.models.fem_problem(lambda _, x: x, meshes, {"x": stats.norm()})
    assert sizes(problem.levels) == pytest.approx(SIZES)
    (tmp_path / "m.py").write_text("def g(x, n):\n    return x + 1 / n\n")
    (tmp_path / "s.toml").write_text(
        'inputs.x = { distribution = "normal", mean = 3, std = 1 }\nsolver.python = "m.py:g"\n'
        + "".join(f"[[levels]]\nsize = {h}\nparameters.n = {1 / h}\n" for h in SIZES)
    )
    assert sizes(read_study(tmp_path / "s.toml").problem.levels) == list(SIZES)
