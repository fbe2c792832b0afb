import math
import shutil
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import ndtr, ndtri

import mlsis_dask as md
from experiments.catalogue import AWKWARD, BENCHMARKS
from experiments.engineering import ENGINEERING, displacements
from mlsis_dask.analyses.failure_modes.by_limit import analyse_limits
from mlsis_dask.cli.study_file.reading import read_study
from mlsis_dask.estimators.draws import Draws
from tests.cli.support import mlsis

pytestmark = pytest.mark.filterwarnings("error")

CASES = BENCHMARKS | ENGINEERING | AWKWARD
# OpenTURNS 1.28, by experiments/form.py: FORM's probability and solves, then SORM's by Breitung.
OPENTURNS = {
    "RP107": (2.86652e-07, 22, 2.86652e-07, 242),
    "RP22": (6.20967e-03, 12, 4.39090e-03, 23),
    "RP54": (5.55328e-02, 124, 3.55191e-03, 964),
    "RP8": (6.59899e-04, 91, 7.83693e-04, 163),
    "RP14": (7.00249e-04, 132, 6.98851e-04, 182),
    "oscillator": (9.75857e-06, 91, 9.15465e-06, 163),
    "truss": (1.29457e-05, 189, 3.52086e-05, 389),
    "two-mass": (3.46678e-04, 170, 4.60646e-05, 298),
}


def form(g, inputs=2, **options):
    return md.estimate(md.Problem(g, inputs), md.FORM(), **options)


def printed(values, digits=6):
    return np.array([float(f"{x:.{digits}g}") for x in values])


@pytest.mark.parametrize("name", OPENTURNS)
@pytest.mark.parametrize("method", [md.FORM(), md.SORM()], ids=repr)
def test_it_agrees_with_openturns_for_no_more_solves(name, method):
    probability, solves = OPENTURNS[name][2 * method.order - 2 :][:2]
    result = md.estimate(CASES[name].problem, method)
    assert result.converged
    assert not result.warnings
    assert result.beta == pytest.approx(-ndtri(probability), abs=1e-3)
    assert result.probability == pytest.approx(probability, rel=0.01)
    assert result.cost <= solves


@pytest.mark.parametrize("name", ["RP107", "RP22", "RP8", "RP14", "oscillator", "truss"])
@pytest.mark.parametrize("where", ["output", "g"])
def test_six_printed_digits_are_enough(name, where):
    exact = CASES[name].problem
    offset = 2 * exact.evaluate(np.zeros((1, exact.dim)))[0]
    problem = md.Problem(lambda u: printed(exact.evaluate(u) + offset) / offset - 1, exact.dim)
    if where == "output":
        limits = {"low": md.below("y", offset)}
        problem = md.Problem(
            lambda u: {"y": printed(exact.evaluate(u) + offset)}, exact.dim, limits=limits
        )
    first, _, second, _ = OPENTURNS[name]
    assert md.estimate(problem, md.FORM()).beta == pytest.approx(-ndtri(first), abs=1e-3)
    assert md.estimate(problem, md.SORM()).probability == pytest.approx(second, rel=0.01)


def test_a_rounded_output_is_not_taken_for_a_constant_beside_an_exact_strength():
    inputs = {"S": md.normal(1000, std=5), "R": md.normal(1025, std=5)}
    problem = md.Problem(lambda S: {"y": printed(S, 5)}, inputs, limits={"a": md.above("y", "R")})
    assert md.estimate(problem, md.FORM()).beta == pytest.approx(25 / math.sqrt(50), abs=0.01)


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.floats(-4, 9), st.integers(1, 6), st.integers(-12, 12), st.integers(0, 100))
def test_a_plane_is_exact_on_any_scale(beta, dim, power, seed):
    normal = stats.uniform_direction(dim).rvs(random_state=seed)
    result = form(lambda x: 10.0**power * (beta - x @ normal), dim)
    assert result.beta == pytest.approx(beta, abs=1e-6)


@pytest.mark.parametrize("method", [md.FORM(), md.SORM()], ids=repr)
@pytest.mark.parametrize("name", ["four-branch", "RP111"])
def test_several_design_points_are_found_and_warned_of(name, method):
    result = md.estimate(CASES[name].problem, method)
    assert any("several design points" in warning for warning in result.warnings)
    assert result.data["modes"].sizes["mode"] == 4


