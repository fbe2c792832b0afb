"""`Auto` with its learned model: few solves, and an interval that never rests on the model."""

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from experiments.accuracy import GROUPS
from experiments.catalogue import case
from mlsis_dask.estimators.auto.learned import LearnedModel
from tests.estimators.pooled import runs_on

CASES = {name: known for group in GROUPS.values() for name, known in group.items()}


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "runs", "most"),
    [
        ("four-branch", 5, 500),
        ("truss", 3, 500),
        ("diffusion-finest", 3, 700),
        ("truss-members", 1, 5000),
    ],
)
def test_harder_problems_take_few_solves_too(name, runs, most):
    assert np.median([result.cost for result in runs_on(CASES[name], runs)]) <= most


@pytest.mark.parametrize(
    ("name", "runs"),
    [("steep-mode-2", 2), slow("steep-mode-6", 4), slow("steep-mode-20", 3), slow("rare-jump", 3)],
)
def test_what_a_smooth_model_does_not_foresee_is_found(name, runs):
    runs_on(CASES[name], runs)


@pytest.mark.parametrize(
    "error",
    [
        lambda u: 0.03,
        slow(lambda u: 0.5),
        slow(lambda u: -0.5),
        slow(lambda u: 0.3 * np.sin(3 * u[:, 1])),
    ],
    ids=["a little too safe", "far too safe", "too unsafe", "wavy"],
)
def test_the_interval_holds_with_a_wrong_model_that_claims_to_be_exact(error, monkeypatch):
    def wrong(self, points):
        mean = 3.5 - points[:, 0] + error(points)
        return mean, np.full(len(points), 1e-4), mean

    monkeypatch.setattr(LearnedModel, "_on_finest", wrong)
    # No new fit could change it, so none is made.
    monkeypatch.setattr(LearnedModel, "foresees", lambda *_: True)
    runs_on(case(lambda x: 3.5 - x[:, 0], 2, stats.norm.sf(3.5)), 5)


@pytest.mark.slow
def test_verdicts_alone_in_many_inputs_cost_no_more_than_sampling_without_a_model():
    known = case(lambda x: np.where(x[:, 0] > 4, -1.0, 1.0), 40, stats.norm.sf(4))
    (learning,), (sampling,) = (runs_on(known, 1, md.Auto(surrogate=x)) for x in (True, False))
    assert learning.cost < 1.1 * sampling.cost


def test_its_waves_are_multiples_of_a_batch():
    sizes = []

    def g(x):
        sizes.append(len(x))
        return 4 - x[:, 0] - 0.1 * x[:, 1] ** 2

    result = md.estimate(md.Problem(g, 3), md.Auto(batch=5), seed=0)
    assert result.converged and sum(sizes) == result.cost
    assert all(size % 5 == 0 for size in sizes)


def test_rounding_noise_in_g_does_not_change_the_estimate():
    problem, noise = CASES["RP14"].problem, np.random.default_rng(0)
    noisy = md.Problem(
        lambda x: problem.levels[0].function(x) * (1 + 1e-14 * noise.standard_normal(len(x))),
        CASES["RP14"].inputs,
    )
    first, second = (md.estimate(each, seed=0).probability for each in (problem, noisy))
    assert first == pytest.approx(second, rel=1e-9, abs=0)


class Beam:
    """Its deflection is lognormal, so every question has an exact answer."""

    solves = 0

    def __call__(self, load, E, span):
        Beam.solves += len(load)
        return {"sag": load * span**3 / E}

    def __mlsis_identity__(self):
        return None


def beam(limit=2.5, median=1.0, span=1.0, correlation=None):
    inputs = {"load": stats.lognorm(0.2, scale=median), "E": stats.lognorm(0.15), "span": span}
    problem = md.Problem(
        Beam(), inputs, limits={"sag": md.above("sag", limit)}, correlation=correlation
    )
    normal = (
        np.log1p(correlation["load", "E"] * np.sqrt(np.expm1(0.04) * np.expm1(0.0225)))
        if correlation
        else 0
    )
    return problem, stats.norm.sf(np.log(limit / median / span**3) / np.sqrt(0.0625 - 2 * normal))


@pytest.mark.parametrize(
    ("change", "seed", "most"),
    [
        ({"limit": 2.35}, 0, 80),
        slow({"median": 1.05}, 0, 80),
        slow({"correlation": {("load", "E"): -0.2}}, 0, 80),
        ({}, 1, 80),
        ({"span": 1.02}, 0, 150),
    ],
    ids=["limit", "law", "correlation", "seed", "constant"],
)
def test_a_second_question_learns_from_the_store(change, seed, most, tmp_path):
    md.estimate(beam()[0], seed=0, store=tmp_path)
    (problem, truth), before = beam(**change), Beam.solves
    second = md.estimate(problem, seed=seed, store=tmp_path)
    low, high = second.interval(0.999)
    # The checks are fresh points: none of them is a row that the model was learnt from.
    assert low < truth < high and Beam.solves - before >= second.cost and second.cost <= most
    again = md.estimate(problem, seed=seed, store=tmp_path)
    assert again.probability == second.probability and again.cache_hits == again.evaluations


