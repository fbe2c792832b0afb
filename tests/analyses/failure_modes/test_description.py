"""Failure samples, modes, most likely points and importance factors, against known answers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import mlsis_dask as md
from experiments.catalogue import BENCHMARKS
from mlsis_dask.analyses.failure_modes.description import analyse
from mlsis_dask.estimators.draws import Draws
from mlsis_dask.estimators.interface import Estimate
from tests.results import made

SEEDS = range(3)
CORNERS = np.array([[1, 1], [-1, -1], [1, -1], [-1, 1]]) / np.sqrt(2)


def padded(name, idle):
    problem = BENCHMARKS[name].problem
    return md.Problem(lambda x: problem.evaluate(x[:, : problem.dim]), problem.dim + idle)


def factors(result):
    return result.data["importance"]["factor"].values


@pytest.mark.parametrize("seed", SEEDS)
def test_a_plane_in_100_dimensions_gives_forms_answer_though_no_sample_is_near_it(seed):
    alpha = np.r_[np.linspace(1, 2, 50), np.zeros(50)]
    alpha /= np.linalg.norm(alpha)
    result = made.sampled(md.Problem(lambda x: 3.5 - x @ alpha, 100), [3.5 * alpha], seed=seed)
    assert np.linalg.norm(result.data["failures"]["u"], axis=1).min() > 8
    assert result.data["modes"]["u"].values == pytest.approx(3.5 * alpha[None], abs=1e-6)
    assert factors(result) == pytest.approx(alpha**2, abs=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("idle", [0, 100])
@pytest.mark.parametrize(
    ("name", "distances", "shares"),
    # Each of the two planes at 3.5 holds Φ(−3.5) of the 2.2228e-3.
    [("RP111", [5] * 4, [0.25] * 4), ("four-branch", [3, 3, 3.5, 3.5], [0.395] * 2 + [0.105] * 2)],
)
def test_opposite_modes_are_told_apart_and_do_not_cancel(name, distances, shares, idle, seed):
    points = CORNERS * np.array(distances)[:, None]
    result = made.sampled(padded(name, idle), points, count=4000, seed=seed)
    modes, failures = result.data["modes"], result.data["failures"]
    assert modes.sizes["mode"] == 4
    found = modes["u"].values
    match = np.argmax(points @ found[:, :2].T, axis=1)
    assert found[match] == pytest.approx(np.pad(points, [(0, 0), (0, idle)]), abs=0.1)

    weights = failures["weight"].values / result.probability
    inside = failures["mode"].values == match[:, None]
    errors = np.sqrt((inside - np.array(shares)[:, None]) ** 2 @ weights**2)
    assert np.all(abs(modes["share"].values[match] - shares) < 4 * errors)
    assert factors(result)[:2] == pytest.approx(0.5, abs=0.05)


@pytest.mark.parametrize("seed", SEEDS)
def test_failure_through_the_radius_is_put_down_to_the_inputs_that_shrink(seed):
    scale = np.r_[1.0, np.full(99, 0.82)]
    result = made.sampled(BENCHMARKS["RP63"].problem, [[2.1]], scale=scale, seed=seed)
    # The origin itself fails, so nothing is more likely.
    assert result.data["modes"]["distance"].values.tolist() == [0]
    first, *rest = factors(result)
    assert first > 5 * max(rest) and min(rest) > 0.003 and sum(rest) > 0.75


@pytest.mark.parametrize("name", ["RP8", "RP14", "RP22", "RP25", "RP54"])
def test_curved_limit_states_give_the_point_that_an_optimiser_finds(name):
    problem = BENCHMARKS[name].problem
    scale = problem.evaluate(np.zeros((1, problem.dim)))[0]
    fails = {"type": "ineq", "fun": lambda u: -problem.evaluate(u[None])[0] / scale}
    exact = optimize.minimize(lambda u: u @ u, np.ones(problem.dim), constraints=fails).x
    centre = exact * (2 if name == "RP54" else 1)
    (found,) = made.sampled(problem, [centre], count=8000).data["modes"]["u"].values
    assert np.linalg.norm(found) == pytest.approx(np.linalg.norm(exact), abs=0.1)
    assert np.linalg.norm(found - exact) < 0.25


@pytest.mark.parametrize("seed", SEEDS)
def test_noise_does_not_inflate_idle_inputs_where_g_only_says_yes_or_no(seed):
    problem = md.Problem(lambda x: np.where(x[:, :4].sum(axis=1) > 7, -1.0, 1.0), 204)
    result = made.sampled(problem, [[1.75] * 4], count=600, seed=seed)
    failures, modes = result.data["failures"], result.data["modes"]
    naive = np.average(failures["u"], axis=0, weights=failures["weight"]) ** 2
    assert naive[4:].sum() / naive.sum() > 0.05
    assert factors(result)[4:].sum() < 0.01
    assert modes["fitted"].values.tolist() == [False]
    assert modes["distance"].item() == pytest.approx(3.5, abs=0.15)


def test_an_edge_that_the_values_do_not_show_still_counts():
    problem = md.Problem(lambda x: np.maximum(1e9 * (3 - x[:, 0]), 1 - x[:, 1]), 2)
    result = made.sampled(problem, [[3, 1]], count=8000)
    assert result.data["modes"]["u"].values == pytest.approx(np.array([[3, 1]]), abs=0.1)
    assert factors(result)[0] > 0.75


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("name", ["RP22", "RP63"])
def test_the_families_of_markov_chains_are_not_taken_for_modes(name, seed):
    result = md.estimate(padded(name, 60 * (name == "RP22")), md.SuS(samples=2000), seed=seed)
    assert result.data["modes"]["share"].values.tolist() == [1]
    assert result.data["modes"]["distance"].item() == pytest.approx(2.5 * (name == "RP22"))
    if name == "RP22":
        assert factors(result)[2:].sum() < 0.01


def test_factors_of_correlated_inputs_do_not_depend_on_their_order():
    laws = {"R": stats.norm(10, 2), "S": stats.norm(2, 1), "idle": stats.norm(), "k": 1.0}
    # Johnson's relative weights of a plane: the squares of C^½ times its coefficients.
    root = np.array([[3, 1], [1, 3]]) / np.sqrt(10)
    exact = (root @ [2, -1]) ** 2
    for names in (["R", "S", "idle", "k"], ["k", "S", "idle", "R"]):
        problem = md.Problem(
            lambda R, S, idle, k: R - k * S,
            {name: laws[name] for name in names},
            correlation={("R", "S"): 0.6},
        )
        data = md.estimate(problem, md.SIS(), seed=1).data
        factor = data["importance"]["factor"].sel(input=list(laws))
        assert factor.values == pytest.approx([*exact / exact.sum(), 0, 0], abs=1e-5)
        # The mean, moved along the covariance times the gradient until R = S.
        point = data["modes"]["physical"].sel(input=list(laws))
        meeting = 10 - 8 * 2.8 / 2.6
        assert point.values[0] == pytest.approx([meeting, meeting, 0, 1], abs=1e-4)
        samples = data["failures"]["physical"]
        assert np.allclose(samples.sel(input="R") - samples.sel(input="S"), data["failures"]["g"])


def test_a_field_counts_as_one_input_and_keeps_few_realisations():
    field = md.RandomField(
        box=[(0, 1)], cells=20_000, covariance="exponential", length=0.3, modes=8
    )
    problem = md.Problem(lambda S, E: 3 - S - E.mean(axis=1), {"S": stats.norm(), "E": field})
    slope = 3 - problem.evaluate(np.eye(problem.dim))
    result = made.sampled(problem, [3 * slope / (slope @ slope)], count=300)
    assert factors(result) == pytest.approx(np.array([1, slope @ slope - 1]) / (slope @ slope))

    stored, failures = result.data["fields/E"], result.data["failures"]
    assert 10 < stored.sizes["sample"] < failures.sizes["sample"] / 4
    assert stored["weight"].sum().item() == pytest.approx(result.probability)
    same = failures.to_dataset().isel(sample=stored["sample"].values)
    g = 3 - same["physical"].sel(input="S").values - stored["physical"].values.mean(axis=1)
    assert g == pytest.approx(same["g"].values)
    load = result.data["modes"]["physical"].sel(input="S").item()
    assert load + stored["most_likely"].mean().item() == pytest.approx(3)


def test_findings_use_predicted_draws_but_only_verified_ones_are_shown():
    problem, points = BENCHMARKS["RP111"].problem, 5 * CORNERS
    many, is_solved = made.drawn(problem, points), np.arange(2000) < 16
    solved, terms = many.weights * is_solved * 2000 / 16, many.terms
    draws = Draws(many.points, many.weights, many.values, solved, terms)
    data = made.result(Estimate(8e-7, 0.1, 0, draws=draws), problem=problem).data
    failures, modes = data["failures"], data["modes"]
    assert np.array_equal(failures["u"], many.points[is_solved & (many.values <= 0)])
    assert modes.attrs["samples"] == np.sum(many.values <= 0)
    assert modes["distance"].values == pytest.approx([5] * 4)
    assert np.array_equal(np.sign(modes["u"][failures["mode"].values]), np.sign(failures["u"]))


def test_nothing_is_said_from_a_handful_of_samples():
    result = made.sampled(made.plane(), [[3]], count=12)
    assert result.data["failures"].sizes["sample"] > 0
    assert result.data["modes"].sizes["mode"] == 0
    assert np.isnan(factors(result)).all()


def test_no_input_is_blamed_where_everything_fails():
    result = made.sampled(md.Problem(lambda x: -np.ones(len(x)), 3), [[0]])
    assert np.isnan(factors(result)).all()


def test_a_run_that_ended_on_a_coarse_level_has_samples_of_all_inputs():
    levels = [
        md.Level(lambda x: 3 - x[:, 0], dim=1, cost=0.01),
        md.Level(lambda x: 3 - x[:, 0], cost=1),
    ]
    result = md.estimate(md.Problem(levels, 3), md.MLSIS(2000), seed=1, max_cost=400)
    assert result.to_dict()["level"] == 0 and result.data["failures"].sizes["coordinate"] == 3
    assert factors(result) == pytest.approx([1, 0, 0], abs=0.01)


@given(
    st.integers(0, 2**32),
    st.integers(10, 120),
    st.integers(1, 40),
    st.sampled_from([0.0, 1e-9, 1.0, 30.0]),
    st.sampled_from([1e-300, 1e-4, 1.0]),
    st.sampled_from([0.0, 1e-300, 1.0, 1e300, np.inf]),
)
def test_odd_samples_never_cost_the_result(seed, count, dim, scatter, probability, depth):
    rng = np.random.default_rng(seed)
    points = rng.choice([-4.0, 0, 4], (count, 1)) + scatter * rng.standard_normal((count, dim))
    values = np.where(rng.random(count) < 0.9, -abs(points[:, 0]) - 1, -np.inf) * (depth or 1e-320)
    weights = rng.lognormal(0, rng.choice([0, 1]), count)
    modes, labels = analyse(Draws(points, weights / weights.sum() * probability, values), None)
    assert labels.max() == len(modes) - 1
    assert all(np.isfinite([mode.point, mode.scores]).all() for mode in modes)