def test_the_search_leaves_a_saddle():
    result = form(lambda x: 3 - x[:, 0] - 0.3 * x[:, 1] ** 2)
    nearest = math.sqrt((5 / 3) ** 2 + (3 - 5 / 3) / 0.3)
    assert result.data["modes"]["distance"].values == pytest.approx([nearest] * 2, abs=1e-3)
    assert result.warnings


@pytest.mark.parametrize("name", ["flat", "infinite", "eight-sigma", "mostly-fails"])
def test_awkward_planes(name):
    result = md.estimate(CASES[name].problem, md.SORM())
    assert result.probability == pytest.approx(CASES[name].probability, rel=1e-3)
    assert any("fails at the inputs' medians" in w for w in result.warnings) == (
        name == "mostly-fails"
    )


@pytest.mark.parametrize("name", ["never-fails", "always-fails", "RP25"])
def test_it_says_when_there_is_no_design_point(name):
    result = md.estimate(CASES[name].problem, md.FORM())
    assert "no design point was found" in result.reason
    assert "NOT CONVERGED" in str(result)
    assert result.data["sensitivity"]["beta"].isnull().all()


def test_sorm_gives_no_number_where_its_formula_has_none():
    problem = md.Problem(lambda x: 0.1 * (x[:, 1:] ** 2).sum(axis=1) - 2 - x[:, 0], 20)
    assert "Breitung's formula has no value" in md.estimate(problem, md.SORM()).reason


def test_a_gradient_is_one_wave_that_all_limits_share():
    def solver(x):
        return {"a": np.exp(x[:, 0] + x[:, 1]), "b": np.exp(x[:, 2])}

    limits = {"first": md.above("a", math.exp(4)), "second": md.above("b", math.exp(3))}
    result = md.estimate(md.Problem(solver, 7, limits=limits), md.FORM())
    waves = np.diff(result.data["steps"]["cost"].values[0], prepend=0).tolist()
    assert waves[:2] == [1, 7]
    assert 14 in waves
    each = ndtr([-4 / math.sqrt(2), -3])
    assert result.data["limits"]["probability"].values == pytest.approx(each, rel=1e-3)
    assert result.probability == pytest.approx(each.sum() - each.prod(), rel=1e-3)
    assert result.data["modes"]["limit"].values.tolist() == ["first", "second"]


def test_systems_of_correlated_planes():
    parts = lambda x: 3 - x[:, 0], lambda x: 3.2 - 0.8 * x[:, 0] - 0.6 * x[:, 1]
    u = np.linspace(3, 9, 6001)
    both = np.trapezoid(stats.norm.pdf(u) * ndtr((0.8 * u - 3.2) / 0.6), u)
    assert form(md.parallel(*parts)).probability == pytest.approx(both, rel=0.005)
    either = ndtr(-3) + ndtr(-3.2) - both
    assert form(md.series(*parts)).probability == pytest.approx(either, rel=0.002)


def test_each_sign_and_entry_of_a_vector_has_a_design_point():
    limits = {"peak": md.above("y", 3.0, magnitude=True)}
    problem = md.Problem(displacements, 60, limits=limits)
    result, sampled = (
        md.estimate(problem, md.FORM()),
        md.estimate(problem, md.MonteCarlo(10**5), seed=0),
    )
    assert not result.warnings
    assert result.probability == pytest.approx(sampled.probability, rel=3 * sampled.cov)
    assert result.cost < 4 * 60


@pytest.mark.parametrize("method", [md.FORM(), md.SORM()])
@pytest.mark.parametrize("factors", [[2.0], [1.5, -2.0]])
def test_a_sign_of_a_magnitude_that_cannot_be_reached_is_no_cause_for_a_warning(method, factors):
    inputs = {"load": md.lognormal(100, cov=0.5), "fy": md.lognormal(900, cov=0.07)}
    limits = {"yield": md.above("stress", "fy", magnitude=True)}
    problem = md.Problem(lambda load: {"stress": np.outer(load, factors)}, inputs, limits=limits)
    result = md.estimate(problem, method)
    load, fy = np.log1p([0.5**2, 0.07**2])
    exact = ndtr(-(np.log(900 / 200) + (load - fy) / 2) / np.sqrt(load + fy))
    assert not result.warnings
    assert result.to_dict()["limits"]["yield"]["probability"] == pytest.approx(exact, rel=0.01)


