"""A frame whose solver stops converging at collapse, where a failed solve counts as a failure."""

import numpy as np
import pytest

import mlsis_dask as md

INPUTS = {"cap": md.lognormal(350, cov=0.08), "H": md.lognormal(100, cov=0.35)}


def collapse(cap, H):
    return {"drift": np.where(cap <= H, np.nan, H / 24000 + 0.02 * (H / cap) ** 12)}


def collapse_or_drift(cap, H, k):
    return {"drift": np.where(cap <= H, np.nan, H / k)}


def collapse_to_infinity(cap, H, k):
    return {"drift": np.where(cap <= H, np.inf, H / k)}


def frame(solver):
    stiffness = {} if solver is collapse else {"k": md.lognormal(7500, cov=0.15)}
    return md.Problem(solver, INPUTS | stiffness, limits={"drift": md.above("drift", 0.05)})


@pytest.mark.slow
@pytest.mark.parametrize(
    ("solver", "truth"),
    [(collapse, 9.06e-5), (collapse_or_drift, 1.696e-4), (collapse_to_infinity, 1.696e-4)],
)
def test_no_run_crashes_or_leaves_the_collapses_out(solver, truth):
    results = [md.estimate(frame(solver), seed=seed, on_failure="fail") for seed in range(10)]
    assert all(result.converged for result in results)
    assert [result.probability for result in results] == pytest.approx([truth] * 10, rel=0.2)


def test_one_warning_gives_the_count_of_failed_solves():
    result = md.estimate(frame(collapse), md.Auto(cov=0.2), seed=0, on_failure="fail")
    (warning,) = [text for text in result.warnings if "solves failed" in text]
    assert warning.startswith(f"{result.failed[0]:,} of {result.evaluations[0]:,} solves failed")


@pytest.mark.slow
def test_stored_solves_that_succeeded_do_not_hide_the_collapses(tmp_path):
    for seed in range(4):
        result = md.estimate(frame(collapse_or_drift), seed=seed, on_failure="fail", store=tmp_path)
        assert result.probability == pytest.approx(1.696e-4, rel=0.2)
