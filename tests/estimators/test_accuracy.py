from itertools import chain

import numpy as np
import pytest
from scipy import stats
from scipy.special import ndtr

import mlsis_dask as md
from experiments.catalogue import BENCHMARKS, HIERARCHIES
from tests.estimators.support import (
    MULTILEVEL,
    P3,
    SEQUENTIAL,
    assert_covered,
    assert_unbiased,
    converging,
    run,
)

DIFFUSION = HIERARCHIES["diffusion-1d"]


@pytest.mark.slow
def test_the_diffusion_problem_by_each_method_and_pooled():
    each = [
        [run(method, DIFFUSION.problem, 20 * number + seed) for seed in range(20)]
        for number, method in enumerate(SEQUENTIAL.values())
    ]
    for traces in [*each, list(chain(*each))]:
        assert_unbiased(traces, DIFFUSION.probability, allowed=0.05)
        assert_covered(traces, DIFFUSION.probability)


@pytest.mark.slow
@pytest.mark.parametrize("seed_fraction", [0.1, 1])
def test_few_samples_in_many_dimensions_leave_no_bias(seed_fraction):
    method = md.SIS(250, seed_fraction=seed_fraction, scouts=0)
    traces = [run(method, DIFFUSION.problem, seed) for seed in range(150)]
    assert_unbiased(traces, DIFFUSION.probability, allowed=0.05)


@pytest.mark.parametrize(
    "name", [x if x == "mlsus" else pytest.param(x, marks=pytest.mark.slow) for x in MULTILEVEL]
)
def test_the_stated_error_is_the_spread_between_runs(name):
    traces = [run(SEQUENTIAL[name], converging(), seed) for seed in range(40)]
    assert_unbiased(traces, P3)
    assert_covered(traces, P3, rate=0.95)
    errors = np.log([trace.estimate.probability / P3 for trace in traces])
    stated = np.mean([np.log1p(trace.estimate.cov**2) for trace in traces])
    low, high = stats.chi2.interval(0.999, len(errors))
    assert low < errors @ errors / stated < high


@pytest.mark.parametrize(
    "method",
    [
        md.MLSIS(400, resampling="stratified", scouts=0),
        md.MLSIS(400, resampling="systematic", scouts=0),
        md.MLSIS(400, 1.0, seed_fraction=0.5, burn_in=3, probe_fraction=0.5, scouts=0),
        md.MLSIS(400, kernel="acs", seed_fraction=1, burn_in=5, scouts=0),
        md.MLSuS(250, 0.25, burn_in=25, scouts=0),
        md.SuS(333, 0.3, scouts=0),
        md.SuS(200, 0.8, burn_in=2, scouts=0),
    ],
    ids=["stratified", "systematic", "vmfn", "acs", "mlsus", "uneven-chains", "small-steps"],
)
def test_other_settings(method):
    assert_unbiased([run(method, converging(), seed) for seed in range(10)], P3)


def test_a_mixture_serves_two_modes_in_many_dimensions():
    problem = md.Problem(lambda x: 3 - abs(x.sum(axis=1)) / 50**0.5, 50)
    traces = [run(md.SIS(components=2, scouts=0), problem, seed) for seed in range(8)]
    assert_unbiased(traces, 2 * P3)
    assert_covered(traces, 2 * P3)


def test_a_mixture_is_accepted_more_often_than_one_density():
    problem = BENCHMARKS["four-branch"].problem
    one, four = (run(md.SIS(components=k, scouts=0), problem).steps[-1].acceptance for k in (1, 4))
    assert four > 1.5 * one


@pytest.mark.parametrize("name", SEQUENTIAL)
def test_samples_and_curves(name):
    estimate = run(SEQUENTIAL[name], converging()).estimate
    samples, curve, levels = estimate.draws, estimate.by_threshold, estimate.by_level
    failed = samples.values <= 0
    assert np.array_equal(samples.values, 3 - samples.points[:, 0])
    assert samples.weights[failed].sum() == pytest.approx(estimate.probability)
    depth = np.average(samples.points[failed, 0], weights=samples.weights[failed])
    assert depth == pytest.approx(stats.norm.pdf(3) / P3, abs=0.12)

    assert curve.at[0] < 0 and len(curve.at) >= 6
    assert (np.diff(curve.at) > 0).all() and (np.diff(curve.probability) >= 0).all()
    assert curve.probability[curve.at == 0] == estimate.probability
    assert (abs(np.log(curve.probability / ndtr(curve.at - 3))) < 4 * curve.cov).all()

    truth = ndtr([-2.7 / np.hypot(1, 0.4), -2.9 / np.hypot(1, 0.15), -3])[levels.at.astype(int)]
    assert (len(truth) > 1) == (name in MULTILEVEL)
    assert (abs(np.log(levels.probability / truth)) < 4 * levels.cov).all()