@pytest.mark.parametrize("method", [md.FORM(), md.SORM()])
def test_a_field_of_stresses_costs_little_more_than_its_greatest(method):
    def run(arms):
        def beam(force, spread, depth):
            moment = np.outer(force, arms) + np.outer(spread, arms**2)
            return {"stress": 6 * moment / depth[:, None] ** 2}

        inputs = {"force": md.gumbel(10, cov=0.2), "spread": md.normal(1, std=0.5)}
        inputs["depth"] = md.lognormal(1, cov=0.05)
        limits = {"yield": md.above("stress", 180, magnitude=True)}
        return md.estimate(md.Problem(beam, inputs, limits=limits), method)

    whole, greatest = run(np.linspace(1, 0, 500)), run(np.ones(1))
    assert not whole.warnings
    assert whole.probability == pytest.approx(greatest.probability, rel=0.01)
    assert whole.cost < 1.5 * greatest.cost


def test_a_limit_that_cannot_fail_does_not_spoil_the_others():
    result = form(md.series(lambda x: 3 - x[:, 0], lambda x: 5 + 0 * x[:, 0]))
    assert result.beta == pytest.approx(3)
    assert "'component 2'" in result.warnings[0]
    assert np.isnan(result.data["limits"]["probability"].values[1])


def test_the_search_goes_round_failed_solves():
    def g(x):
        values = np.exp(3) - np.exp(x[:, 0])
        return np.where((x[:, 0] > 4) | ~x.any(axis=1), np.nan, values)

    result = form(g)
    assert result.beta == pytest.approx(3, abs=1e-3)
    assert result.failed[0] >= 1
    assert not form(g, on_failure="fail").converged


def test_failed_solves_that_stop_the_search_follow_the_policy():
    def g(x):
        return np.where(x[:, 0] > 2, np.nan, 3 - x[:, 0])

    with pytest.raises(md.SolveError):
        form(g)
    assert not form(g, on_failure="safe").converged
    assert "no solve succeeded" in form(lambda x: x[:, 0] * np.nan, on_failure="safe").reason


def test_the_budget_holds():
    result = md.estimate(CASES["RP8"].problem, md.FORM(), max_cost=15)
    assert "max_cost" in result.reason
    assert result.cost <= 15


def test_inputs_with_steps_are_refused_before_any_solve():
    with pytest.raises(md.InputError, match="the law of 'n' has steps"):
        form(lambda n, x: 1 / 0, {"n": stats.poisson(2), "x": stats.norm()})


def test_the_result_has_no_error_bar_and_survives_the_store(tmp_path):
    inputs = {"R": md.normal(200, std=30), "S": md.normal(50, std=40)}
    first, again = (form(lambda R, S: R - S, inputs, store=tmp_path / "s", seed=k) for k in (1, 2))
    assert (first.cov, first.interval()) == (math.inf, (0, 1))
    assert "cannot know its own error" in str(first)
    assert again.cache_hits == again.evaluations
    assert first.data["modes"]["physical"].values[0] == pytest.approx([146, 146])
    assert first.data["importance"]["factor"].values == pytest.approx([0.36, 0.64])
    xr.testing.assert_identical(md.load(tmp_path / "s", number=1).data, first.data)
    assert "FORM" in first.report(tmp_path / "report.html").read_text("utf-8")


def test_auto_shows_what_form_would_give():
    result = md.estimate(CASES["RP22"].problem, seed=0)
    assert result.to_dict()["form_probability"] == pytest.approx(OPENTURNS["RP22"][0], rel=0.05)
    assert "FORM would give" in str(result)


def neighbours(x):
    """Two outputs with a correlation of 0.88, whose failures form one cluster."""
    both = x[:, :2] @ [[1, 0.88], [0, 0.475]]
    return {"a": both[:, 0], "b": both[:, 1], "both": both}


