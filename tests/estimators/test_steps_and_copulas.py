"""Counts and absent loads make g flat or stepped, and a copula bends its failure domain."""

import numpy as np
import pytest

import mlsis_dask as md
from experiments.dependent import DEPENDENT

RUNS = 20


@pytest.mark.slow
@pytest.mark.parametrize("method", [md.SIS(scouts=0), md.SuS(scouts=0)], ids=["SIS", "SuS"])
@pytest.mark.parametrize("name", ["absent-load", "missing-bolts", "joint-lows"])
def test_estimates_are_unbiased_and_their_intervals_hold(name, method):
    case = DEPENDENT[name]
    runs = md.estimate(case.problem, method, seed=0, repeats=RUNS).data["runs"]
    ratios = runs["probability"].values / case.probability
    assert runs["converged"].values.all()
    assert abs(ratios.mean() - 1) < 4 * ratios.std() / np.sqrt(RUNS)
    # Intervals that hold in 94% of runs miss more than 5 of 20 once in a thousand trials.
    held = (runs["lower"] <= case.probability) & (case.probability <= runs["upper"])
    assert held.values.sum() >= RUNS - 5
