"""Jobs with solves that fail, plateaus, jumps and many inputs take a few hundred solves."""

import logging

import numpy as np
import pytest

import mlsis_dask as md
from experiments.accuracy import GROUPS
from experiments.jobs import JOBS, crest
from tests.estimators.pooled import Pool, runs_on

FEW_INPUTS = list(JOBS)[:8]


def slow(*values):
    return pytest.param(*values, marks=pytest.mark.slow)


@pytest.mark.slow
def test_jobs_with_few_inputs_are_cheap_and_honest():
    runs = []
    for name in FEW_INPUTS:
        results = runs_on(JOBS[name], 4)
        assert np.mean([result.cost for result in results]) < 500, name
        runs += [(result, JOBS[name].probability) for result in results]
    Pool.of(runs).assert_unbiased()
    Pool.of(runs).assert_covered()


@pytest.mark.parametrize(
    ("known", "most"),
    [
        (JOBS["floor"], 400),
        (JOBS["endless-life"], 400),
        slow(GROUPS["rough"]["kinks"], 600),
        slow(JOBS["utilisations"], 1000),
        slow(JOBS["curved"], 1000),
        slow(JOBS["slope-whole-fields"], 2000),
    ],
    ids=["floor", "endless life", "kinks", "utilisations", "curved", "slope"],
)
def test_a_job_that_no_smooth_model_fits_is_no_cliff(known, most):
    assert runs_on(known, 1)[0].cost <= most


@pytest.mark.slow
def test_an_infinite_output_marks_a_collapse_as_a_failed_solve_does():
    def frame(x):
        return {"drift": np.where(x[:, 0] <= x[:, 1], np.inf, x[:, 1] / x[:, 2])}

    laws = [md.lognormal(mean, cov=cov) for mean, cov in [(350, 0.08), (100, 0.35), (7500, 0.15)]]
    problem = md.Problem(frame, laws, limits={"drift": md.above("drift", 0.05)})
    for seed in range(3):
        assert md.estimate(problem, seed=seed).probability == pytest.approx(1.696e-4, rel=0.2)


@pytest.mark.slow
def test_stored_solves_that_succeeded_do_not_hide_the_collapses(tmp_path):
    for seed in range(3):
        problem = JOBS["collapse-or-drift"].problem
        result = md.estimate(problem, seed=seed, on_failure="fail", store=tmp_path)
        assert result.probability == pytest.approx(1.696e-4, rel=0.2)


def test_one_warning_gives_the_count_of_failed_solves():
    result = md.estimate(JOBS["collapse"].problem, md.Auto(cov=0.2), seed=0, on_failure="fail")
    (warning,) = [text for text in result.warnings if "solves failed" in text]
    assert warning.startswith(f"{result.failed[0]:,} of {result.evaluations[0]:,} solves failed")


@pytest.mark.slow
def test_the_crest_of_a_weir_is_designed_although_most_solves_give_no_flow():
    found = md.design(crest, (3, 8), probability=1e-4, seed=0)
    low, high = found.interval(0.999)
    assert found.converged and low < 4.7254 < high and found.cost < 800


def test_a_dear_run_says_why_and_what_would_help(caplog):
    rough = md.Problem(lambda u: 3 - u[:, 0] + np.sin(1e3 * u[:, 1]), 2)
    with caplog.at_level(logging.WARNING, logger="mlsis_dask"):
        dear = md.estimate(rough, seed=0, max_cost=700)
        cheap = md.estimate(JOBS["floor"].problem, seed=0)
    assert caplog.text.count("This run is dear") == 1
    assert any("What would help: several smooth outputs" in text for text in dear.warnings)
    assert not cheap.warnings