@pytest.mark.parametrize("method", [md.Auto(), md.SuS(scouts=0)], ids=["Auto", "SuS"])
def test_limits_that_fail_side_by_side_each_have_a_mode(method):
    limits = {"first": md.above("a", 3.4), "second": md.above("b", 3.5)}
    problem = md.Problem(neighbours, 3, limits=limits)
    result, exact = md.estimate(problem, method, seed=0), md.estimate(problem, md.FORM())
    factors, failures = result.partial_factors({"x1": 0.9, "x2": 0.9}), result.data["failures"]
    design = dict(zip(factors["limit"].values, factors["design_by_mode"].values, strict=True))
    assert design["first"] == pytest.approx([3.4, 0], abs=0.02)
    assert design["second"] == pytest.approx([3.5 * 0.88, 3.5 * 0.475], abs=0.02)
    own = factors["limit"].values[failures["mode"].values]
    assert np.where(own == "first", *failures["fails"].values.T).all()
    value = result.data["modes"].attrs["form_probability"]
    assert value == pytest.approx(exact.probability, rel=0.02)


def test_a_limit_that_seldom_fails_alone_gets_no_point_from_the_margin_of_another():
    rng = np.random.default_rng(0)
    points = rng.standard_normal((1000, 4))
    points[:, 0] = stats.truncnorm(3.2, np.inf).rvs(1000, random_state=rng)
    points[:8, :2] = [2.9, 3.0] + 0.1 * rng.random((8, 2))
    margins = [3.2, 3.9] - neighbours(points)["both"]
    samples = Draws(points, np.full(1000, ndtr(-3.2) / 1000), margins.min(axis=1))
    (first, second), _ = analyse_limits(samples, margins <= 0, None)
    assert first.point == pytest.approx([3.2, 0, 0, 0], abs=0.01)
    assert not second.fitted
    assert np.linalg.norm(second.point) == pytest.approx(3.9, abs=0.3)


@pytest.mark.parametrize(
    "problem",
    [
        md.Problem(neighbours, 2, limits={"l": md.above("both", 3.5)}),
        md.Problem(neighbours, 2, limits={"l": md.parallel(md.above("a", 3), md.above("b", 3))}),
        md.Problem(lambda x: 3.5 - neighbours(x)["both"].max(axis=1), 2),
        # The greatest of many entries is smooth, but FORM still has a plane for each.
        md.Problem(
            lambda x: {"y": x @ [np.cos(t := np.linspace(-0.6, 0.6, 9)), np.sin(t)] - t**2},
            2,
            limits={"l": md.above("y", 3.5)},
        ),
    ],
    ids=["vector", "parallel", "kink", "envelope"],
)
def test_there_is_no_form_value_where_one_mode_has_several_planes(problem):
    modes = md.estimate(problem, md.SuS(scouts=0), seed=0).data["modes"]
    assert modes.sizes["mode"] == 1
    assert "form_probability" not in modes.attrs


def test_repeats_are_refused():
    with pytest.raises(md.InputError, match="same answer"):
        form(lambda x: 3 - x[:, 0], repeats=2)


def test_a_study_file_and_the_command_line_name_them(tmp_path):
    (tmp_path / "form_model.py").write_text("def g(R, S):\n    return R - S\n")
    study = tmp_path / "study.toml"
    study.write_text(
        'format = 1\n[solver]\npython = "form_model.py:g"\n[method]\nname = "SORM"\n[inputs]\n'
        'R = { distribution = "normal", mean = 200, std = 30 }\n'
        'S = { distribution = "normal", mean = 50, std = 40 }\n'
    )
    for flags, method in ((), "SORM"), (("--method", "form"), "FORM"):
        outcome = mlsis("run", study, "--json", "--workers", "0", *flags)
        assert (outcome.code, outcome.json["method"]) == (0, method)
        assert outcome.json["beta"] == pytest.approx(3)
    assert "for each design point" in mlsis("check", study).out
    assert "which takes none" in mlsis("run", study, "--cov", "0.1").err


def test_a_parallel_system_of_many_components():
    result = form(md.parallel(*[lambda x, k=k: 2 - x[:, k] for k in range(6)]), 6)
    assert result.probability == pytest.approx(ndtr(-2) ** 6, rel=1e-3)


@pytest.mark.parametrize("sign", [1, -1])
def test_a_mode_in_an_input_without_a_slope_is_found(sign):
    result = form(lambda x: np.minimum(3 - x[:, 0], 3.1 - sign * x[:, 4]), 12)
    assert result.probability == pytest.approx(ndtr(-3) + ndtr(-3.1), rel=0.002)
    assert "several design points" in result.warnings[0]


