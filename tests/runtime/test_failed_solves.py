import os
import signal
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import mlsis_dask as md
from mlsis_dask.estimators.interface import Estimate, Method
from tests.runtime.support import Logged, first_draws, own_cluster, solves

SAMPLES, SEED = 200, 1
UNIFORMS = [stats.uniform()] * 2


def breaking(kind):
    """Fails for real where x₁ ≥ 1, and gives no value where x₂ > 1.5."""

    def limit_state(x):
        bad = x[:, 1] > 1.5
        if bad.any() and kind == "exception":
            raise ArithmeticError("the mesh is tangled")
        if bad.any() and kind == "crash":
            os.kill(os.getpid(), signal.SIGKILL)
        return np.where(bad, np.nan, 1 - x[:, 0])

    return md.Problem(limit_state, 2)


MESSAGES = {
    "exception": f"the mesh is tangled (in limit_state, {__file__}",
    "nan": "returned NaN",
    "crash": "by signal 9",
}


@pytest.fixture(scope="module")
def fragile():
    """Dask gives up on a task after one death here, not four, which only saves restarts."""
    with own_cluster(2, scheduler_kwargs={"allowed_failures": 0}) as client:
        yield client


def check_policy(kind, policy, client):
    run = {"method": md.MonteCarlo(SAMPLES), "seed": SEED, "client": client, "on_failure": policy}
    if policy == "raise":
        with pytest.raises(md.SolveError, match="on level 0 at x1 = ") as raised:
            md.estimate(breaking(kind), **run)
        assert MESSAGES[kind] in str(raised.value)
        return
    result = md.estimate(breaking(kind), **run)
    u = first_draws(SAMPLES, 2, SEED)
    bad = u[:, 1] > 1.5
    failing = ((u[:, 0] >= 1) & ~bad).sum() + (bad.sum() if policy == "fail" else 0)
    assert result.failed == (bad.sum(),) > (0,)
    assert result.probability == failing / SAMPLES
    assert result.failed_share == pytest.approx(bad.sum() / failing)
    assert f"{bad.sum()} of {SAMPLES} solves failed" in result.warnings[-1]
    assert MESSAGES[kind] in result.warnings[-1]


@pytest.mark.parametrize("policy", ["raise", "fail", "safe"])
@pytest.mark.parametrize("kind", ["exception", "nan"])
def test_each_policy_in_process_and_on_a_cluster(client, kind, policy):
    check_policy(kind, policy, None)
    check_policy(kind, policy, client)


@pytest.mark.slow
@pytest.mark.parametrize("policy", ["fail", "raise", "safe"])
def test_each_policy_for_a_solve_that_crashes_its_worker(fragile, policy):
    check_policy("crash", policy, fragile)


@pytest.mark.slow
def test_crashes_under_dasks_own_limit_cost_few_workers(tmp_path):
    with own_cluster(2) as client:
        check_policy("crash", "fail", client)
        events = client.get_events("all")
    assert 4 <= sum(message.get("action") == "remove-worker" for _, message in events) <= 12


def test_the_error_names_the_level_and_the_input_in_physical_units():
    def fine(load):
        raise RuntimeError("no convergence")

    levels = [md.Level(lambda load: 1e3 - load, cost=1), md.Level(fine, cost=2)]
    problem = md.Problem(levels, {"load": stats.uniform(500, 1)})
    with pytest.raises(md.SolveError, match=r"level 1 at load = 500\.\d+: .*no convergence"):
        md.estimate(problem, md.MonteCarlo(10))


def test_a_slow_solver_that_always_fails_is_not_called_for_the_whole_wave():
    calls = []
    problem = md.Problem(md.Level(lambda x: calls.append(x) or np.nan, vectorized=False), 1)
    with pytest.raises(md.SolveError):
        md.estimate(problem, md.MonteCarlo(1000))
    assert len(calls) == 1


def test_a_wrong_shape_is_an_error_under_any_policy(client):
    with pytest.raises(md.InputError, match="returned shape"):
        md.estimate(md.Problem(lambda x: x, 3), md.SIS(), client=client, on_failure="safe")