@pytest.mark.parametrize(
    ("name", "surrogate", "budgets"),
    [
        ("RP14", True, (10, 30, 70, 100)),
        ("RP14", False, (300, 2000, 3000)),
        ("RP14/noisy", False, (150, 400)),
    ],
)
def test_a_higher_budget_goes_on_where_the_last_one_ended(name, surrogate, budgets, tmp_path):
    problem, method = CASES[name].problem, md.Auto(surrogate=surrogate)
    unbroken, paid = md.estimate(problem, method, seed=0), 0
    for max_cost in (*budgets, None):
        result = md.estimate(problem, method, seed=0, max_cost=max_cost, store=tmp_path)
        assert result.cost <= (max_cost or np.inf)
        paid += np.subtract(result.evaluations, result.cache_hits)
    assert result.probability == unbroken.probability
    assert (paid <= unbroken.evaluations).all()


def test_a_small_budget_gives_an_interval_and_says_what_was_left_out():
    known = CASES["oscillator"]
    result = md.estimate(known.problem, seed=0, max_cost=100)
    (low, high), (lowest, highest) = result.interval(), result.interval(0.999)
    assert not result.converged and "max_cost" in result.reason
    assert lowest < known.probability < highest and high < 4 * low
    assert any("scouts were left out" in warning for warning in result.warnings)


def negative_stiffness():
    def g(k, F, m):
        with np.errstate(invalid="ignore"):
            return 3.5 * np.sqrt(k / m) - F

    inputs = {
        "k": md.normal(100, cov=0.15),
        "F": md.gumbel(10, cov=0.25),
        "m": md.lognormal(1, cov=0.05),
    }
    return case(g, inputs, 4.89e-6)


@pytest.mark.parametrize("surrogate", [True, False])
def test_a_negative_stiffness_far_out_ends_no_run(surrogate):
    results = runs_on(negative_stiffness(), 5, md.Auto(surrogate=surrogate))
    failing = [result for result in results if sum(result.failed)]
    assert failing or surrogate
    assert all(any("negligible" in warning for warning in r.warnings) for r in failing)


def test_failed_solves_in_a_negligible_region_are_counted_and_reported():
    known = case(
        lambda x: np.where(x @ [0, 1, 1, 1] > 10, np.nan, 3.3 - x[:, 0]), 4, stats.norm.sf(3.3)
    )
    failing = [result for result in runs_on(known, 6) if sum(result.failed)]
    assert failing and all(any("negligible" in text for text in r.warnings) for r in failing)


@pytest.mark.parametrize(
    "fails",
    [lambda x: x[:, 1] < -3.4, lambda x: np.sin(1e4 * x[:, 1]) > 0.95, lambda x: x[:, 1] < 99],
    ids=["as likely as failure", "at random", "everywhere"],
)
def test_failed_solves_that_could_matter_end_the_run(fails):
    problem = md.Problem(lambda x: np.where(fails(x), np.nan, 3.5 - x[:, 0]), 3)
    for seed in range(3):
        with pytest.raises(md.SolveError, match="on_failure"):
            md.estimate(problem, seed=seed)


@pytest.mark.parametrize("size", [0.003, 0.3, 1.0])
def test_a_noisy_solver_is_named_with_the_size_of_its_noise(size):
    rng = np.random.default_rng(0)
    problem = md.Problem(lambda x: 4 - x[:, 0] + size * rng.standard_normal(len(x)), 2)
    result = md.estimate(problem, seed=0)
    (text,) = [text for text in (result.reason, *result.warnings) if "solver is noisy" in text]
    # From 16 pairs, a standard deviation is within a factor of 2 in 999 cases of 1000.
    assert 0.5 < float(text.split("about ")[1].split()[0]) / size < 2
    low, high = result.interval(0.999)
    assert result.cost < 400 and low < stats.norm.sf(4 / np.hypot(1, size)) < high


def test_a_conditional_law_may_be_undefined_where_no_solve_goes():
    inputs = {"H": md.normal(10, std=1.4), "T": md.conditional(lambda H: stats.norm(H, 0.1 * H))}
    result = md.estimate(md.Problem(lambda H, T: 14.2 - H + 0 * T, inputs), seed=0)
    low, high = result.interval(0.999)
    assert low < stats.norm.sf(3) < high


def test_a_limit_that_is_always_passed_leaves_the_model_no_doubt():
    problem = md.Problem(lambda x: {"y": x.sum(axis=1)}, 2, limits={"y": md.above("y", -20)})
    result = md.estimate(problem, seed=0)
    assert result.converged and result.probability == pytest.approx(1, abs=0.01)


def test_a_second_question_to_a_hierarchy_needs_no_new_design(tmp_path):
    def problem(limit):
        coarse = md.Level(lambda x: {"y": 0.9 * x[:, 0] + 0.05 * x[:, 1]}, cost=1)
        fine = md.Level(lambda x: {"y": x[:, 0]}, cost=8)
        return md.Problem([coarse, fine], 3, limits={"y": md.above("y", limit)})

    first, second = (md.estimate(problem(limit), seed=0, store=tmp_path) for limit in (3.5, 3.3))
    low, high = second.interval(0.999)
    assert low < stats.norm.sf(3.3) < high and second.cost <= 80
    assert second.to_dict()["spent"].get("learning", 0) < first.to_dict()["spent"]["learning"] / 2


def test_a_new_constant_gets_scouts_of_its_own(tmp_path):
    def run(size, **options):
        inputs = {"a": stats.norm(), "b": stats.norm(), "size": size}
        problem = md.Problem(lambda a, b, size: size - a - 0.1 * b, inputs)
        return md.estimate(problem, seed=0, store=tmp_path / "s.zarr", **options).to_dict()["spent"]

    run(3.0)
    assert run(3.5)["scouting"] >= 48