def members(count):
    """Each has a lognormal load of its own, so no slope at the medians shows how near it fails."""
    limits = {"yield": md.above("stress", 300)}
    return md.Problem(lambda x: {"stress": x}, [md.lognormal(100, cov=0.3)] * count, limits=limits)


def test_entries_that_grow_faster_than_their_slopes_are_not_left_out():
    result = md.estimate(members(3), md.FORM())
    assert result.probability == pytest.approx(3 * md.lognormal(100, cov=0.3).sf(300), rel=0.01)
    assert not result.warnings


def test_too_many_such_entries_are_warned_of():
    assert "may be far too low" in md.estimate(members(19), md.FORM()).warnings[0]


def test_an_entry_without_a_slope_is_searched_for_once_it_is_seen_to_fail():
    def run(second):
        limits = {"l": md.above("y", 3)}
        problem = md.Problem(lambda x: {"y": np.c_[x[:, 0], second(x[:, 1])]}, 2, limits=limits)
        return md.estimate(problem, md.FORM())

    gap = run(lambda x: 3 * np.maximum(x - 2, 0))
    assert gap.probability == pytest.approx(2 * ndtr(-3), rel=0.01)
    assert not run(lambda x: 5 + 0 * x).converged


def test_equal_and_lesser_entries_do_not_take_the_share_of_their_limit():
    def solver(x):
        return {"sag": x[:, 0], "stress": np.outer(x[:, 1], [1, 1, 1, 1, 0.98])}

    limits = {"sag": md.above("sag", 3.2), "yield": md.above("stress", 3)}
    result = md.estimate(md.Problem(solver, 2, limits=limits), md.FORM())
    factors = result.partial_factors({"x2": 0.95})
    assert factors["limit"].values.tolist() == ["yield", "sag"]
    assert factors["design"].item() == pytest.approx(3)


def test_an_input_that_the_deck_rounds_is_not_taken_for_idle():
    inputs = {"t": md.normal(0.2, std=0.015), "S": md.normal(180, std=20)}
    result = form(lambda t, S: 1500 * t.round(3) - S, inputs)
    assert result.beta == pytest.approx(120 / math.hypot(22.5, 20), abs=0.05)


def test_the_far_side_of_a_resonance_is_not_taken_for_the_design_point():
    inputs = {"w": md.lognormal(0.75, cov=0.08), "F": md.lognormal(1, cov=0.1)}
    result = form(lambda w, F: 18 - F / np.hypot(1 - w**2, 0.04 * w), inputs)
    assert "narrow band" in result.reason


def test_sorm_warns_of_curvatures_that_are_noise():
    def g(x):
        return 3.5 - x.sum(axis=1) / 8**0.5 + 1e-3 * np.sin(1e6 * x @ np.arange(1, 9))

    assert "noise or rounding" in md.estimate(md.Problem(g, 8), md.SORM()).warnings[0]


@pytest.mark.parametrize("name", OPENTURNS)
@pytest.mark.parametrize("method", [md.FORM(), md.SORM()], ids=repr)
def test_a_design_point_costs_what_is_forecast(name, method):
    (expected,) = method.forecasts(CASES[name].problem.dim, [1.0])
    assert expected.low <= md.estimate(CASES[name].problem, method).cost <= expected.high


def test_a_cluster_gives_the_same_answer(client):
    here, there = (md.estimate(CASES["RP8"].problem, md.SORM(), client=c) for c in (None, client))
    assert (there.probability, there.cost) == (pytest.approx(here.probability), here.cost)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ccx"), reason="CalculiX (ccx) is not installed")
def test_calculix_on_a_cluster_is_paid_for_once(client, tmp_path):
    problem = read_study(Path(__file__).parents[3] / "examples/calculix/study.toml").problem
    first, again = (
        md.estimate(problem, md.FORM(), client=client, store=tmp_path / "s") for _ in range(2)
    )
    # By beam theory, as in tests/models/test_examples.py.
    assert first.probability == pytest.approx(5e-5, rel=0.05)
    assert first.data["modes"]["limit"].values.tolist() == ["sag", "yield"]
    assert not first.warnings
    assert (again.probability, again.cache_hits) == (first.probability, again.evaluations)