@pytest.mark.parametrize("policy", ["raise", "fail"])
def test_a_passing_fault_is_not_cached_and_costs_no_other_point_its_value(tmp_path, policy):
    log, fault = tmp_path / "log", tmp_path / "fault"
    worst = first_draws(SAMPLES, 2, SEED)[SAMPLES // 2, 1]

    def limit_state(x):
        return np.where((x[:, 1] == worst) & fault.exists(), np.nan, Logged(log, 1.0)(x))

    def run(**options):
        return md.estimate(md.Problem(limit_state, 2), md.MonteCarlo(SAMPLES), seed=SEED, **options)

    fault.touch()
    try:
        assert run(store=tmp_path / "s", on_failure=policy).failed == (1,)
    except md.SolveError:
        assert policy == "raise"
    fault.unlink()
    result = run(store=tmp_path / "s")
    # The point that failed and the check of a stored one are all that is solved twice.
    assert len(solves(log)) == SAMPLES + 2
    assert (result.failed, result.probability) == ((0,), run().probability)


@pytest.mark.parametrize(
    "method",
    [
        md.SIS(samples=300),
        md.SuS(samples=300),
        pytest.param(md.Auto(cov=0.1), marks=pytest.mark.slow),
    ],
    ids=type,
)
def test_the_share_of_failed_solves_matches_their_true_probability(method):
    # Solves fail in the part of the failure domain where x₂ > 0.5.
    problem = md.Problem(
        lambda x: np.where((x[:, 0] > 3) & (x[:, 1] > 0.5), np.nan, 3 - x[:, 0]), 2
    )
    part = stats.norm.sf(0.5)
    for policy, truth in (("fail", part), ("safe", part / (1 - part))):
        runs = [md.estimate(problem, method, seed=s, on_failure=policy) for s in range(10)]
        shares = np.array([run.failed_share for run in runs])
        if policy == "fail":
            assert abs(shares.mean() - truth) < 4 * stats.sem(shares)
        else:
            assert truth / 3 < np.median(shares) < 3 * truth


def test_under_safe_the_share_covers_failed_solves_that_the_method_steers_away_from():
    def limit_state(x):
        return np.where((x[:, 0] > 2.5) & (x[:, 1] > 1), np.nan, 3.7 - x[:, 0])

    problem, sf = md.Problem(limit_state, 10), stats.norm.sf
    truth = sf(2.5) * sf(1) / (sf(3.7) * sf(-1))
    runs = [md.estimate(problem, md.SIS(), seed=s, on_failure="safe") for s in range(5)]
    assert truth / 3 < np.median([run.failed_share for run in runs]) < 3 * truth
    assert all("times as high" in run.warnings[-1] for run in runs)


@dataclass(frozen=True)
class Tolerant(Method):
    """Solves two points tolerantly, of which the second fails, and then calls `afterwards`."""

    afterwards: object = None

    def run(self, model, rng, report):
        points = np.array([[0.0, 0.0], [0.0, 2.0]])
        assert np.array_equal(model.evaluate(0, points, tolerant=True), [1, np.nan], equal_nan=True)
        if self.afterwards:
            self.afterwards(model, points)
        return Estimate(0.1, 0.1, 0)


@pytest.mark.parametrize("policy", ["raise", "fail", "safe"])
def test_a_tolerant_solve_that_fails_is_counted_and_ends_no_run(policy):
    result = md.estimate(breaking("exception"), Tolerant(), on_failure=policy)
    assert (result.converged, result.failed, result.failed_share) == (True, (1,), 0)
    assert "the mesh is tangled" in result.warnings[0]


def raise_its_error(model, points):
    raise model.failure(0, points[1])


@pytest.mark.parametrize("afterwards", [raise_its_error, lambda model, u: model.evaluate(0, u)])
def test_a_tolerated_failure_that_turns_out_to_matter_raises_the_usual_error(afterwards):
    with pytest.raises(md.SolveError, match=r"on level 0 at x1 = 0.*the mesh is tangled"):
        md.estimate(breaking("exception"), Tolerant(afterwards))


METHODS = [md.MonteCarlo(10**5), md.SuS(), md.MLSuS(), md.SIS(), md.MLSIS(), md.Auto()]


@pytest.mark.parametrize("policy", ["fail", "safe"])
@pytest.mark.parametrize("solvable", [0, 0.01])
@pytest.mark.parametrize("method", [*METHODS, md.MonteCarlo(10)], ids=type)
def test_a_run_in_which_hardly_any_solve_succeeds_ends_early(method, solvable, policy):
    problem = md.Problem(lambda x: np.where(x[:, 1] < solvable, 0.5 - x[:, 0], np.nan), UNIFORMS)
    result = md.estimate(problem, method, seed=SEED, on_failure=policy)
    assert not result.converged and result.interval() == (0, 1)
    assert "hardly any solve succeeded" in result.reason and "returned NaN" in result.reason
    assert 0 < result.failed[0] <= result.evaluations[0] == result.cost <= 1000


@pytest.mark.parametrize("broken", [0, 1], ids=["coarse", "finest"])
def test_a_level_that_cannot_be_solved_matters_only_if_it_is_the_finest(broken):
    levels = [md.Level(lambda x: 2 - x[:, 0], cost=cost) for cost in (1, 4)]
    levels[broken] = md.Level(lambda x: np.full(len(x), np.nan), cost=4**broken)
    result = md.estimate(md.Problem(levels, 2), md.MLSIS(), seed=SEED, on_failure="fail")
    assert result.converged != broken


@pytest.mark.parametrize("limit", [-1, 2.5])
@pytest.mark.parametrize(
    "method",
    [*METHODS[:-1], md.Auto(surrogate=False), md.Auto()],
    ids=type,
)
def test_failed_solves_may_be_the_whole_failure_domain(method, limit):
    def limit_state(x):
        return np.where(x[:, 0] > limit, np.nan, limit + 1 - x[:, 0])

    problem = md.Problem([md.Level(limit_state, cost=4**k) for k in range(8)], 2)
    result = md.estimate(problem, method, seed=SEED, on_failure="fail")
    low, high = result.interval(0.999)
    assert result.converged and low < stats.norm.sf(limit) < high


def test_repeats_and_the_check_of_the_mesh_share_one_warning_and_one_count():
    def level(h):
        return md.Level(
            lambda u: np.where(u[:, 1] > 1, np.nan, 2 + h - u[:, 0]), size=h, cost=1 / h
        )

    problem = md.Problem([level(h) for h in (0.4, 0.2, 0.1)], 2)
    coarse_only = md.Problem(
        [level(0.4), level(0.2), md.Level(lambda u: 2.1 - u[:, 0], size=0.1, cost=10)], 2
    )
    for own, effect in ((problem, "counted as safe"), (coarse_only, "only served to explore")):
        result = md.estimate(own, md.MonteCarlo(5000), seed=1, repeats=3, on_failure="safe")
        (warning,) = [text for text in result.warnings if "solves failed" in text]
        assert warning.startswith(f"{sum(result.failed):,} of {sum(result.evaluations):,} solves")
        assert effect in warning
    assert result.failed[0] > 0 == result.failed[-1]
